"""NIST's fits in 100 rounds of 256 derivatives, beside Optimistix's Levenberg–Marquardt. Pass the files' folder."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxde
from bench.kinds.nist import Dataset, datasets
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

STARTS, ROUNDS, RUNS = 256, 100, 4


def ours(it: Dataset) -> list[float]:
    budget = ROUNDS * STARTS * (1 + len(it.certified))
    return jaxde.minimize(it.misfit, *it.box, refine=True, batch_size=STARTS, max_evals=budget, runs=RUNS).fun.tolist()


def with_optimistix(it: Dataset) -> list[float]:
    """From uniform starts in the box, which it is free to leave."""

    def fit(start: jax.Array) -> jax.Array:
        solver, residuals = optimistix.LevenbergMarquardt(1e-14, 1e-14), lambda b, _: it.residuals(b)
        found = optimistix.least_squares(residuals, solver, start, max_steps=ROUNDS, throw=False)
        return jnp.sum(it.residuals(found.value) ** 2)

    starts, fits = np.random.default_rng(0).uniform(*it.box, (RUNS, STARTS, len(it.certified))), jax.jit(jax.vmap(fit))
    return [float(jnp.nanmin(fits(each))) for each in starts]


def table(folder: str) -> str:
    files, rows = datasets(folder), []
    theirs = remembered("nist-optimistix", lambda: list(map(with_optimistix, files)), DATA)
    own = [remembered(f"nist-wide-{it.name}", partial(ours, it)) for it in files]
    for label, sums in (("jaxde", own), ("Optimistix", theirs)):
        reached = np.array([it.is_reached(each) for it, each in zip(files, sums, strict=True)])
        misses = ", ".join(it.name for it, each in zip(files, reached, strict=True) if not each.all())
        rows.append((label, f"{reached.sum()} of {reached.size}", misses))
    return markdown(["", "Runs that reach the certified sum", "Files with a miss"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    publish("wide", "nist", table(sys.argv[1]))
