"""RDE, RDEx and RDE26 beside their authors' programs and papers."""

import json

import numpy as np

from bench.papers.significance import holm_rejects, listed, p_worse
from bench.studies import curves
from bench.tables import DATA, markdown, publish


def main() -> None:
    papers = json.loads((DATA / "papers-cec2017.json").read_text())
    columns, verdicts = {}, []
    for name in ("rde", "rdex", "rde26"):
        ours, theirs = curves(name), json.loads((DATA / f"{name}-D30.json").read_text())
        worse = holm_rejects({k: p_worse(ours[k].f[-1], theirs[str(k)]) for k in ours})
        verdicts.append(f"- `{name}` is significantly worse than its authors' program on: {listed('F', worse)}.")
        columns[f"`{name}`"] = [each.f[-1].mean() for each in ours.values()]
        columns[f"{name} program"] = [
            runs["mean"] if isinstance(runs, dict) else np.mean(runs) for runs in theirs.values()
        ]
        if name in papers:
            columns[f"{name} paper"] = [papers[name][str(k)][0] for k in ours]
    table = markdown(["F", *columns], zip(ours, *columns.values(), strict=True))
    publish("papers", "reference-verdict", "\n".join(verdicts))
    publish("papers", "reference", table)


if __name__ == "__main__":
    main()
