"""Each method that minionpy also has, beside minionpy's."""

from functools import partial

import jax
import numpy as np

import jaxde
from bench.papers.significance import holm_rejects, listed, p_worse, rounded
from bench.speed.peers import MINION_METHODS, minion_options, minion_run
from bench.studies import final_values, remembered
from bench.tables import markdown, publish

FUNCTIONS, DIM, RUNS = (1, 4, 5, 7, 10, 12, 15, 22), 10, 25


class PlainMeanJADE(jaxde.ALGORITHMS["jade"]):
    """minionpy's JADE takes the arithmetic mean of F, where the published one takes the Lehmer mean."""

    def learn_rates(self, memory, tally):
        return 0.9 * memory.scale + 0.1 * tally.mean("scale", 0.5), super().learn_rates(memory, tally)[1]


def theirs(name: str) -> list[list[float]]:
    run = partial(minion_run, MINION_METHODS[name], dim=DIM, **minion_options(name, DIM))
    return [[run(k, seed).fun - 100 * k for seed in range(1, RUNS + 1)] for k in FUNCTIONS]


def ours(method: object) -> list[list[float]]:
    return final_values([jaxde.problems.cec2017(k, DIM) for k in FUNCTIONS], algorithm=method, runs=RUNS, target=1e-9)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    entrants = [(name, name, name) for name in MINION_METHODS]
    entrants.insert(2, ("jade, plain mean", PlainMeanJADE(), "jade"))
    for name, method, peer in entrants:
        sides = (
            remembered(f"minion-ours-{name}", partial(ours, method)),
            remembered(f"minion-theirs-{peer}", partial(theirs, peer)),
        )
        pairs = dict(zip(FUNCTIONS, zip(*sides, strict=True), strict=True))
        worse = holm_rejects({k: p_worse(*pair) for k, pair in pairs.items()})
        means = [" / ".join(f"{np.mean(rounded(errors)):.3g}" for errors in pair) for pair in pairs.values()]
        rows.append([f"`{name}`", listed("F", worse), *means])
        print(rows[-1], flush=True)
    publish("papers", "minion-verdict", markdown(["", "Significantly worse on"], [row[:2] for row in rows]))
    publish("papers", "minion", markdown(["", *(f"F{k}" for k in FUNCTIONS)], [[row[0], *row[2:]] for row in rows]))


if __name__ == "__main__":
    main()
