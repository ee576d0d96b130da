"""Aim a ball through air with a simulator that JAX cannot trace, by ask and tell."""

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
    lower, upper = [5, 0.1], [40, 1.4]
    solver = jaxde.Solver(lower, upper, max_evals=400 if small else 2000, like=gentlest_throw(lower))
    state, skipped = solver.init(0), jaxde.Constrained(np.nan, ineq=np.nan)
    while not solver.done(state):
        xs, mask, state = solver.ask(state)
        pairs = zip(np.asarray(xs, float), np.asarray(mask), strict=True)
        state = solver.tell(state, [gentlest_throw(x) if counts else skipped for x, counts in pairs])
    print(solver.result(state))
    return solver.result(state)


if __name__ == "__main__":
    main()
