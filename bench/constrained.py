"""RDEx-CSOP beside its authors' program and paper. Needs the official files, in JAXDE_CEC_DATA."""

import json

import jax
import numpy as np

import jaxde
from bench.significance import holm_rejects, p_worse, rounded
from bench.tables import DATA, RESULTS, markdown, publish

PROBLEMS = range(1, 29)


def final_results() -> dict[str, dict[str, list[float]]]:
    path = RESULTS / "rdex-csop.json"
    if not path.exists():
        finals = {}
        for k in PROBLEMS:
            p = jaxde.problems.cec2017_constrained(k)
            result = jaxde.minimize(p, p.lower, p.upper, algorithm="rdex-csop", runs=25, max_evals=600_000)
            finals[k] = {"f": result.fun.tolist(), "violation": result.violation.tolist()}
            print(k, np.mean(result.fun), np.mean(result.violation), flush=True)
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(finals))
    return json.loads(path.read_text())


def joint_ranks(*sides: dict[str, list[float]]) -> list[np.ndarray]:
    """Each side's runs, ranked among all by violation and then by value."""
    pairs = np.concatenate([np.transpose([rounded(side["violation"]), rounded(side["f"])]) for side in sides])
    return np.split(1.0 + np.unique(pairs, axis=0, return_inverse=True)[1].ravel(), len(sides))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    ours, theirs = final_results(), json.loads((DATA / "rdex-csop-D30.json").read_text())
    papers = json.loads((DATA / "papers-cec2017.json").read_text())
    worse = holm_rejects({k: p_worse(*joint_ranks(ours[str(k)], theirs[str(k)])) for k in PROBLEMS})
    rows = []
    for k in map(str, PROBLEMS):
        means = [rounded(side[k]["f"]).mean() for side in (ours, theirs)] + [rounded(papers["rdex-csop"][k][0])[0]]
        shares = [np.mean(np.equal(side[k]["violation"], 0)) for side in (ours, theirs)]
        violations = np.mean(ours[k]["violation"]), max(papers["rdex-csop violation"][k], 0)
        rows.append([k, *(f"{m:.4g}" for m in means), *(f"{s:.0%}" for s in shares), *(f"{v:.3g}" for v in violations)])
    header = ["C", "Mean f", "program", "paper", "Feasible", "program", "Mean violation", "paper"]
    verdict = f"`rdex-csop` is significantly worse on {len(worse)} of 28" + "".join(f", C{k}" for k in worse) + "."
    publish("quality.md", "csop", f"{verdict}\n\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
