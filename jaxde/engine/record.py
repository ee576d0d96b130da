"""What is kept of a run: its best point and its counts, and a part for each recorder."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core import memory
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import pytree, static
from jaxde.core.result import Status
from jaxde.core.value import Value
from jaxde.stages.spec import Job


class Record(NamedTuple):
    """All that a result is made from. On the host, its arrays are NumPy's, and are stacked for the runs."""

    x: Array
    best: Fitness
    nfev: Array
    generations: Array
    """The generations completed, counting the first population."""
    improved_at: Array
    status: Array
    last_gain: Fitness | None
    """Under a tolerance, the best fitness at the last gain that counted. Smaller gains add up against it."""
    parts: dict[str, Any]
    """The state of each recorder, by its name."""

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    def stopped(self, reason: Array) -> "Record":
        """End the run, if it is still running and `reason` is not `RUNNING`."""
        status = jnp.where(self.best.failed, jnp.int32(Status.ALL_FAILED), reason)
        return self._replace(status=jnp.where((reason != Status.RUNNING.value) & self.running, status, self.status))

    def or_best(self, is_filled: Any, rows: Array, layout: Layout, xp: Any) -> Any:
        """Turn rows into points, with the best point in each row that was never filled."""
        return layout.unflatten(xp.where(is_filled[..., None], rows, self.x[..., None, :]))


class Step(NamedTuple):
    """One batch, as recorders see it. Its first `live` points have counted as `cost` evaluations each."""

    before: Record
    after: Record
    x: Array
    values: Value
    fitness: Fitness
    live: Array
    cost: Array | int
    findings: dict[str, Any]
    """What the stage reports after the batch."""
    seen: Callable[[Array], Array]
    """Gives the stage's points in the user's units."""


class Extent(NamedTuple):
    """The size of a call, which recorders are made for."""

    job: Job
    budget: int
    lanes: int
    runs: int
    is_sliced: bool
    """Whether the host looks at the records from time to time, as it cannot inside a caller's program."""

    def require(self, numbers: float, purpose: str, remedy: str = "") -> None:
        """Refuse a job whose results would not fit on the host, with this many more numbers for each run."""
        # As measured, a result is copied six times on its way out.
        size = 6 * self.runs * (self.job.dim + 8 + numbers) * self.job.value_type.itemsize
        remedies = ["lower runs"] * (self.runs > 1) + [remedy] * bool(remedy)
        memory.require(size, f"the {purpose} of runs={self.runs:,}", " or ".join(remedies))


class Recorder(abc.ABC):
    """Keeps one thing about a run, and makes one field of the result from it. It is a pytree.

    A batch with no live point must leave its state as it is. `xp` is NumPy on the host, and `jax.numpy` elsewhere.
    """

    name: ClassVar[str]
    """The name of its field, and of its part of the record."""

    @abc.abstractmethod
    def start(self, x: Array, worst: Fitness, xp: Any) -> Any:
        """Make its state before any evaluation, from examples of a point and a fitness."""

    @abc.abstractmethod
    def tell(self, own: Any, step: Step) -> Any: ...

    def revised(self, step: Step) -> Step:
        """The step as this recorder and the later ones are to see it, for one that overrules the best sample."""
        return step

    def extended(self, own: Any, records: Record, old_budget: int) -> Any:
        """Adapt its stacked states, on the host, to runs that go on under another budget."""
        return own

    def report(self, own: Any, record: Record, layout: Layout, xp: Any) -> Any:
        """Make its field, from one record or from stacked ones."""
        return own


@pytree
class Absent(Recorder):
    """Stands for a recorder that was not asked for, whose field is None."""

    name: str = static()  # type: ignore[misc]

    def start(self, x: Array, worst: Fitness, xp: Any) -> None:
        return None

    def tell(self, own: None, step: Step) -> None:
        return None
