"""The competitions' protocol: what is run, and what is recorded."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from jaxde.api.search import Search
from jaxde.checkpoints.user_code import Edit
from jaxde.core.fitness import Fitness
from jaxde.core.method import Method
from jaxde.core.pytree import pytree
from jaxde.engine.record import Record, Recorder, Step
from jaxde.problems.catalogue import SUITES, make_problem
from jaxde.problems.classic_formulas import FORMULAS
from jaxde.problems.data import Folder
from jaxde.study.curves import ZERO_ERROR, Curves
from jaxde.study.manifest import FORMAT
from jaxde_kernels.lanes import select


@pytree
class FirstBest(Recorder):
    """The value and the violation of the first population's best, which the competitions record too."""

    name = "first"

    def start(self, x: Any, worst: Fitness, xp: Any) -> Fitness:
        return worst

    def tell(self, own: Fitness, step: Step) -> Fitness:
        return select(step.before.generations == 0, step.after.best, own)

    def report(self, own: Fitness, record: Record, layout: Any, xp: Any) -> tuple[Any, Any]:
        return own.shown(xp)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Error:
    """A classic function less its minimum."""

    problem: Any

    def __call__(self, x: Any, *key: Any) -> Any:
        return self.problem(x, *key) - self.problem.minimum


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The settings that all of a study's results share."""

    suite: str
    dim: int | None
    runs: int
    max_evals: int | None
    key: int
    instance: int | None
    dtype: str
    format: ClassVar[int] = FORMAT

    @classmethod
    def read(cls, manifest: dict[str, Any]) -> "Protocol":
        return cls(**{field.name: manifest["protocol"][field.name] for field in dataclasses.fields(cls)})

    def _fixed_dim(self, k: int) -> int | None:
        """The dimension of a classic function that exists in only one, and otherwise None."""
        minimiser = FORMULAS[k - 1].minimiser if self.suite == "classic" and k <= len(FORMULAS) else None
        return len(minimiser) if isinstance(minimiser, tuple) else None

    def _budget_and_history(self, dim: int) -> tuple[int, int]:
        budget = self.max_evals or SUITES[self.suite].evaluations_per_variable * dim
        return budget, max(budget // (10 * dim), 1)

    def records(self, function: Any) -> int:
        """The rows of a function's file."""
        assert self.dim is not None
        return 1 + self._budget_and_history(self._fixed_dim(function) or self.dim)[1]

    @property
    def constrained(self) -> bool | None:
        return SUITES[self.suite].constrained

    def problem(self, k: int, data_dir: Folder | None) -> Any:
        return make_problem(self.suite, k, None if self._fixed_dim(k) else self.dim, data_dir, self.instance)

    def search(self, problem: Any, algorithm: str | Method) -> Search:
        budget, history = self._budget_and_history(len(problem.lower))
        return Search(
            _Error(problem) if hasattr(problem, "minimum") else problem,
            problem.lower,
            problem.upper,
            is_saved=True,
            key=self.key,
            runs=self.runs,
            algorithm=algorithm,
            max_evals=budget,
            target=None if self.constrained else ZERO_ERROR * (1 - 2**-20),
            history=history,
            has_keys=problem.stochastic,
            recorders=(lambda _: FirstBest(),),
        )

    def run(self, search: Search, checkpoint: Path | None = None) -> Curves:
        """The best so far after the first population, and after every 10·D evaluations."""
        suite, result = SUITES[self.suite], search.run(checkpoint=checkpoint)
        later = result.history.fun, result.history.violation
        f, violation = (np.column_stack(pair).T.astype(float) for pair in zip(result.first, later, strict=True))
        # A first population of more than 10·D ends after the first counts. Entrants evaluate all of it before they
        # record any, so those records repeat it here too.
        beaten = (violation > violation[0]) | ((violation == violation[0]) & (f > f[0]))
        f, violation = np.where(beaten, f[0], f), np.where(beaten, violation[0], violation)
        return Curves.of(f, violation if suite.constrained else None)

    def number(self, function: Any, manifest: dict[str, Any]) -> int:
        return int(function)

    def file_name(self, folder: Path, number: int) -> str:
        return f"{folder.name}_D{self.dim}_F{number}.txt"

    def identity(self, problem: Any) -> dict[str, Any]:
        """A digest of the problem's data, in float32 so that the last bits of a generated rotation do not count."""
        leaves = (np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(problem))
        return {"data": hashlib.sha256(b"".join(leaves)).hexdigest()[:16]}

    def recognises(self, stored: dict[str, Any], problem: Any) -> bool:
        return bool(stored["data"] == self.identity(problem)["data"])

    def edit_since(self, stored: dict[str, Any], problem: Any) -> Edit | None:
        """A built-in problem has none of the user's code."""
        return None

    def could_give(self, problem: Any, table: np.ndarray) -> bool:
        """Whether whole results can be of `problem`. In a built-in suite, `recognises` has settled that."""
        return True
