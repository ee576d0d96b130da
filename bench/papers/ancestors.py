"""The ancestors beside the RDE paper's Table I, and mLSHADE-RL beside its own."""

import json
from functools import partial

import jax
import numpy as np

import jaxde
from bench.papers.significance import holm_rejects, listed, p_differs_from_print, rounded
from bench.papers.winners import NAMES
from bench.studies import curves, final_values, remembered
from bench.tables import DATA, markdown, publish
from jaxde.core.method import Method
from jaxde.problems.catalogue import SUITES

RUNS = {"lshade": 25, "lshade-rsp": 10, "ilshade-rsp": 10, "mlshade-rl": 25}
VERDICT = ("Agree", "Ours is lower", "Ours is higher")


def errors_on_suite(method: str | Method, runs: int, kept_as: str) -> dict[int, np.ndarray]:
    jax.config.update("jax_enable_x64", True)
    numbers = SUITES["cec2017"].functions
    run = partial(final_values, [jaxde.problems.cec2017(k) for k in numbers], algorithm=method, runs=runs, target=1e-9)
    return {k: rounded(errors, 17) for k, errors in zip(numbers, remembered(kept_as, run), strict=True)}


def final_errors(name: str, runs: int) -> dict[int, np.ndarray]:
    """From a study where the six winners' report needs one anyway, and else with one compilation for all."""
    if name in NAMES:
        return {k: each.f[-1] for k, each in curves(name).items()}
    return errors_on_suite(name, runs, kept_as=name)


def printed(name: str) -> dict[int, list[float]]:
    """The paper's mean and deviation, by function."""
    table = json.loads((DATA / "papers-cec2017.json").read_text())[name]
    return {k: table[str(k)] for k in SUITES["cec2017"].functions}


def verdict(ours: dict[int, np.ndarray], theirs: dict[int, list[float]]) -> list[str]:
    """The cells under `VERDICT`."""
    differing = holm_rejects({k: p_differs_from_print(ours[k], *theirs[k], runs=25) for k in ours})
    lower, higher = ([k for k in differing if (ours[k].mean() < theirs[k][0]) == side] for side in (True, False))
    return [f"{len(ours) - len(differing)} of {len(ours)}", listed("F", lower), listed("F", higher)]


def main() -> None:
    columns, verdicts = {}, []
    for name, runs in RUNS.items():
        ours, theirs = final_errors(name, runs), printed(name)
        verdicts.append([f"`{name}`", runs, *verdict(ours, theirs)])
        columns |= {
            f"`{name}`": [errors.mean() for errors in ours.values()],
            f"{name} paper": [p[0] for p in theirs.values()],
        }
    publish("papers", "ancestors-verdict", markdown(["", "Runs", *VERDICT], verdicts))
    publish("papers", "ancestors", markdown(["F", *columns], zip(ours, *columns.values(), strict=True)))


if __name__ == "__main__":
    main()
