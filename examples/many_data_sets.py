"""Fit a damped wave to each of hundreds of noisy data sets, in one compiled call."""

import jax
import jax.numpy as jnp

import jaxde

TIMES = jnp.linspace(0, 4, 80)
LOWER, UPPER = {"decay": 0.0, "frequency": 1.0}, {"decay": 1.0, "frequency": 30.0}


def wave(parameters):
    return jnp.exp(-parameters["decay"] * TIMES) * jnp.cos(parameters["frequency"] * TIMES)


def misfit(parameters, data):
    return jnp.sum((wave(parameters) - data) ** 2)


@jax.jit
@jax.vmap
def fit(data, key):
    return jaxde.minimize(misfit, LOWER, UPPER, args=(data,), key=key, max_evals=1500).x


def main(small=False):
    count, keys = 16 if small else 400, jax.random.split(jax.random.key(0), 4)
    truth = {
        name: jax.random.uniform(key, count, minval=LOWER[name], maxval=UPPER[name])
        for name, key in zip(LOWER, keys, strict=False)
    }
    data = jax.vmap(wave)(truth) + 0.02 * jax.random.normal(keys[2], (count, len(TIMES)))
    errors = jnp.abs(fit(data, jax.random.split(keys[3], count))["frequency"] - truth["frequency"])
    print(f"{count} fits; the largest error in frequency is {errors.max():.3f}")
    return errors


if __name__ == "__main__":
    main()
