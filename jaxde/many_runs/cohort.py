"""The loop over generations, for runs that share a compiled program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Record
from jaxde.one_run.refine import Refinement, Refiner
from jaxde.one_run.state import State
from jaxde.user_problem.keys import run_seed
from jaxde.user_problem.objective import Objective, evaluate
from jaxde_kernels.lanes import any_lane, map_in_chunks, varying_like


class Runs(NamedTuple):
    search: State
    refinement: Refinement | None

    @property
    def record(self) -> Record:
        return (self.refinement or self.search).record

    def ended_with(self, record: Record) -> "Runs":
        """Runs that idle, whatever else their states hold."""
        search = self.search._replace(record=record, clock=self.search.clock._replace(began_at=record.nfev))
        return Runs(search, self.refinement and self.refinement._replace(begun=~record.running, record=record))


@pytree
class Cohort:
    """`size` runs, stacked along a first axis and spread over `mesh` if there is one.

    A CPU takes them one after another, so that each stays in cache and stops when it is done. An
    accelerator takes them in lockstep.
    """

    engine: Engine
    objective: Objective
    key: Array
    live: int = static()
    """How many of them count. The rest fill up the last devices, and never start."""
    size: int = static()
    chunk_size: int | None = static()
    mesh: Mesh | AbstractMesh | None = static()
    stochastic: bool = static()

    def start(self, first_run: Array | int) -> Runs:
        """The runs numbered from `first_run`."""
        return self._spread(Cohort._start, first_run + jnp.arange(self.size, dtype=jnp.int32))

    def advance(self, runs: Runs, steps: Array | int | None) -> Runs:
        """Go on for about this many batches, or to the end."""
        limit = jnp.asarray(jnp.iinfo(jnp.int32).max if steps is None else steps, jnp.int32)
        return self._spread(Cohort._advance, runs, limit)

    @property
    def _refiner(self) -> Refiner:
        return Refiner(self.engine, self.objective)

    @property
    def spans_hosts(self) -> bool:
        return isinstance(self.mesh, Mesh) and self.mesh.is_multi_process

    @property
    def fewest_steps(self) -> int:
        """The batches between two looks at whether to go on."""
        plan = self.engine.plan
        if not plan.lockstep:
            return 1
        return plan.least_batches * (1 if self.objective.calls_host else plan.generations_per_block)

    @property
    def split(self) -> NamedSharding:
        """Some of the runs on each device."""
        return NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))  # type: ignore[arg-type, union-attr]

    @property
    def whole(self) -> NamedSharding:
        """A copy on each device, so that every host can read it."""
        return NamedSharding(self.mesh, PartitionSpec())  # type: ignore[arg-type]

    def _spread(self, work: Callable[..., Runs], each_run: PyTree, *shared: Array) -> Runs:
        if self.mesh is None:
            return work(self, each_run, *shared)
        split, whole = PartitionSpec(self.mesh.axis_names), PartitionSpec()
        specs = (whole, split, *(whole for _ in shared))
        spread = jax.shard_map(work, mesh=self.mesh, in_specs=specs, out_specs=split, check_vma=False)
        return spread(self, each_run, *shared)

    def _start(self, numbers: Array) -> Runs:
        def start(number: Array) -> State:
            state = self.engine.start(run_seed(self.key, number))
            point = self.engine.layout.unflatten(state.record.x)
            if self.mesh is None:  # it may be inside a caller's shard_map
                key = jax.random.key(0) if self.stochastic else None
                state = varying_like(lambda: evaluate(self.objective, point, key).f > 0, state)
            if self.live == self.size:
                return state
            status = jnp.where(number < self.live, state.record.status, jnp.int32(Status.INTERRUPTED))
            return state._replace(record=state.record._replace(status=status))

        searches = jax.vmap(start)(numbers)
        if self.engine.recorder.stop_at == self.engine.recorder.budget:
            return Runs(searches, None)
        refinements = jax.vmap(self._refiner.waiting)(searches)
        return Runs(searches, varying_like(lambda: searches.record.running[0], refinements))

    def _advance(self, runs: Runs, limit: Array) -> Runs:
        if self.engine.plan.lockstep:
            searches, limit = self._advance_together(runs.search, limit)
            return Runs(searches, self._refine(runs.refinement, searches, limit, self._each_run))

        def alone(run: Runs) -> Runs:
            search, left = self._advance_alone(run.search, limit)
            return Runs(search, self._refine(run.refinement, search, left, lambda work: work))

        if len(runs.search.seed) > 1:
            return lax.map(alone, runs)
        return jax.tree.map(lambda leaf: leaf[None], alone(jax.tree.map(lambda leaf: leaf[0], runs)))

    def _each_run(self, work: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(map_in_chunks, work, most=self.chunk_size)

    def _refine(self, refinement: Refinement | None, search: State, limit: Array, lift: Callable[..., Any]) -> Any:
        if refinement is None:
            return None

        def step(carry: tuple[Refinement, Array]) -> tuple[Refinement, Array]:
            return lift(self._refiner.step)(carry[0], search), carry[1] - 1

        return lax.while_loop(_goes_on, step, (lift(self._refiner.caught_up)(refinement, search), limit))[0]

    def _keys(self, state: State) -> Array | None:
        return self.engine.noise_keys(state) if self.stochastic else None

    def _advance_alone(self, state: State, limit: Array) -> tuple[State, Array]:
        def step(carry: tuple[State, Array]) -> tuple[State, Array]:
            xs, asked, state = self.engine.ask(carry[0])
            state = self.engine.tell(state, asked, self.objective.on_batch(xs, self._keys(state), self.chunk_size))
            return self.engine.close(state), carry[1] - 1

        return lax.while_loop(_goes_on, step, (state, limit))

    def _advance_together(self, states: State, limit: Array) -> tuple[State, Array]:
        engine, batches = self.engine, self.engine.plan.least_batches

        def batch(_: Any, states: State) -> State:
            xs, asked, states = jax.vmap(engine.ask)(states)
            shape = len(asked.live), engine.plan.lanes
            xs, keys = jax.tree.map(
                lambda leaf: leaf.reshape(shape[0] * shape[1], *leaf.shape[2:]), (xs, jax.vmap(self._keys)(states))
            )
            values = self.objective.on_batch(xs, keys, self.chunk_size)
            return jax.vmap(engine.tell)(
                states, asked, jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), values)
            )

        def generation(_: Any, states: State) -> State:
            return jax.vmap(engine.close)(lax.fori_loop(0, batches, batch, states))

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            return lax.fori_loop(0, self.fewest_steps // batches, generation, carry[0]), carry[1] - self.fewest_steps

        return lax.while_loop(_goes_on, block, (states, limit))


def _goes_on(carry: tuple[Any, Array]) -> Array:
    states, steps_left = carry
    return any_lane(jnp.any(states.record.running)) & (steps_left > 0)
