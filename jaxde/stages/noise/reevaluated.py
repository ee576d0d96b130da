"""A search under noise, whose answers come from audits and not from its luckiest sample."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.noise.audit import ENTRANTS, Audit
from jaxde.stages.noise.margins import Margins, outdated
from jaxde.stages.noise.schedule import TELLING_SAMPLES, AuditSchedule
from jaxde.stages.rules import Deadline, Patience, Target
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import proposed_if, told_if
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.lanes import select, when
from jaxde_kernels.limits import finite, largest
from jaxde_kernels.masked import take


class Verdict(NamedTuple):
    """The answer so far, which the engine records in the place of the best sample."""

    x: Array
    fitness: Fitness
    stderr: Array
    improved_at: Array
    has_reached_target: Array


@pytree
class AuditedTarget(Target):
    """The target under noise, which a lucky sample cannot reach."""

    def is_met(self, own: None, context: StepContext) -> Array:
        return jnp.asarray(context.recorded["verdict"].has_reached_target)


class BestSample(NamedTuple):
    """The best sample, which is what the search knows as its best."""

    best: Fitness
    best_x: Array
    improved_at: Array


class ReevaluatedState(NamedTuple):
    luckiest: BestSample
    spent: Array
    """The evaluations spent on audits. The search's clock stands still for them."""
    due_at: Array
    audit: Audit
    is_last: Array
    verdict: Verdict
    noise: Array
    """The deviation of the samples behind the verdict. Infinite until an audit of this search has given one."""
    margins: Margins | None

    @property
    def is_inherited(self) -> Array:
        """Whether the verdict is the estimate that the run had when it began anew."""
        return (self.noise == jnp.inf) & (self.verdict.stderr < jnp.inf)

    @property
    def is_piloting(self) -> Array:
        """Whether the latest audit has no race, and serves only to measure the noise of the constraints."""
        return (self.audit.heats == 0) & ~self.is_last


