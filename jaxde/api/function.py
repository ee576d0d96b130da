"""What `minimize` needs of the user's function, whichever kind it is."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jaxde.api.settings import Settings, Source, usual_budget
from jaxde.checkpoints.checkpoint import Forecast
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.checks import LONGEST_RUN, check_args, optional_count
from jaxde.core.pytree import PyTree
from jaxde.core.value import Value
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Driver
from jaxde.drivers.placement import Placement
from jaxde.engine.engine import Engine
from jaxde.engine.record import Record
from jaxde.objective.values import Reader, read_value
from jaxde.recipes.plan import Plan
from jaxde.stages.spec import Job


@dataclasses.dataclass(kw_only=True)
class Function(Source):
    """The function, with the keywords of `minimize` that say how to call it. It is readied by its first `job`."""

    fun: Any
    args: Sequence[Any] = ()
    key: Any = 0
    chunk_size: int | None = None
    devices: Sequence[Any] | None = None
    has_aux: bool = False
    read: Reader = read_value
    seconds: float | None = None
    """The time limit of the whole call."""
    forecast: Forecast = Forecast()

    def __post_init__(self) -> None:
        check_args(self.args)
        self.runs, self.chunk_size = optional_count("runs", self.runs), optional_count("chunk_size", self.chunk_size)
        self.device: Any = None
        self.where: Placement

    @property
    def is_timed(self) -> bool:
        return self.seconds is not None

    def _job_for(self, settings: Settings, like: Value, **more: Any) -> Job:
        """The job of the evaluations that are expected. Under a time limit alone, a search may run on beyond them."""
        most = usual_budget(settings.region) if settings.budget == LONGEST_RUN else settings.budget
        expected = min(self.forecast.budget or most, most)
        seconds_each = (self.seconds or math.inf) / (expected * (self.runs or 1))
        return settings.job(like, expected, seconds_each=seconds_each, **more)

    def own_settings(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which jaxde does its own work for this function."""
        return contextlib.nullcontext()

    def running(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which the function can be called."""
        return contextlib.nullcontext()

    def measured_width(self, plan: Plan, seconds: float) -> tuple[int | None, float]:
        """A batch size that suits a call of so many seconds, and the seconds that it took to measure that."""
        return None, 0.0

    @abc.abstractmethod
    def driver(self, cohort: Cohort, plan: Plan) -> Driver: ...

    @abc.abstractmethod
    def fingerprint(self, engine: Engine, code: UserCode) -> tuple[Any, list[Any]]:
        """What a checkpoint checks its values by, and the numbers by which the first formats knew `args`."""

    @abc.abstractmethod
    def handed_over(self, result: PyTree) -> Any:
        """The result in the arrays that users of this kind of function expect."""

    @abc.abstractmethod
    def aux(self, records: Record) -> PyTree:
        """The `aux` at the runs' best points."""
