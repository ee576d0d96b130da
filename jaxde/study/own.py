"""A study on the user's own problems. Their least values are unknown, so the results are values and not errors."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.algorithm import Method
from jaxde.core.checks import one_of
from jaxde.core.on_host import OnHost
from jaxde.many_runs.hosted.simulator import Simulator
from jaxde.many_runs.hosted.workers import hired
from jaxde.many_runs.minimize import search_for
from jaxde.many_runs.recognition import digest
from jaxde.many_runs.request import Request
from jaxde.many_runs.search import Search
from jaxde.study.curves import Curves
from jaxde.study.files import File
from jaxde.study.folder import OWN_PROBLEMS_FORMAT
from jaxde.study.protocol import Protocol
from jaxde.user_problem.objective import Objective
from jaxde.user_problem.region import Region, read_region

SUITE = "own"
_RECORDS, _PROBES, _AGREEMENT = 1000, 2, 1e-5


class Identity(NamedTuple):
    """What a folder keeps of a problem, to know it again."""

    bounds: str
    noisy: bool
    probe: list[float]
    """The value and the constraints at a few fixed points."""

    @staticmethod
    def read(about: dict[str, Any]) -> "Identity":
        return Identity(str(about["bounds"]), bool(about["noisy"]), list(map(float, about["probe"])))

    def agrees_with(self, other: "Identity") -> bool:
        is_alike = (self.bounds, self.noisy, len(self.probe)) == (other.bounds, other.noisy, len(other.probe))
        return is_alike and np.allclose(self.probe, other.probe, _AGREEMENT, 0)


class OwnProblem(NamedTuple):
    request: Request
    dim: int
    identity: Identity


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
    marks: dict[str, Any] = {mark: getattr(problem, mark, None) for mark in ("integer", "log")}
    marks = {mark: None if callable(value) else value for mark, value in marks.items()}
    is_noisy = bool(getattr(problem, "stochastic", False))
    try:
        region = read_region(problem.lower, problem.upper, **marks)
        probe = np.nan_to_num(_probe(problem, region, is_noisy), nan=1e300, posinf=1e300, neginf=1e300)
    except Exception as error:
        error.add_note(f"In the problem {name!r}")
        raise
    bounds = digest([np.array(jax.tree.leaves(region.nearest), np.float32), region.space.integer, region.space.log])
    request = Request(problem, problem.lower, problem.upper, stochastic=is_noisy, **marks)
    return OwnProblem(request, region.layout.dim, Identity(bounds, is_noisy, probe.ravel().tolist()))


def _probe(problem: Any, region: Region, is_noisy: bool) -> np.ndarray:
    space, layout = region.space, region.layout
    shares = np.random.RandomState(0).uniform(size=(_PROBES, layout.dim)).astype(layout.dtype)
    points = space.seen(space.searched.clip(space.searched.at(shares)), region.x0)  # type: ignore[arg-type]
    if not isinstance(problem, OnHost):
        objective = Objective.of(problem, (), region, (), stochastic=is_noisy)
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _PROBES) if is_noisy else None
        return np.asarray(objective.on_batch(layout.unflatten(points), keys).plain().parts, float)
    if is_noisy:  # it need not draw its noise from the key
        return np.zeros(0)
    alone = dataclasses.replace(problem, workers=1)
    simulator = Simulator(alone, layout, None, has_aux=False)
    with hired(alone, ()) as simulator.workers:
        return simulator.evaluate(np.array(points), None)[0][:, :1]


@dataclasses.dataclass(frozen=True)
class OwnProtocol(Protocol):
    format = OWN_PROBLEMS_FORMAT

    def search(self, problem: OwnProblem, algorithm: str | Method) -> Search:
        budget = self.max_evals or 10_000 * problem.dim
        settings: dict[str, Any] = {"key": self.key, "runs": self.runs, "algorithm": algorithm, "max_evals": budget}
        return search_for(dataclasses.replace(problem.request, history=min(budget, _RECORDS), **settings))

    def run(self, search: Search, checkpoint: Path | None = None) -> Curves:
        history = search.run(checkpoint=checkpoint).history
        return Curves.of(np.asarray(history.fun, float).T, np.asarray(history.violation, float).T)

    def number(self, function: Any, manifest: dict[str, Any]) -> int:
        """A name may not suit a file, so the problems are numbered as they come."""
        return [*manifest["functions"], function].index(function) + 1

    def file_name(self, folder: Path, number: int) -> str:
        return f"{folder.name}_P{number}.txt"

    def identity(self, problem: OwnProblem) -> dict[str, Any]:
        return problem.identity._asdict()

    def recognises(self, stored: dict[str, Any], problem: OwnProblem) -> bool:
        return Identity.read(stored).agrees_with(problem.identity)


def read_curves(file: File, table: np.ndarray, runs: int, is_noisy: bool) -> Curves:
    """An estimate can rise again, so a noisy run is credited only with what it keeps to the end."""
    if table.shape[1] not in (runs, 2 * runs):
        raise ValueError(f"{file} has {table.shape[1]} columns, which does not fit its study's {runs} runs: restore it")
    curves = (
        Curves.of(table, np.zeros_like(table)) if table.shape[1] == runs else Curves.of(table[:, ::2], table[:, 1::2])
    )
    return Curves(*(np.maximum.accumulate(part[::-1])[::-1] for part in curves)) if is_noisy else curves