@pytree
class Reevaluated(StageWrapper):
    """Pauses its stage now and then for an audit, which chooses a point and estimates its value."""

    schedule: AuditSchedule
    patience: int
    most_heats: int = static()
    target: Array | None = None

    @staticmethod
    def of(stage: Stage[Any], job: Job) -> "Reevaluated":
        longest = AuditSchedule.of(dataclasses.replace(job.at_capacity, patience=None))
        return Reevaluated(
            stage, AuditSchedule.of(job), job.patience or LARGEST_COUNT, max(longest.heats, longest.last_heats)
        )

    def _inside(self, own: ReevaluatedState, context: StepContext) -> StepContext:
        spent, end = context.spent - own.spent, context.end - self.schedule.reserve
        is_active = context.is_active & ~own.audit.is_on & ~own.is_last & (spent < end)
        noise = jnp.where(own.is_inherited, own.audit.estimate.deviation, own.noise)
        return dataclasses.replace(
            context, spent=spent, end=end, is_active=is_active, recorded={"noise": noise}, **own.luckiest._asdict()
        )

    def _audit(self, context: StepContext, entrants: list[Array], heats: Array, length: Array) -> Audit:
        return Audit.of(context, jnp.stack(entrants), heats, length, self.most_heats)

    def own_at_start(self, own: Any, context: StepContext) -> ReevaluatedState:
        zero, no, unknown = jnp.int32(0), jnp.array(False), context.spec.worst().f
        audit = self._audit(context, [context.best_x] * ENTRANTS, zero, zero)
        verdict = Verdict(context.best_x, context.best, context.recorded.get("stderr", unknown), context.spent, no)
        luckiest = BestSample(context.best, context.best_x, context.improved_at)
        margins = Margins.none(context.spec) if context.spec.constraints else None
        return ReevaluatedState(
            luckiest, zero, context.spent + self.schedule.period // 3, audit, no, verdict, unknown, margins
        )

    def init(self, context: StepContext) -> WrapperState:
        own = self.own_at_start(None, context)
        return WrapperState(self.stage.init(self._inside(own, context)), own)

    def begin(self, state: WrapperState, context: StepContext, start: Centre) -> WrapperState:
        own = self.own_at_start(None, context)
        inside = self._inside(own, context)
        inner = self.stage.begin(state.inner, inside, start)
        if own.margins:
            length = jnp.where(inside.is_active, jnp.int32(self.schedule.pilot), 0)
            own = own._replace(audit=own.audit._replace(length=length))
        return self._audited_if_due(WrapperState(inner, own), context)

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        own, inside = state.own, self._inside(state.own, context)
        asked = proposed_if(
            ~own.audit.is_on, lambda: self.stage.ask(state.inner, inside), own.audit.ask(context), inside
        )
        return select(own.audit.is_on, asked, own.margins.unshared(asked, inside)) if own.margins else asked

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        own, is_audit = state.own, state.own.audit.is_on & (told.live > 0)
        searched = told_if(~is_audit, told, told.notes)
        if own.margins:
            own = own._replace(margins=own.margins.balanced(searched))
            searched = own.margins.tightened(searched)
        own = when(
            is_audit, lambda: self._audit_told(own, context, told), self._search_told(own, context, searched, told)
        )
        state = WrapperState(self.stage.tell(state.inner, self._inside(own, context), searched), own)
        state = self._with_new_margins(state, context, is_audit & ~own.audit.is_on) if own.margins else state
        return self._audited_if_due(state, context)

    def _search_told(
        self, own: ReevaluatedState, context: StepContext, searched: EvaluatedBatch, told: EvaluatedBatch
    ) -> ReevaluatedState:
        """The search sees the batch with its margins, and the verdict reports it as it was `told`."""
        lane = searched.best_lane
        is_luckier = (searched.live > 0) & searched.fitness.at(lane).beats(own.luckiest.best)
        luckiest = BestSample(searched.fitness.at(lane), take(told.points, lane), context.spent - own.spent)
        own = own._replace(luckiest=select(is_luckier, luckiest, own.luckiest))
        return _with_stopgap(own, context, told, lane, is_luckier)

    def _audit_told(self, own: ReevaluatedState, context: StepContext, told: EvaluatedBatch) -> ReevaluatedState:
        audit = own.audit.tell(context, told)
        own = own._replace(audit=audit, spent=own.spent + told.live)
        own = when(audit.told == ENTRANTS * audit.heats, lambda: self._after_race(own, context), own)
        estimate = audit.estimate
        has_reached = self._is_promising(audit) & (self.target is None or estimate.fitness.reaches(self.target))
        verdict = Verdict(audit.winner, estimate.fitness, estimate.stderr, own.verdict.improved_at, has_reached)
        counts = ~audit.is_on & ~own.is_piloting & (estimate.size >= self._fewest_samples(own, context))
        own = select(counts, own._replace(verdict=verdict, noise=estimate.deviation), own)
        return _with_stopgap(own, context, told, told.best_lane, own.is_piloting) if own.margins else own

    def _fewest_samples(self, own: ReevaluatedState, context: StepContext) -> Array:
        """The samples that an estimate needs to replace the verdict: about as many as an inherited one has.

        The race's samples tell how many those are. To compare the two estimates instead would favour the luckier.
        """
        most = jnp.minimum(self.schedule.last_samples, AuditSchedule.last_samples_after(context.spent))
        equal = finite((own.audit.incumbents_deviation / own.verdict.stderr) ** 2, nan=jnp.inf)
        fewest = jnp.minimum(jnp.maximum(equal, TELLING_SAMPLES), most).astype(jnp.int32)
        return jnp.where(own.is_inherited, jnp.maximum(fewest, 2), 1)

    def _with_new_margins(self, state: WrapperState, context: StepContext, where: Array) -> WrapperState:
        """Renew the margins from the audit that has just ended."""
        own, read, best = state.own, state.own.audit.constraints, state.own.luckiest.best

        def renewed() -> tuple[Margins, Array]:
            margins = own.margins.measured(read.winner, read.centre, self.schedule.last)
            return margins.steered(read.centre, has_room=best.violation == 0).applied()

        margins, is_tighter = when(where, renewed, (own.margins, jnp.array(False)))
        # Not a failure, which would send the search all over the box.
        last_rank = jnp.maximum(best.violation, largest(best.f.dtype))
        luckiest = own.luckiest._replace(best=select(is_tighter, Fitness(best.f, last_rank), best))
        # The pilot's point may be far noisier than the answer, and the search may have converged deep inside by now.
        is_misled = where & (own.spent <= self.schedule.pilot + self.schedule.length)
        is_misled &= own.margins.were_far_too_wide(margins, read.centre)
        inner, own = outdated(state.inner, is_tighter), own._replace(margins=margins, luckiest=luckiest)
        inside = self._inside(own, context)
        return WrapperState(
            when(
                is_misled & inside.is_active, lambda: self.stage.begin(inner, inside, Centre.at(context.best_x)), inner
            ),
            own,
        )

    def _is_promising(self, audit: Audit) -> Array:
        """The race decides this, so that stopping does not favour lucky estimates."""
        return jnp.array(False) if self.target is None else audit.outcome.at_worst.reaches(self.target)

    def _after_race(self, own: ReevaluatedState, context: StepContext) -> ReevaluatedState:
        """An audit that may end the run takes as many samples as the last would.

        One whose winner beats an inherited point takes as many as it needs to replace that point's estimate.
        """
        # The centre of a search that began anew is not favoured until it has had as many evaluations as the old one.
        is_young = own.is_inherited & (context.spent - own.verdict.improved_at < own.verdict.improved_at)
        audit = own.audit.decided(own.margins, is_young)
        improved_at = jnp.where(audit.outcome.is_progress, context.spent, own.verdict.improved_at)
        is_last = own.is_last | (context.spent - improved_at >= self.patience)
        spare = self.schedule.reserve - jnp.where(is_last, 0, self.schedule.last) - own.spent
        wanted = jnp.where(own.is_inherited & audit.outcome.is_progress, self._fewest_samples(own, context), 0)
        wanted = jnp.where(is_last | self._is_promising(audit), self.schedule.last_samples, wanted)
        length = jnp.maximum(
            audit.length, audit.told + jnp.minimum(wanted, jnp.minimum(spare, context.end - context.spent))
        )
        verdict = own.verdict._replace(improved_at=improved_at)
        return own._replace(audit=audit._replace(length=length), is_last=is_last, verdict=verdict)

    def _audited_if_due(self, state: WrapperState, context: StepContext) -> WrapperState:
        own, plan, inside = state.own, self.schedule, self._inside(state.own, context)
        is_last = (inside.spent >= inside.end) | self.stage.is_finished(state.inner, inside)
        is_due = (inside.spent >= own.due_at) & (own.spent + plan.length <= plan.reserve - plan.last)

        def begun() -> ReevaluatedState:
            entrants = [self.stage.centre(state.inner, inside).x, own.verdict.x, own.luckiest.best_x]
            length = jnp.where(is_last, jnp.minimum(context.end - context.spent, plan.reserve - own.spent), plan.length)
            heats = jnp.where(is_last, jnp.minimum(length // (3 * ENTRANTS), plan.last_heats), plan.heats)
            audit = self._audit(context, entrants, heats, length)
            return own._replace(audit=audit, due_at=own.due_at + plan.period, is_last=is_last)

        return state._replace(
            own=when(context.is_active & ~own.audit.is_on & ~own.is_last & (is_last | is_due), begun, own)
        )

    def is_finished(self, state: WrapperState, context: StepContext) -> Array:
        return state.own.is_last & ~state.own.audit.is_on

    def findings(self, state: WrapperState, context: StepContext) -> dict[str, Any]:
        status = jnp.where(self.patience < LARGEST_COUNT, jnp.int32(Patience.status), jnp.int32(Deadline.status))
        return {"verdict": state.own.verdict, "status": status}

    def _searching(self, job: Job) -> Job:
        return job.within(job.budget - self.schedule.reserve)

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), "Now and then, and at the end, the leading points are evaluated again."]

    def needs(self, job: Job) -> Needs:
        needs = self.stage.needs(job)
        return needs._replace(reserve=needs.reserve + self.schedule.reserve)

    def usual_steps(self, job: Job, lanes: int) -> int:
        return self.stage.usual_steps(self._searching(job), lanes) + -(-self.schedule.reserve // lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return self.stage.most_steps(self._searching(job), lanes) + self.schedule.reserve


def _with_stopgap(
    own: ReevaluatedState, context: StepContext, told: EvaluatedBatch, lane: Array, where: Array
) -> ReevaluatedState:
    """Until an audit has an estimate, there is nothing better to report than a sample."""
    stopgap = own.verdict._replace(x=take(told.points, lane), fitness=told.fitness.at(lane), improved_at=context.spent)
    return own._replace(verdict=select(where & (own.verdict.stderr == jnp.inf), stopgap, own.verdict))
