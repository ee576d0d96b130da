"""Aim a ball through air with a simulator that JAX cannot trace."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxde

HOOP = 30.0


def landing(speed, angle):
    def motion(t, state):
        velocity = state[2:]
        return [*velocity, *(-0.02 * np.hypot(*velocity) * velocity - [0, 9.81])]

    def ground(t, state):
        return state[1]

    ground.terminal, ground.direction = True, -1
    flight = solve_ivp(motion, (0, 20), [0, 2, speed * np.cos(angle), speed * np.sin(angle)], events=ground)
    return flight.y[0, -1]


def gentlest_throw(x):
    return jaxde.Constrained(x[0], ineq=HOOP - landing(*x))


def main(small=False):
    throw = jaxde.on_host(gentlest_throw, failures=ArithmeticError)  # add workers=8 for a slower simulator
    result = jaxde.minimize(throw, [5, 0.1], [40, 1.4], max_evals=400 if small else 2000)
    print(result)
    return result


if __name__ == "__main__":
    main()
