"""RDE, RDEx and RDE26 beside their authors' programs and papers. Delete bench/results to run afresh."""

import json

import jax
import numpy as np

import jaxde
from bench.significance import holm_rejects, p_worse, rounded
from bench.tables import DATA, RESULTS, markdown, publish

FUNCTIONS = [1, *range(3, 31)]


def final_errors(algorithm: str) -> dict[str, list[float]]:
    path = RESULTS / f"{algorithm}.json"
    if not path.exists():
        errors = {}
        for k in FUNCTIONS:
            problem = jaxde.problems.cec2017(k)
            errors[k] = jaxde.minimize(problem, problem.lower, problem.upper, algorithm=algorithm, runs=25).fun.tolist()
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(errors))
    return json.loads(path.read_text())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    papers = json.loads((DATA / "papers-cec2017.json").read_text())
    columns, verdicts = {"F": FUNCTIONS}, []
    for name in ("rde", "rdex", "rde26"):
        ours, theirs = final_errors(name), json.loads((DATA / f"{name}-D30.json").read_text())
        worse = holm_rejects({k: p_worse(ours[str(k)], theirs[str(k)]) for k in FUNCTIONS})
        verdicts.append(
            f"- `{name}` is significantly worse on {len(worse)} of 29" + "".join(f", F{k}" for k in worse) + "."
        )
        columns[f"`{name}`"] = [f"{rounded(ours[str(k)]).mean():.4g}" for k in FUNCTIONS]
        means = [runs["mean"] if isinstance(runs, dict) else np.mean(runs) for runs in theirs.values()]
        columns[f"{name} program"] = [f"{mean:.4g}" for mean in means]
        if name in papers:
            columns[f"{name} paper"] = [f"{papers[name][str(k)][0]:.4g}" for k in FUNCTIONS]
    table = markdown(list(columns), zip(*columns.values(), strict=True))
    publish("quality.md", "reference", "\n".join(verdicts) + "\n\n" + table)


if __name__ == "__main__":
    main()
