"""Fits after NIST's nonlinear regression set: its models and its parameters' sizes, with data made here."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.numpy import exp
from scipy.optimize import least_squares

import jaxde
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, PER_VARIABLE = 20, 1000


class Fit(NamedTuple):
    model: Callable[..., Any]
    truth: list[float]
    times: tuple[float, float, int]
    noise: float

    def residuals(self, b: Any, observed: Any) -> Any:
        return self.model(np.linspace(*self.times), *b) - observed

    def instance(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data, and a box that spans two orders of magnitude in each parameter, with the truth off centre."""
        random = np.random.default_rng(seed)
        observed = np.asarray(self.residuals(self.truth, 0)) + random.normal(0, self.noise, self.times[2])
        ends = np.array(self.truth) * 10 ** (np.array([[0], [2]]) - random.uniform(0.4, 1.6, len(self.truth)))
        return observed, *np.sort(ends, axis=0)


def _gaussians(t, a, b, c, d, e, f, g, h):
    return a * exp(-b * t) + c * exp(-(((t - d) / e) ** 2)) + f * exp(-(((t - g) / h) ** 2))


def _cubics(t, a, b, c, d, e, f, g):
    return (a + t * (b + t * (c + t * d))) / (1 + t * (e + t * (f + t * g)))


FITS = {
    "Misra1a": Fit(lambda t, a, b: a * (1 - exp(-b * t)), [239, 5.5e-4], (78, 760, 14), 0.1),
    "DanWood": Fit(lambda t, a, b: a * t**b, [0.77, 3.86], (1.3, 1.7, 6), 0.03),
    "BoxBOD": Fit(lambda t, a, b: a * (1 - exp(-b * t)), [214, 0.55], (1, 10, 6), 17),
    "Chwirut2": Fit(lambda t, a, b, c: exp(-a * t) / (b + c * t), [0.17, 5.2e-3, 0.012], (0.5, 6, 54), 3.2),
    "Rat42": Fit(lambda t, a, b, c: a / (1 + exp(b - c * t)), [72, 2.6, 0.067], (9, 79, 9), 1.2),
    "Eckerle4": Fit(lambda t, a, b, c: a / b * exp(-(((t - c) / b) ** 2) / 2), [1.55, 4.1, 452], (400, 500, 35), 7e-3),
    "MGH10": Fit(lambda t, a, b, c: a * exp(b / (t + c)), [5.6e-3, 6181, 345], (50, 125, 16), 2.6),
    "Bennett5": Fit(lambda t, a, b, c: a * (b + t) ** (-1 / c), [-2524, 47, 0.93], (7.4, 12.3, 154), 2e-3),
    "MGH09": Fit(
        lambda t, a, b, c, d: a * t * (t + b) / (t * (t + c) + d), [0.19, 0.19, 0.12, 0.14], (0.06, 4, 11), 2e-3
    ),
    "Rat43": Fit(lambda t, a, b, c, d: a * (1 + exp(b - c * t)) ** (-1 / d), [700, 5.3, 0.76, 1.3], (1, 15, 15), 28),
    "MGH17": Fit(
        lambda t, a, b, c, d, e: a + b * exp(-d * t) + c * exp(-e * t),
        [0.38, 1.9, -1.5, 0.013, 0.022],
        (0, 320, 33),
        1.4e-3,
    ),
    "Kirby2": Fit(
        lambda t, a, b, c, d, e: _cubics(t, a, b, c, 0, d, e, 0),
        [1.7, -0.14, 2.6e-3, -1.7e-3, 2.2e-5],
        (10, 370, 151),
        0.16,
    ),
    "Lanczos3": Fit(
        lambda t, a, b, c, d, e, f: a * exp(-b * t) + c * exp(-d * t) + e * exp(-f * t),
        [0.087, 0.95, 0.84, 2.95, 1.58, 5],
        (0, 1.15, 24),
        3e-5,
    ),
    "Thurber": Fit(_cubics, [1288, 1491, 583, 75, 0.97, 0.4, 0.05], (-3, 2.2, 37), 14),
    "Gauss1": Fit(_gaussians, [99, 0.0105, 100, 67, 23, 72, 179, 18], (1, 250, 250), 2.3),
}


def with_scipy(fit: Fit, seed: int) -> tuple[list[float], float]:
    """Each run's least sum from random starts, and the certified one: the least found, also from the truth."""
    (observed, *box), dim = fit.instance(seed), len(fit.truth)
    residuals, jacobian = (jax.jit(partial(f, observed=observed)) for f in (fit.residuals, jax.jacfwd(fit.residuals)))

    def descend(start: np.ndarray, left: int, tolerance: float) -> tuple[float, int]:
        if not np.all(np.abs(residuals(start)) < 1e100):
            return np.inf, 1
        stops = dict.fromkeys(("ftol", "xtol", "gtol"), tolerance) | {"max_nfev": max(left // (1 + dim), 1)}
        try:
            found = least_squares(residuals, start, jacobian, box, x_scale="jac", **stops)
        except ValueError:  # a Jacobian that has overflowed
            return np.inf, 1 + dim
        return 2 * found.cost, found.nfev + dim * found.njev

    certified, sums = descend(np.array(fit.truth, float), 10**6, 1e-15)[0], []
    for run in range(RUNS):
        random, left, least = np.random.default_rng(run), PER_VARIABLE * dim, np.inf
        while left > 0 and least > certified * (1 + 1e-6):
            found, spent = descend(random.uniform(*box), left, 1e-12)
            least, left = min(least, found), left - spent
        sums.append(least)
    return sums, min(certified, *sums)


def with_jaxde(fit: Fit, seed: int, **settings: Any) -> np.ndarray:
    observed, *box = fit.instance(seed)
    budget = PER_VARIABLE * len(fit.truth)
    return jaxde.minimize(
        lambda b: jaxde.Residuals(fit.residuals(b, observed)), *box, max_evals=budget, runs=RUNS, **settings
    ).fun


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    peer, shares = remembered("fits-scipy", lambda: {name: with_scipy(fit, 0) for name, fit in FITS.items()}, DATA), {}
    for name, fit in FITS.items():
        theirs, certified = peer[name]
        sums = with_jaxde(fit, 0, refine=True), with_jaxde(fit, 0), theirs
        shares[name] = np.mean(np.array(sums) <= certified * (1 + 1e-6), axis=1)
    shares["**All**"] = np.mean(list(shares.values()), axis=0)
    rows = [(name, *(f"{share:.0%}" for share in each)) for name, each in shares.items()]
    publish("quality", "fits", markdown(["Model", "`refine=True`", "Values alone", "SciPy"], rows))


if __name__ == "__main__":
    main()
