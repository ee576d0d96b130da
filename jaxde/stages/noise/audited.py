"""A search under noise, whose answers come from audits and not from its luckiest sample."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.combinators import Around, Nested, asked_where
from jaxde.stages.noise.audit import ENTRANTS, Audit
from jaxde.stages.stage import Asked, Now, Told, Verdict
from jaxde.stages.task import Task
from jaxde_kernels.lanes import select, when
from jaxde_kernels.masked import take

_MOST_HEATS = 512


class Schedule(NamedTuple):
    """In evaluations."""

    period: int
    """Of the search, between two audits."""
    heats: int
    """In each of those audits, which then takes as many samples of the winner."""
    audits: int
    last: int
    """For the last audit."""

    @staticmethod
    def of(task: Task) -> "Schedule":
        # Under about thirty samples, a standard error says too little.
        last = min(max(task.budget // 16, 64), task.budget // 2, task.budget - task.given)
        period = max(min(task.budget // 12, (task.patience or task.budget) // 2), 100)
        heats = min(max(period // 60, 4), _MOST_HEATS)
        audits = max(task.budget - last - max(task.given, period // 2), 0) // (period + (ENTRANTS + 1) * heats)
        return Schedule(period, heats, audits, last)

    @property
    def length(self) -> int:
        return (ENTRANTS + 1) * self.heats

    @property
    def reserve(self) -> int:
        return self.audits * self.length + self.last

    @property
    def last_heats(self) -> int:
        return min(self.last // (3 * ENTRANTS), _MOST_HEATS)


class Luckiest(NamedTuple):
    """The best sample, which is what the search knows as its best."""

    best: Fitness
    best_x: Array
    improved_at: Array


class Auditing(NamedTuple):
    luckiest: Luckiest
    spent: Array
    """On audits. The search's clock stands still for them."""
    due_at: Array
    audit: Audit
    is_last: Array
    verdict: Verdict
    noise: Array


