"""What stopping early saves and costs, and BBOB with the smallest budgets. Name a part to run only that."""

import sys
from functools import partial

import jax
import numpy as np

import jaxde
from bench.kinds.choices import rosenbrock
from bench.quality import bbob
from bench.quality.bbob import DIMS, WATCHED, final_errors, shares
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, TINY_BUDGETS = 16, (20, 50)


def valley() -> str:
    search, rows = partial(jaxde.minimize, rosenbrock, [-5.0] * 5, 5, runs=RUNS), []
    for rule in ({}, {"patience": 1000}, {"atol": 1e-8}):
        reaching, whole = search(target=1e-6, **rule), search(**rule)
        label = "".join(f"`{name}={value}`" for name, value in rule.items()) or "Neither"
        figures = np.median(reaching.nfev), np.max(whole.nfev)
        rows.append((label, f"{np.sum(whole.fun < 1e-6)} of {RUNS}", *(f"{count:,.0f}" for count in figures)))
    return markdown(["", "Runs that reach 1e-6", "Median evaluations to get there", "Most in a run"], rows)


def with_tolerance(k: int, instance: int, dim: int) -> list[float]:
    """With no target, as a user knows none."""
    WATCHED.open(k, instance, dim)
    result = jaxde.minimize(WATCHED, [-5] * dim, 5, key=100 * k + instance, atol=1e-8)
    return [float(result.fun), int(result.nfev)]


def tolerance() -> str:
    errors, spent = np.transpose(remembered("bbob-atol-5", partial(final_errors, with_tolerance, 5)))
    whole = shares(remembered("bbob-auto-5", partial(final_errors, bbob.ENTRANTS["auto"][1], 5)))[-1]
    rows = [
        ("The whole budget", "50,000", f"{whole:.1%}"),
        ("`atol=1e-8`", f"{spent.mean():,.0f}", f"{shares(errors):.1%}"),
    ]
    return markdown(["", "Mean evaluations", "Targets reached"], rows)


def tiny() -> str:
    entrants = {
        '`"auto"`': ("auto", partial(bbob.ours, "auto", budgets=TINY_BUDGETS), {}),
        "SciPy's SLSQP, with restarts": (
            "slsqp",
            partial(bbob.anytime, bbob.slsqp, budgets=TINY_BUDGETS),
            {"folder": DATA},
        ),
    }
    rows = []
    for label, (name, entrant, where) in entrants.items():
        errors = (remembered(f"bbob-tiny-{name}-{dim}", partial(final_errors, entrant, dim), **where) for dim in DIMS)
        rows.append((label, *(f"{share:.1%}" for each in errors for share in shares(each))))
    return markdown(["", *(f"D = {dim}, {budget}·D" for dim in DIMS for budget in TINY_BUDGETS)], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (valley, tolerance, tiny)}
    for name in sys.argv[1:] or parts:
        publish("kinds", name, parts[name]())
