"""The memory methods under their paper's protocol: beside its tables, and centred beside shifted."""

import itertools
import json
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.stats import rankdata, spearmanr

import jaxde
from bench.papers.significance import holm_rejects, listed, p_differs_from_print, rounded
from bench.studies import final_values, remembered
from bench.tables import DATA, markdown, publish
from jaxde.algorithms.memory_de import VARIANTS

RUNS, MEMBERS, GENERATIONS = 30, 30, 500
DE = partial(jaxde.ALGORITHMS["de"], population=MEMBERS)
METHODS = {"de": DE(rate=0.1), "de, CR 0.5": DE(rate=0.5)} | {name: jaxde.ALGORITHMS[name]() for name in VARIANTS}


def run(method: Any) -> dict[str, list[float]]:
    """Keyed by the function's number, with an s if it is shifted."""
    budget, values = MEMBERS * (1 + GENERATIONS * method.sizes(2, 1).brood), {}
    for mark, numbers in (("", range(1, 24)), ("s", range(1, 14))):
        problems = {f"{k}{mark}": jaxde.problems.classic(k, shifted=bool(mark)) for k in numbers}
        by_size = sorted(problems, key=lambda label, problems=problems: len(problems[label].lower))
        for _, group in itertools.groupby(by_size, key=lambda label, problems=problems: len(problems[label].lower)):
            labels = list(group)
            results = final_values([problems[label] for label in labels], algorithm=method, runs=RUNS, max_evals=budget)
            values |= zip(labels, results, strict=True)
    return values


class MemoryByRank(jaxde.ALGORITHMS["mbde"]):
    """Another reading: a personal best stays with its place in the population, not with its line of descent."""

    def selected(self, state, now):
        chosen = super().selected(state, now)
        better = now.first | now.fitness(chosen.members).beats(now.fitness(state.personal))
        return chosen._replace(personal=jax.numpy.where(better, chosen.members, state.personal))


def other_readings() -> dict[str, float]:
    """MBDE's mean result on the sphere."""
    mbde, sphere = jaxde.ALGORITHMS["mbde"], [jaxde.problems.classic(1)]
    readings = {"personal bests kept by place": MemoryByRank(), "the two crossover cases swapped": mbde(rate=0.9)}
    settings = {"runs": RUNS, "max_evals": MEMBERS * (1 + GENERATIONS)}
    return {name: np.mean(final_values(sphere, algorithm=method, **settings)) for name, method in readings.items()}


def agreement(label: str, ours: dict[str, list[float]], printed: dict[str, float]) -> list[Any]:
    differing = holm_rejects({int(k): p_differs_from_print(ours[k], mean, None, RUNS) for k, mean in printed.items()})
    lower, higher = (
        [k for k in differing if (np.mean(ours[str(k)]) < printed[str(k)]) == side] for side in (True, False)
    )
    return [label, f"{len(printed) - len(differing)} of {len(printed)}", listed("F", lower), listed("F", higher)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    paper = json.loads((DATA / "paper-memory-de.json").read_text())
    ours = {name: remembered(f"memory-{name}", partial(run, method)) for name, method in METHODS.items()}
    tables = paper["tables 11 to 13"]
    rows = [
        agreement(f"`de`, CR {rate} (Table 5)", ours[name], paper["table 5"][rate]) + ["", ""]
        for name, rate in (("de", "0.1"), ("de, CR 0.5", "0.5"))
    ]
    means = np.array([rounded([np.mean(ours[name][k]) for k in tables["de"]], 3) for name in tables])
    ranks = dict(zip(tables, rankdata(means, "min", axis=0).mean(axis=1), strict=True))
    rows += [
        [*agreement(f"`{name}`", ours[name], tables[name]), ranks[name], paper["table 14"][name]] for name in tables
    ]
    header = ["", "Agree", "Ours is lower", "Ours is higher", "Mean rank", "in Table 14"]
    correlation = spearmanr(list(ranks.values()), [paper["table 14"][name] for name in ranks]).statistic
    publish("papers", "memory", markdown(header, rows))
    publish("papers", "memory-verdict", f"Our order and the paper's have a correlation of {correlation:.2f}.")

    readings = remembered("memory-readings", other_readings)
    publish("papers", "readings", "\n".join(f"- With {name}: {mean:.3g}." for name, mean in readings.items()))

    shown = {1: "Sphere", 3: "Schwefel 1.2", 9: "Rastrigin", 10: "Ackley", 11: "Griewank"}
    rows = [
        [f"`{name}`", *(np.mean(rounded(ours[name][f"{k}{mark}"])) for k in shown for mark in ("", "s"))]
        for name in tables
    ]
    publish("papers", "shifted", markdown(["", *(cell for name in shown.values() for cell in (name, "shifted"))], rows))


if __name__ == "__main__":
    main()
