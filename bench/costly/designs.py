"""The engineering designs with 25·D calls, beside COBYQA, which is the one peer that models constraints."""

import contextlib
import functools
import warnings
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

import jaxde
from bench.costly import peers
from bench.costly.bbob import CALLS, DIGITS
from bench.quality.designs import DESIGNS, Design
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, TOLERANCE, SOLVED = 5, 1e-4, 1e-4
REAL = {name: design for name, design in DESIGNS.items() if design.integer is None}


def printed(design: Design, digits: int | None, shares: np.ndarray) -> jaxde.Constrained:
    lower, upper = np.array(design.lower, float), np.array(design.upper, float)
    value = design.evaluate(lower + np.clip(shares, 0, 1) * (upper - lower), np)
    return jaxde.Constrained(
        *(peers.to_digits(np.array(it, float), digits) for it in (value.f, value.ineq or [], value.eq or []))
    )


def error(design: Design, value: jaxde.Constrained) -> float:
    """Relative to the best known value. All infeasible points count alike, and so do all within 0.01%."""
    is_feasible = np.all(value.ineq <= 0) and np.all(np.abs(value.eq) <= TOLERANCE)
    return max((value.f - design.best_known) / abs(design.best_known), SOLVED) if is_feasible else np.inf


def ours(design: Design, digits: int | None, seed: int) -> float:
    fun, dim = functools.partial(printed, design, digits), len(design.lower)
    return error(design, fun(jaxde.minimize(jaxde.on_host(fun), [0.0] * dim, 1, max_evals=CALLS * dim, key=seed).x))


def cobyqa(design: Design, digits: int | None, seed: int) -> float:
    """It has the best of all its points. It comes to an inequality from either side, so it is asked for a margin."""
    dim, values = len(design.lower), {}

    def at(shares: np.ndarray) -> Any:
        if shares.tobytes() not in values and len(values) == CALLS * dim:
            raise peers.Spent
        return values.setdefault(shares.tobytes(), printed(design, digits, shares))

    like = printed(design, digits, np.full(dim, 0.5))
    limits = [NonlinearConstraint(lambda x: at(x).ineq, -np.inf, -1e-7)] * (like.ineq.size > 0)
    limits += [NonlinearConstraint(lambda x: at(x).eq, 0, 0)] * (like.eq.size > 0)
    with contextlib.suppress(peers.Spent), warnings.catch_warnings(action="ignore"):
        peers.cobyqa(peers.Trial(lambda x: at(x).f, dim, 10 * CALLS * dim), seed, constraints=limits)
    return min(error(design, value) for value in values.values())


def errors(entrant: Any) -> list[list[list[float]]]:
    return [[[entrant(it, digits, seed) for seed in range(RUNS)] for it in REAL.values()] for digits in DIGITS]


def main() -> None:
    own = np.array(remembered("costly-designs", lambda: errors(ours)))
    theirs = np.array(remembered("costly-designs-cobyqa", lambda: errors(cobyqa), DATA))
    rows = []
    for label, a, b in zip(("Exact values", "Five digits"), own, theirs, strict=True):
        won = np.mean((a[:, :, None] < b[:, None]) + (a[:, :, None] == b[:, None]) / 2)
        feasible, solved = (f"{np.mean(a <= most):.0%} against {np.mean(b <= most):.0%}" for most in (1e300, SOLVED))
        rows.append((label, feasible, solved, f"{won:.0%}"))
    publish("costly", "designs", markdown(["", "Runs that end feasible", "Within 0.01%", "Pairs won"], rows))
    for name, a, b in zip(REAL, np.median(own[0], axis=1), np.median(theirs[0], axis=1), strict=True):
        print(f"{name}: {a:.2g} against {b:.2g}")


if __name__ == "__main__":
    main()
