"""Fit a simulator in 30 rounds of 512 points. On a GPU a round takes about as long as one simulation."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

TRUTH = {"damping": 0.3, "drive": 1.1, "frequency": 2.6, "stiffness": 4.0}
LOWER, UPPER = dict.fromkeys(TRUTH, 0.05), dict.fromkeys(TRUTH, 8.0)
STEP, STEPS = 0.04, 400


def swing(p):
    """The angle of a driven pendulum over time."""

    def advance(state, time):
        angle, speed = state
        push = p["drive"] * jnp.cos(p["frequency"] * time) - p["damping"] * speed - p["stiffness"] * jnp.sin(angle)
        speed += STEP * push
        return (angle + STEP * speed, speed), angle

    return jax.lax.scan(advance, (1.0, 0.0), STEP * np.arange(STEPS))[1][::10]


def misfit(p, observed):
    return jaxde.Residuals(swing(p) - observed)


def main(width=512, rounds=30):
    result = jaxde.minimize(misfit, LOWER, UPPER, args=(swing(TRUTH),), batch_size=width, max_evals=rounds * width)
    print(result)
    return result.x


if __name__ == "__main__":
    main()
