"""Fits through SciPy's `solve_ivp` at its default tolerance, and through a program that prints five digits."""

import contextlib
import functools
import subprocess
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxde
from bench.costly import peers
from bench.costly.bbob import CALLS
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, TIMES = 9, np.linspace(0.5, 10, 20)
# A drug is absorbed, exchanged with the tissue, and cleared at a rate that saturates.
PROGRAM = """BEGIN { gut = 10; for (i = 1; i <= 1000; i++) {
    taken = a * gut; moved = b * blood - c * tissue; gut -= taken / 100; tissue += moved / 100
    blood += (taken - moved - d * blood / (e + blood)) / 100
    if (i % 50 == 0) printf "%.5g %.5g\\n", blood, tissue } }"""


def predators(p: np.ndarray) -> np.ndarray:
    def change(_: float, y: np.ndarray) -> list[float]:
        return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])]

    return solve_ivp(change, (0, 10), [2, 1], t_eval=TIMES).y.ravel()


def epidemic(p: np.ndarray) -> np.ndarray:
    def change(_: float, y: np.ndarray) -> list[float]:
        caught, ill, healed = p[0] * y[0] * y[2], p[1] * y[1], p[2] * y[2]
        return [-caught, caught - ill, ill - healed]

    return 10 * solve_ivp(change, (0, 10), [0.99, 0, 0.01], t_eval=TIMES).y[2]


def drug(p: np.ndarray) -> np.ndarray:
    settings = [f"-v{name}={value:.17g}" for name, value in zip("abcde", p, strict=True)]
    return np.array(subprocess.run(["awk", *settings, PROGRAM], capture_output=True, check=True).stdout.split(), float)


class Fit(NamedTuple):
    model: Callable[[np.ndarray], np.ndarray]
    truth: tuple[float, ...]

    @functools.cache  # noqa: B019
    def instance(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower corner of a box one decade wide, and the data with their noise."""
        random, exact = np.random.default_rng(seed), self.model(np.array(self.truth))
        return self.truth / 10 ** random.uniform(0.1, 0.9, len(self.truth)), exact + 0.02 * random.normal(
            size=len(exact)
        )

    def residuals(self, seed: int, shares: np.ndarray) -> np.ndarray:
        lower, data = self.instance(seed)
        return self.model(lower * 10**shares) - data

    def excess(self, seed: int, shares: np.ndarray) -> float:
        """The sum of squares, in units of that at the truth."""
        noise = self.model(np.array(self.truth)) - self.instance(seed)[1]
        return float(np.sum(self.residuals(seed, shares) ** 2) / np.sum(noise**2))


FITS = {
    "Predators and prey, by `solve_ivp`": Fit(predators, (0.7, 0.5, 0.3, 0.6)),
    "An epidemic, by `solve_ivp`": Fit(epidemic, (4.0, 1.5, 0.6)),
    "A drug, by a program": Fit(drug, (1.2, 0.6, 0.3, 2.5, 1.5)),
}


def ours(form: Any, residuals: Any, dim: int, seed: int) -> np.ndarray:
    return jaxde.minimize(
        jaxde.on_host(lambda x: form(residuals(x))), [0.0] * dim, 1, max_evals=CALLS * dim, key=seed
    ).x


def on_the_sum(peer: Any, residuals: Any, dim: int, seed: int) -> np.ndarray:
    return peers.Trial(lambda x: np.sum(residuals(x) ** 2), dim, CALLS * dim).best_of(peer, seed)


def by_differences(residuals: Any, dim: int, seed: int) -> np.ndarray:
    residuals = functools.cache(lambda x, inner=residuals: inner(np.array(x)))
    trial = peers.Trial(lambda x: np.sum(residuals(tuple(x)) ** 2), dim, CALLS * dim)
    with contextlib.suppress(peers.Spent):
        for start in peers.starts(dim, seed):
            least_squares(lambda x: (trial(x), residuals(tuple(x)))[1], start, bounds=(0, 1))
    return trial.best


OURS = {
    "jaxde, with `Residuals`": functools.partial(ours, jaxde.Residuals),
    "jaxde, with their sum": functools.partial(ours, lambda r: np.sum(r**2)),
}
THEIRS = {
    "SciPy's `least_squares`": by_differences,
    "COBYQA": functools.partial(on_the_sum, peers.cobyqa),
    "lq-CMA-ES": functools.partial(on_the_sum, peers.lq_cma),
}


def excesses(entrants: dict[str, Any]) -> dict[str, list[list[float]]]:
    def one(entrant: Any, fit: Fit, seed: int) -> float:
        return fit.excess(seed, entrant(functools.partial(fit.residuals, seed), len(fit.truth), seed))

    return {
        name: [[one(it, fit, seed) for seed in range(RUNS)] for fit in FITS.values()] for name, it in entrants.items()
    }


def main() -> None:
    found = excesses(OURS) | remembered("costly-simulators", lambda: excesses(THEIRS), DATA)
    rows = [(name, *(f"{np.median(runs):.3g}" for runs in each)) for name, each in found.items()]
    publish("costly", "simulators", markdown(["", *FITS], rows))


if __name__ == "__main__":
    main()
