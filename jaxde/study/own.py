"""A study on the user's own problems. Their least values are unknown, so the results are values and not errors."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxde.api.search import Search
from jaxde.checkpoints.user_code import Edit, UserCode
from jaxde.core.checks import one_of
from jaxde.core.method import Method
from jaxde.core.on_host import OnHost
from jaxde.inputs.region import read_region
from jaxde.study.curves import Curves
from jaxde.study.identity import Identity
from jaxde.study.manifest import OWN_PROBLEMS_FORMAT
from jaxde.study.protocol import Protocol

RESULT_NAME = re.compile(r".*_P(\d+)\.txt", re.DOTALL)
_RECORDS = 1000


class OwnProblem(NamedTuple):
    fun: Any
    settings: dict[str, Any]
    """The problem's bounds and marks, as `minimize` takes them."""
    dim: int
    identity: Identity
    code: UserCode


def read_problems(suite: Any, functions: Iterable[Any] | None) -> dict[Any, OwnProblem]:
    if not isinstance(suite, Mapping) or not all(isinstance(name, str) and name for name in suite):
        raise TypeError(f"suite={suite!r}: pass a built-in suite's name, or a dict from names to problems")
    names = suite if functions is None else [one_of("functions", str(name), suite) for name in functions]
    return {name: _read_problem(name, suite[name]) for name in names}


def _read_problem(name: str, problem: Any) -> OwnProblem:
    if (
        not callable(problem)
        or not all(hasattr(problem, side) for side in ("lower", "upper"))
        or callable(problem.lower)
    ):
        raise TypeError(f"the problem {name!r} must be callable, and have its bounds as attributes `lower` and `upper`")
    marks: dict[str, Any] = {mark: getattr(problem, mark, None) for mark in ("integer", "log", "categorical")}
    marks = {mark: None if callable(value) else value for mark, value in marks.items()}
    is_noisy = bool(getattr(problem, "stochastic", False))
    try:
        region = read_region(problem.lower, problem.upper, **marks)
        code = UserCode(fun=problem.fun if isinstance(problem, OnHost) else problem)
        identity = Identity.of(problem, region, is_noisy, code)
    except Exception as error:
        error.add_note(f"In the problem {name!r}")
        raise
    settings = {"lower": problem.lower, "upper": problem.upper, "stochastic": is_noisy, **marks}
    return OwnProblem(problem, settings, region.layout.dim, identity, code)


@dataclasses.dataclass(frozen=True)
class OwnProtocol(Protocol):
    format = OWN_PROBLEMS_FORMAT

    def search(self, problem: OwnProblem, algorithm: str | Method) -> Search:
        budget = self.max_evals or 10_000 * problem.dim
        settings: dict[str, Any] = {"key": self.key, "runs": self.runs, "algorithm": algorithm, "max_evals": budget}
        return Search(problem.fun, is_saved=True, history=self.records(None), **problem.settings, **settings)

    def run(self, search: Search, checkpoint: Path | None = None) -> Curves:
        history = search.run(checkpoint=checkpoint).history
        return Curves.of(np.asarray(history.fun, float).T, np.asarray(history.violation, float).T)

    def records(self, function: Any) -> int:
        return min(self.max_evals or _RECORDS, _RECORDS)

    @property
    def constrained(self) -> None:
        """None, as each of the user's problems may have constraints or not."""

    def number(self, function: Any, manifest: dict[str, Any]) -> int:
        """The number of a problem's file, as its name may not suit one. It takes the first free one for good."""
        named = ((name, RESULT_NAME.fullmatch(about["file"])) for name, about in manifest["functions"].items())
        taken = {name: int(found[1]) for name, found in named if found}
        return taken.get(function) or next(n for n in itertools.count(1) if n not in taken.values())

    def file_name(self, folder: Path, number: int) -> str:
        return f"{folder.name}_P{number}.txt"

    def identity(self, problem: OwnProblem) -> dict[str, Any]:
        return problem.identity.as_json() | {"code": problem.code.as_stored()}

    def recognises(self, stored: dict[str, Any], problem: OwnProblem) -> bool:
        return Identity.read(stored).agrees_with(problem.identity)

    def edit_since(self, stored: dict[str, Any], problem: OwnProblem) -> Edit | None:
        return problem.code.edit_since(stored.get("code", {}))

    def could_give(self, problem: OwnProblem, table: np.ndarray) -> bool:
        """An older record of a host problem says nothing of constraints, but its results show whether it had any."""
        form = problem.identity.form
        if form is None or problem.identity.always_failed or not np.isfinite(table).any():
            return True
        return (table.shape[1] > self.runs) == (form.constraints > 0)


def read_curves(table: np.ndarray, runs: int, is_noisy: bool) -> Curves:
    """A file's curves. An estimate can rise again, so a noisy run is credited only with what it keeps to the end."""
    curves = (
        Curves.of(table, np.zeros_like(table)) if table.shape[1] == runs else Curves.of(table[:, ::2], table[:, 1::2])
    )
    return Curves(*(np.maximum.accumulate(part[::-1])[::-1] for part in curves)) if is_noisy else curves
