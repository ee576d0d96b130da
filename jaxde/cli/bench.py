"""Run algorithms on a suite under the competition's protocol. Run it again to resume."""

import argparse
from typing import Any

from jaxde.cli import arguments, user_code
from jaxde.problems.catalogue import SUITES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("algorithms", nargs="+", metavar="ALGORITHM", help="a name, or FILE.py:NAME for your own")
    parser.add_argument("--out", default="results", help="where each gets a folder (default: results)")
    parser.add_argument(
        "--suite",
        default="cec2017",
        help=f"{', '.join(SUITES)}, or FILE.py:NAME for a dict of problems (default: cec2017)",
    )
    parser.add_argument(
        "--functions", type=arguments.functions, help="such as 1,3-10, or names (default: the whole suite)"
    )
    arguments.add_data_arguments(parser)
    parser.add_argument("--runs", type=arguments.number, default=25, help="for each function (default: 25)")
    arguments.add_search_arguments(parser)
    parser.add_argument("--no-complexity", action="store_true", help="do not time T1 and T2")


def execute(options: argparse.Namespace) -> int:
    from jaxde.study import bench

    arguments.set_precision(options)
    algorithms: dict[str, Any] = {}
    for text in options.algorithms:
        name = text.rpartition(":")[2]
        if name in algorithms:
            raise ValueError(f"two algorithms are called {name}: each needs a folder of its own")
        algorithms[name] = arguments.algorithm(text)
    suite = options.suite
    if user_code.names_a_file(suite):
        if options.dim is not None:
            raise ValueError("--dim is for the built-in suites: your own problems have their bounds")
        found = user_code.load(suite)[0]
        suite = found() if callable(found) and not hasattr(found, "lower") else found
    folders = bench(
        algorithms,
        options.out,
        suite=suite,
        dim=30 if options.dim is None else options.dim,
        functions=options.functions,
        runs=options.runs,
        max_evals=options.max_evals,
        key=options.key,
        data_dir=options.data_dir,
        instance=options.instance,
        complexity=not options.no_complexity,
        progress=not options.quiet,
    )
    print(*folders, sep="\n")
    return 0
