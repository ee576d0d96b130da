"""Minimise a built-in problem, or a function from a file."""

import argparse
import contextlib
import dataclasses
import sys
import time
from typing import Any

import numpy as np

from jaxde.api.minimize import minimize
from jaxde.cli import arguments, summary, user_code
from jaxde.core.checks import whole_number
from jaxde.core.on_host import OnHost, on_host
from jaxde.core.result import Interrupted
from jaxde.problems.catalogue import make_problem
from jaxde.recipes.plan import named


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", help="SUITE:NUMBER, such as cec2017:5, or FILE.py:FUNCTION")
    for bound in ("lower", "upper"):
        parser.add_argument(
            f"--{bound}",
            type=arguments.numbers,
            nargs="+",
            help=f"the {bound} bounds, or one for all (default: the problem's or the file's own `{bound}`)",
        )
    arguments.add_data_arguments(parser)
    parser.add_argument("--algorithm", default="auto", help="a name, or FILE.py:NAME for your own (default: auto)")
    parser.add_argument("--population", type=int, help="a named method's first population")
    parser.add_argument("--runs", type=arguments.number, default=1, help="independent runs (default: 1)")
    arguments.add_search_arguments(parser)
    parser.add_argument("--target", type=float, help="stop a run at this value")
    parser.add_argument("--patience", type=arguments.number, help="stop after this many idle evaluations")
    parser.add_argument("--atol", type=float, help="stop once it has converged to within this")
    parser.add_argument("--rtol", type=float, help="the same, as a share of the value")
    for name, meaning in (("integer", "whole numbers"), ("categorical", "labels with no order")):
        help_text = f"the variables, from 0, that are {meaning} (default: the file's `{name}`)"
        parser.add_argument(f"--{name}", type=int, nargs="+", metavar="I", help=help_text)
    parser.add_argument("--log", type=int, nargs="*", metavar="I", help="search these, or all, by their logarithms")
    parser.add_argument(
        "--max-time", type=float, metavar="SECONDS", help="plan to end after this long, compiling aside"
    )
    parser.add_argument("--batch-size", type=int, help="each run evaluates this many points at a time")
    parser.add_argument("--workers", type=int, help="call the function on the host, in this many processes")
    parser.add_argument("--chunk-size", type=int, help="evaluate at most this many points at once")
    parser.add_argument("--refine", action="store_true", help="use the function's derivatives too")
    parser.add_argument("--checkpoint", help="a file to save to and resume from")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")


def execute(options: argparse.Namespace) -> int:
    arguments.set_precision(options)
    interrupted = False
    # What the user's code prints must not get into the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
        fun, owners = _load_problem(options)
        lower, upper = _read_bounds(options, owners)
        began = time.perf_counter()
        try:
            result = minimize(
                _with_workers(fun, options.workers),
                lower,
                upper,
                key=options.key,
                runs=options.runs,
                algorithm=_read_algorithm(options),
                max_evals=options.max_evals,
                target=options.target,
                patience=options.patience,
                atol=options.atol,
                rtol=options.rtol,
                integer=_read_marks("integer", options, owners, lower, upper),
                categorical=_read_marks("categorical", options, owners, lower, upper),
                stochastic=any(getattr(owner, "stochastic", False) for owner in owners),
                log=None if options.log is None else not options.log or _marks("--log", options.log, lower, upper),
                max_time=options.max_time,
                batch_size=options.batch_size,
                refine=options.refine,
                checkpoint=options.checkpoint,
                chunk_size=options.chunk_size,
                progress=not options.quiet,
            )
        except Interrupted as stop:
            result, interrupted = stop.result, True
    job = summary.Job(
        getattr(fun, "name", options.problem), options.algorithm, options.key, time.perf_counter() - began
    )
    print(summary.as_json(job, result) if options.json else summary.as_text(job, result))
    return 130 if interrupted else 0 if np.any(result.success) else 1


def _load_problem(options: argparse.Namespace) -> tuple[Any, list[Any]]:
    """The objective, and the objects that may know its bounds."""
    if user_code.names_a_file(options.problem):
        if options.data_dir is not None or options.instance is not None:
            raise ValueError("--data-dir and --instance are for the CEC suites: leave them out")
        fun, module = user_code.load(options.problem)
        return fun, [fun, module]
    suite, _, label = options.problem.partition(":")
    number = label.lstrip("FfCc")
    if not number.isdecimal():
        raise ValueError(f"{options.problem!r} is not a problem: write one like cec2017:5, or FILE.py:FUNCTION")
    problem = make_problem(suite, int(number), options.dim, options.data_dir, options.instance)
    return problem, [problem]


def _read_bounds(options: argparse.Namespace, owners: list[Any]) -> list[Any]:
    bounds = []
    for name in ("lower", "upper"):
        if getattr(options, name) is not None:
            values = [value for group in getattr(options, name) for value in group]
            bounds.append(values if len(values) > 1 else values[0])
        elif known := [getattr(owner, name) for owner in owners if hasattr(owner, name)]:
            bounds.append(known[0])
        else:
            raise ValueError(f"{options.problem} has no {name} bounds: pass --{name}, or define `{name}` there")
    if all(isinstance(bound, int | float) for bound in bounds):
        own_dim = [np.size(owner.lower) for owner in owners if np.ndim(getattr(owner, "lower", 0))]
        if options.dim is None and not own_dim:
            raise ValueError("single bounds do not tell how many variables there are: pass --dim")
        bounds[0] = [bounds[0]] * (own_dim[0] if options.dim is None else whole_number("--dim", options.dim))
    elif options.dim is not None and (count := max(map(summary.count_numbers, bounds))) != options.dim:
        raise ValueError(f"--dim is {options.dim} but the bounds have {count} entries: make them agree")
    return bounds


def _read_marks(name: str, options: argparse.Namespace, owners: list[Any], lower: Any, upper: Any) -> Any:
    if getattr(options, name) is None:
        return next((getattr(owner, name) for owner in owners if hasattr(owner, name)), None)
    return _marks(f"--{name}", getattr(options, name), lower, upper)


def _marks(flag: str, numbers: list[int], lower: Any, upper: Any) -> np.ndarray:
    dim = max(summary.count_numbers(lower), summary.count_numbers(upper))
    return np.isin(range(dim), [whole_number(flag, i, least=0, most=dim - 1) for i in numbers])


def _with_workers(fun: Any, workers: int | None) -> Any:
    if workers is None:
        return fun
    marked = fun if isinstance(fun, OnHost) else on_host(fun)
    return dataclasses.replace(marked, workers=whole_number("workers", workers))


def _read_algorithm(options: argparse.Namespace) -> Any:
    method = arguments.algorithm(options.algorithm)
    if options.population is None:
        return method
    if method == "auto":
        raise ValueError("--population needs a named method, as auto chooses its own: pass --algorithm")
    return dataclasses.replace(named(method), population=options.population)
