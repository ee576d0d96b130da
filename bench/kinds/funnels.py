"""Lennard-Jones clusters with derivatives, beside SciPy's basin hopping. A gradient counts as three evaluations."""

import contextlib
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import basinhopping

import jaxde
from bench.quality.bbob import Finished
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, BUDGETS = 8, {13: 20_000, 38: 150_000}
LEAST = {13: -44.326801, 38: -173.928427}  # from the Cambridge Cluster Database


def energy(x: Any) -> Any:
    atoms = x.reshape(-1, 3)
    is_same = np.eye(len(atoms), dtype=bool)
    sixths = jnp.where(is_same, 0, 1 / (jnp.sum((atoms[:, None] - atoms[None]) ** 2, axis=2) + is_same) ** 3)
    return 2 * jnp.sum(sixths * (sixths - 1))


def half_side(atoms: int) -> float:
    return 0.8 * atoms ** (1 / 3)


def ours(atoms: int, budget: int) -> list[float]:
    side = half_side(atoms)
    return jaxde.minimize(energy, [-side] * 3 * atoms, side, refine=True, max_evals=budget, runs=RUNS).fun.tolist()


def with_scipy(atoms: int, budget: int) -> list[float]:
    both, side = jax.jit(jax.value_and_grad(energy)), half_side(atoms)

    def run(seed: int) -> float:
        values = []

        def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
            if 3 * len(values) >= budget:
                raise Finished
            value, slope = both(x)
            values.append(float(value))
            return values[-1], np.asarray(slope)

        start, local = np.random.default_rng(seed).uniform(-side, side, 3 * atoms), {"method": "L-BFGS-B", "jac": True}
        with contextlib.suppress(Finished):
            basinhopping(counted, start, niter=budget, minimizer_kwargs=local, rng=seed)
        return min(values)

    return list(map(run, range(RUNS)))


def table() -> str:
    rows = []
    for atoms, budget in BUDGETS.items():
        theirs = remembered(f"cluster-{atoms}-scipy", partial(with_scipy, atoms, budget), DATA)
        cells = (
            f"{np.median(each):.2f}; {np.sum(np.array(each) < LEAST[atoms] + 1e-4)} of {RUNS}"
            for each in (ours(atoms, budget), theirs)
        )
        rows.append((atoms, f"{budget:,}", f"{LEAST[atoms]:.2f}", *cells))
    return markdown(["Atoms", "Evaluations", "Least known", "jaxde", "Basin hopping"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    publish("kinds", "funnels", table())
