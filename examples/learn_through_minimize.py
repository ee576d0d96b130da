"""Learn the tilt of a rugged energy from where a particle came to rest: Optax outside, minimize inside."""

import jax
import jax.numpy as jnp
import optax

import jaxde

OBSERVED_REST = jnp.array([0.03, -0.04])


def energy(position, tilt):
    return jnp.sum(position**2 - 0.5 * jnp.cos(6 * position) - tilt * position)


def loss(tilt):
    rest = jaxde.minimize(energy, [-3, -3], [3, 3], args=(tilt,), max_evals=1000).x
    return jnp.sum((rest - OBSERVED_REST) ** 2)


def main(small=False):
    optimiser = optax.sgd(100.0)

    @jax.jit
    def step(tilt, state):
        updates, state = optimiser.update(jax.grad(loss)(tilt), state)
        return optax.apply_updates(tilt, updates), state

    tilt = jnp.zeros(2)
    state = optimiser.init(tilt)
    for _ in range(15 if small else 60):
        tilt, state = step(tilt, state)
    exact = 2 * OBSERVED_REST + 3 * jnp.sin(6 * OBSERVED_REST)
    print("learnt tilt:", tilt, "exact:", exact)
    return tilt, exact


if __name__ == "__main__":
    main()
