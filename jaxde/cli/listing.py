"""Show the algorithms and the problems."""

import argparse

from jaxde.algorithms import ALGORITHMS
from jaxde.problems import classic_formulas, formulas
from jaxde.problems.catalogue import SUITES


def configure(parser: argparse.ArgumentParser) -> None:
    pass


def execute(options: argparse.Namespace) -> int:
    algorithms = {"auto": "Chooses from the dimension, the budget and the constraints."}
    algorithms |= {name: str(make.__doc__).splitlines()[0] for name, make in ALGORITHMS.items()}
    problems = {f"cec2017:{k}": formulas.summary(k) for k in range(1, 31)}
    problems |= {f"cec2017-constrained:{k}": f"CEC 2017 C{k}" for k in SUITES["cec2017-constrained"].functions}
    for suite in ("classic", "classic-shifted"):
        problems |= {f"{suite}:{k}": classic_formulas.FORMULAS[k - 1].name for k in SUITES[suite].functions}
    for title, rows in (("Algorithms", algorithms), ("\nProblems", problems)):
        width = max(map(len, rows))
        print(title, *(f"  {name:<{width}}  {summary}" for name, summary in rows.items()), sep="\n")
    return 0