@dataclasses.dataclass(frozen=True)
class Audited(Around):
    schedule: Schedule

    def _inside(self, own: Auditing, now: Now) -> Now:
        spent, end = now.spent - own.spent, now.end - self.schedule.reserve
        is_active = now.is_active & ~own.audit.is_on & ~own.is_last & (spent < end)
        return dataclasses.replace(
            now, spent=spent, end=end, is_active=is_active, noise=own.noise, **own.luckiest._asdict()
        )

    def _audit(self, now: Now, entrants: list[Array], heats: Array, length: Array) -> Audit:
        return Audit.of(now, jnp.stack(entrants), heats, length, max(self.schedule.heats, self.schedule.last_heats))

    def own_at_start(self, own: Any, now: Now) -> Auditing:
        zero, no, unknown = jnp.int32(0), jnp.array(False), now.task.worst().f
        audit = self._audit(now, [now.best_x] * ENTRANTS, zero, zero)
        verdict = Verdict(now.best_x, now.best, unknown, now.spent, no)
        luckiest = Luckiest(now.best, now.best_x, now.improved_at)
        return Auditing(luckiest, zero, now.spent + self.schedule.period // 3, audit, no, verdict, unknown)

    def init(self, now: Now) -> Nested:
        own = self.own_at_start(None, now)
        return Nested(self.stage.init(self._inside(own, now)), own)

    def begin(self, state: Nested, now: Now) -> Nested:
        own = self.own_at_start(None, now)
        return self._audited_if_due(Nested(self.stage.begin(state.inner, self._inside(own, now)), own), now)

    def ask(self, state: Nested, now: Now) -> Asked:
        own = state.own
        return asked_where(~own.audit.is_on, self.stage, state.inner, self._inside(own, now), own.audit.ask(now))

    def tell(self, state: Nested, now: Now, told: Told) -> Nested:
        own, is_audit = state.own, state.own.audit.is_on & (told.live > 0)
        searched = told._replace(live=jnp.where(is_audit, 0, told.live))
        own = when(is_audit, lambda: self._audit_told(own, now, told), self._search_told(own, now, searched))
        return Nested(self.stage.tell(state.inner, self._inside(own, now), searched), own)

    def _search_told(self, own: Auditing, now: Now, told: Told) -> Auditing:
        lane = told.best_lane
        is_luckier = (told.live > 0) & told.fitness.at(lane).beats(own.luckiest.best)
        luckiest = Luckiest(told.fitness.at(lane), take(told.points, lane), now.spent - own.spent)
        # Until an audit has an estimate, there is nothing better to report.
        stopgap = own.verdict._replace(x=luckiest.best_x, fitness=luckiest.best, improved_at=now.spent)
        verdict = select(is_luckier & (own.verdict.stderr == jnp.inf), stopgap, own.verdict)
        return own._replace(luckiest=select(is_luckier, luckiest, own.luckiest), verdict=verdict)

    def _audit_told(self, own: Auditing, now: Now, told: Told) -> Auditing:
        audit = own.audit.tell(now, told)
        own = own._replace(audit=audit, spent=own.spent + told.live)
        own = when(audit.told == ENTRANTS * audit.heats, lambda: self._after_race(own, now), own)
        estimate = audit.estimate
        has_reached = self._is_promising(audit, now) & (now.target is None or estimate.fitness.reaches(now.target))
        verdict = Verdict(audit.winner, estimate.fitness, estimate.stderr, own.verdict.improved_at, has_reached)
        return select(~audit.is_on & (estimate.size > 0), own._replace(verdict=verdict, noise=estimate.deviation), own)

    def _is_promising(self, audit: Audit, now: Now) -> Array:
        """The race decides this, so that stopping does not favour lucky estimates."""
        return jnp.array(False) if now.target is None else audit.outcome.at_worst.reaches(now.target)

    def _after_race(self, own: Auditing, now: Now) -> Auditing:
        """An audit that may end the run takes as many samples as the last would."""
        audit, patience = own.audit.decided(), now.task.patience
        improved_at = jnp.where(audit.outcome.is_progress, now.spent, own.verdict.improved_at)
        is_last = own.is_last | (patience is not None and now.spent - improved_at >= patience)
        spare = self.schedule.reserve - jnp.where(is_last, 0, self.schedule.last) - own.spent
        longer = audit.told + jnp.minimum(2 * self.schedule.last // 3, jnp.minimum(spare, now.end - now.spent))
        length = jnp.where(is_last | self._is_promising(audit, now), jnp.maximum(audit.length, longer), audit.length)
        verdict = own.verdict._replace(improved_at=improved_at)
        return own._replace(audit=audit._replace(length=length), is_last=is_last, verdict=verdict)

    def close(self, state: Nested, now: Now) -> Nested:
        return self._audited_if_due(Nested(self.stage.close(state.inner, self._inside(state.own, now)), state.own), now)

    def _audited_if_due(self, state: Nested, now: Now) -> Nested:
        own, plan, inside = state.own, self.schedule, self._inside(state.own, now)
        is_last = (inside.spent >= inside.end) | self.stage.is_finished(state.inner, inside)
        is_due = (inside.spent >= own.due_at) & (own.spent + plan.length <= plan.reserve - plan.last)

        def begun() -> Auditing:
            entrants = [self.stage.centre(state.inner, inside).x, own.verdict.x, own.luckiest.best_x]
            length = jnp.where(is_last, jnp.minimum(now.end - now.spent, plan.reserve - own.spent), plan.length)
            heats = jnp.where(is_last, jnp.minimum(length // (3 * ENTRANTS), plan.last_heats), plan.heats)
            audit = self._audit(now, entrants, heats, length)
            return own._replace(audit=audit, due_at=own.due_at + plan.period, is_last=is_last)

        return state._replace(
            own=when(now.is_active & ~own.audit.is_on & ~own.is_last & (is_last | is_due), begun, own)
        )

    def is_finished(self, state: Nested, now: Now) -> Array:
        return state.own.is_last & ~state.own.audit.is_on

    def verdict(self, state: Nested) -> Verdict:
        return state.own.verdict

    @property
    def finale(self) -> int:
        return self.schedule.reserve

    def _searching(self, task: Task) -> Task:
        return task.within(task.budget - self.schedule.reserve)

    def lanes(self, task: Task) -> int:
        return self.stage.lanes(self._searching(task))

    def grain(self, task: Task) -> int:
        return self.stage.grain(self._searching(task))

    def usual_steps(self, task: Task, lanes: int) -> int:
        return self.stage.usual_steps(self._searching(task), lanes) + -(-self.schedule.reserve // lanes)

    def most_steps(self, task: Task, lanes: int) -> int:
        return self.stage.most_steps(self._searching(task), lanes) + self.schedule.reserve
