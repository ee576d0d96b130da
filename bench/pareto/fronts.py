"""The hypervolumes of jaxde's fronts on pymoo's problems, beside those of its three methods."""

import functools
import warnings
from typing import Any

import numpy as np

import jaxde
from bench.pareto.peers import BUDGET, METHODS, SIZE, front_of, hypervolumes, problem_named
from bench.studies import remembered
from bench.tables import DATA, MEASUREMENTS, markdown, publish, verdicts

PROBLEMS = (
    "zdt1 zdt2 zdt3 zdt4 zdt6 kursawe wfg9:2 dtlz1 dtlz2 dtlz7 wfg4:3 dtlz2:5 wfg4:5 "
    "welded_beam osy tnk bnh mw1 mw3 mw7 mw11 carside c2dtlz2:3 c2dtlz2:5"
).split()
RESCALED, SEEDS, RUNS = ("zdt1", "dtlz2", "welded_beam"), (1, 2, 3), 9


def ours(name: str, factor: float = 1) -> list[Any]:
    """The search sees the first objective multiplied by `factor`."""
    problem = problem_named(name)
    units = np.array([factor] + [1] * (problem.n_obj - 1))

    def costs(x: np.ndarray) -> jaxde.Constrained:
        found = problem.evaluate(x, return_as_dictionary=True)
        return jaxde.Constrained(found["F"] * units, ineq=found.get("G"))

    bounds = (np.array(each, float) for each in (problem.xl, problem.xu))
    front = jaxde.pareto(jaxde.on_host(costs, vectorized=True), *bounds, size=SIZE, max_evals=BUDGET, runs=RUNS)
    return [(f[violation == 0] / units).tolist() for f, violation in zip(front.fun, front.violation, strict=True)]


def peers() -> dict[str, Any]:
    return {name: {it: [front_of(it, name, seed) for seed in SEEDS] for it in METHODS} for name in PROBLEMS}


def main() -> None:
    theirs, rows, ratios, changes = remembered("pareto-pymoo", peers, DATA), [], {}, []
    for name in PROBLEMS:
        fronts = {"jaxde": remembered(f"pareto-{name}", functools.partial(ours, name))}
        problem, volumes = problem_named(name), hypervolumes(fronts | theirs[name])
        ratios[name] = volumes["jaxde"] / max(volumes[it] for it in METHODS)
        cells = (f"{it:.4f}" for it in (*volumes.values(), ratios[name]))
        rows.append((name.partition(":")[0], problem.n_obj, problem.n_ieq_constr, *cells))
        if name in RESCALED:
            pair = hypervolumes(fronts | {"rescaled": remembered(f"pareto-{name}-rescaled", lambda: ours(name, 1e6))})  # noqa: B023
            changes.append(abs(pair["rescaled"] / pair["jaxde"] - 1))
    header = ["Problem", "Objectives", "Constraints", "jaxde", *METHODS, "Over the best"]
    publish("pareto", "fronts", markdown(header, rows))
    each, worst = np.array(list(ratios.values())), min(ratios, key=ratios.__getitem__)
    mean, level = np.exp(np.mean(np.log(each))), each >= 0.995
    text = (
        f"jaxde's hypervolume is {mean:.3f} times the best peer's in the geometric mean. It is at least 0.995 times on "
        f"{level.sum()} of the {len(each)} problems, and least on {worst.partition(':')[0]}, at {each.min():.3f}. "
        f"Multiplying one objective by 10⁶ changes it by at most {max(changes):.2%}."
    )
    publish(MEASUREMENTS, "fronts", text)
    targets = ("Share at 0.995", level.mean(), "≥", 0.8), ("Least", each.min(), "≥", 0.95), ("Mean", mean, "≥", 1)
    print(verdicts(list(targets)))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # some problems divide by 0 on a bound
        main()
