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
from jaxde.problems.catalogue import SUITES

RUNS = {"lshade": 25, "lshade-rsp": 10, "ilshade-rsp": 10, "mlshade-rl": 25}


def final_errors(name: str, runs: int) -> dict[int, np.ndarray]:
    """From a study where the six winners' report needs one anyway, and else with one compilation for all."""
    if name in NAMES:
        return {k: each.f[-1] for k, each in curves(name).items()}
    jax.config.update("jax_enable_x64", True)
    numbers = SUITES["cec2017"].functions
    run = partial(final_values, [jaxde.problems.cec2017(k) for k in numbers], algorithm=name, runs=runs, target=1e-9)
    return {k: rounded(errors, 17) for k, errors in zip(numbers, remembered(name, run), strict=True)}


def main() -> None:
    papers = json.loads((DATA / "papers-cec2017.json").read_text())
    columns, verdicts = {}, []
    for name, runs in RUNS.items():
        ours = final_errors(name, runs)
        printed = {k: papers[name][str(k)] for k in ours}
        differing = holm_rejects({k: p_differs_from_print(ours[k], *printed[k], runs=25) for k in ours})
        lower, higher = ([k for k in differing if (ours[k].mean() < printed[k][0]) == side] for side in (True, False))
        verdicts.append(
            (f"`{name}`", runs, f"{len(ours) - len(differing)} of {len(ours)}", listed("F", lower), listed("F", higher))
        )
        columns |= {
            f"`{name}`": [errors.mean() for errors in ours.values()],
            f"{name} paper": [p[0] for p in printed.values()],
        }
    summary = markdown(["", "Runs", "Agree", "Ours is lower", "Ours is higher"], verdicts)
    publish(
        "papers.md",
        "ancestors",
        summary + "\n\n" + markdown(["F", *columns], zip(ours, *columns.values(), strict=True)),
    )


if __name__ == "__main__":
    main()
