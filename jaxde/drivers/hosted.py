"""The stepped driver for an `on_host` function."""

import numpy as np

from jaxde.core.value import Form
from jaxde.drivers.cohort import Answer, Cohort
from jaxde.drivers.driver import Replan, Usage
from jaxde.drivers.placement import Placement
from jaxde.drivers.stepped import Query, SteppedDriver
from jaxde.objective.host.simulator import Evaluated, Simulator
from jaxde.recipes.plan import Plan
from jaxde.stages.stage import Proposal

_GROWTH_OF_FIRST_BATCHES = 2


class HostDriver(SteppedDriver):
    """Steps all runs as one cohort, so that the workers get all their points together."""

    is_interruptible = True

    def __init__(
        self, cohort: Cohort, plan: Plan, where: Placement, simulator: Simulator, form: Form, is_timed: bool
    ) -> None:
        super().__init__(cohort, plan, where, Usage())
        self._simulator, self._form, self._is_timed, self.shows_best = simulator, form, is_timed, simulator.has_aux
        self._batch: Evaluated | None = None
        # Until the function has been timed, a whole batch might take longer than there is.
        self._most_live = plan.job.batch or (1 if is_timed else plan.lanes)

    def prepare(self, restarts: bool = False) -> None:
        super().prepare(restarts)
        if self._is_timed:
            self._simulator.workers.await_ready()

    def no_answer(self) -> Answer:
        job, lanes = self.plan.job, self.plan.lanes
        is_exhausted = self._zeros(dtype=bool) if self._simulator.lattices else None
        rows, x = self._zeros(lanes, job.form.width, dtype=job.value_type), self._zeros(lanes, job.dim, dtype=job.dtype)
        return Answer(rows, None, x, self._zeros(dtype=np.int32), is_exhausted)

    def answer(self, proposal: Proposal) -> Answer | None:
        simulator = self._simulator
        x, live = np.array(proposal.x), np.asarray(proposal.live)
        if simulator.backlog is None:
            keys = None if proposal.keys is None else np.array(proposal.keys)
            simulator.take_on(x, np.minimum(live, self._most_live), keys)
            self._most_live = min(_GROWTH_OF_FIRST_BATCHES * self._most_live, self.plan.lanes)
        if simulator.form is not None and simulator.form != self._form:
            raise Replan(form=simulator.form)
        self._batch = batch = simulator.hand_over(live)
        rows, told = np.zeros_like(self._no_answer.rows), np.zeros(len(x), np.int32)
        if batch is not None:
            with np.errstate(over="ignore"):
                x[batch.run, batch.lane], rows[batch.run, batch.lane] = batch.points, batch.rows[:, : rows.shape[2]]
            told += np.bincount(batch.run, minlength=len(x))
        is_exhausted = simulator.exhausted()
        return None if batch is None and not live.any() else Answer(rows, None, x, told, is_exhausted)  # type: ignore[arg-type]

    def was_told(self, query: Query) -> None:
        if self._batch is not None and query.best_x is not None:
            self._simulator.remember(self._batch, np.asarray(query.best_x))
