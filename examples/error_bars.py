"""Fit a peak on a background. Give error bars, intervals, and the area under the peak with its own interval."""

import jax.numpy as jnp
import numpy as np

import jaxde

TRUTH = {"background": 0.5, "centre": 6.3, "height": 2.0, "width": 0.4}
LOWER, UPPER = dict.fromkeys(TRUTH, 0.01), {"background": 5.0, "centre": 10.0, "height": 10.0, "width": 3.0}
ENERGIES = np.linspace(0, 10, 100)


def spectrum(p):
    return p["background"] + p["height"] * jnp.exp(-(((ENERGIES - p["centre"]) / p["width"]) ** 2) / 2)


def misfit(p, counts):
    return jaxde.Residuals(spectrum(p) - counts)


def with_area(p):
    return p | {"area": np.sqrt(2 * np.pi) * p["height"] * p["width"]}


def main():
    counts = spectrum(TRUTH) + 0.15 * np.random.default_rng(0).normal(size=len(ENERGIES))
    fit = jaxde.minimize(misfit, LOWER, UPPER, args=(counts,), max_evals=2000)
    errors = jaxde.uncertainty(misfit, fit, args=(counts,))
    found = jaxde.intervals(misfit, fit, args=(counts,), of=with_area, level=0.99)
    print(errors, found, sep="\n\n")
    return errors, found


if __name__ == "__main__":
    main()
