"""RDEx-CSOP beside its authors' program and paper. Needs the official files, in JAXDE_CEC_DATA."""

import json

import jax
import numpy as np

import jaxde
from bench.papers.significance import holm_rejects, listed, p_worse, rounded
from bench.studies import remembered
from bench.tables import DATA, markdown, publish
from jaxde.study.scores import lexical_ranks


def final_results() -> dict[str, dict[str, list[float]]]:
    """The competition's files hold no value for an infeasible run, and the test needs one, so this runs `minimize`."""

    def run() -> dict[int, dict[str, list[float]]]:
        jax.config.update("jax_enable_x64", True)
        finals = {}
        for k in range(1, 29):
            p = jaxde.problems.cec2017_constrained(k)
            result = jaxde.minimize(p, p.lower, p.upper, algorithm="rdex-csop", runs=25, max_evals=600_000)
            finals[k] = {"f": result.fun.tolist(), "violation": result.violation.tolist()}
        return finals

    return remembered("rdex-csop", run)


def joint_ranks(*sides: dict[str, list[float]]) -> list[np.ndarray]:
    """Each side's runs, ranked among all by violation and then by value."""
    return np.split(
        lexical_ranks(*(rounded([side[part] for side in sides]) for part in ("violation", "f"))), len(sides)
    )


def main() -> None:
    ours, theirs = final_results(), json.loads((DATA / "rdex-csop-D30.json").read_text())
    papers = json.loads((DATA / "papers-cec2017.json").read_text())
    worse = holm_rejects({int(k): p_worse(*joint_ranks(ours[k], theirs[k])) for k in ours})
    rows = []
    for k in ours:
        means = [rounded(side[k]["f"]).mean() for side in (ours, theirs)] + [rounded(papers["rdex-csop"][k][0])[0]]
        shares = [f"{np.mean(np.equal(side[k]['violation'], 0)):.0%}" for side in (ours, theirs)]
        rows.append([k, *means, *shares, np.mean(ours[k]["violation"]), max(papers["rdex-csop violation"][k], 0)])
    header = ["C", "Mean f", "program", "paper", "Feasible", "program", "Mean violation", "paper"]
    verdict = f"`rdex-csop` is significantly worse than its authors' program on: {listed('C', worse)}."
    publish("papers", "csop-verdict", verdict)
    publish("papers", "csop", markdown(header, rows))


if __name__ == "__main__":
    main()
