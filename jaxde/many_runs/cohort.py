"""The loop over batches, for runs that share a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.many_runs.evaluation import Evaluation
from jaxde.one_run.engine import Engine, State
from jaxde.one_run.record import Record
from jaxde.user_problem.keys import run_seed
from jaxde.user_problem.objective import Objective, evaluate
from jaxde_kernels.chunks import one_by_one
from jaxde_kernels.lanes import any_lane, varying_like

Each = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Makes a function of one run apply to all of them."""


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

    def start(self, first_run: Array | int, records: Record | None = None) -> State:
        """The runs numbered from `first_run`. Given their `records`, they take up from there."""
        return self._spread(Cohort._start, (first_run + jnp.arange(self.size, dtype=jnp.int32), records))

    def advance(self, states: State, steps: Array | int | None) -> State:
        """Go on for about this many batches, or to the end."""
        limit = jnp.asarray(jnp.iinfo(jnp.int32).max if steps is None else steps, jnp.int32)
        return self._spread(Cohort._advance, states, limit)

    def _batch(self, states: State, each: Each) -> State:
        """From the stage to the objective, and back."""
        xs, asked = each(self.engine.ask)(states)
        keys = each(self.engine.noise_keys)(states, asked) if self.stochastic else None
        values, slopes = Evaluation(self.engine, self.objective, self.chunk_size, asked).of(xs, keys)
        return each(self.engine.tell)(states, asked, values, slopes)

    def _advance(self, states: State, limit: Array) -> State:
        if self.engine.task.lockstep:
            return self._advance_together(states, limit)
        return one_by_one(lambda state: self._advance_alone(state, limit), states)

    def _advance_alone(self, state: State, limit: Array) -> State:
        def step(carry: tuple[State, Array]) -> tuple[State, Array]:
            return self.engine.close(self._batch(carry[0], lambda work: work)), carry[1] - 1

        return lax.while_loop(_goes_on, step, (state, limit))[0]

    def _advance_together(self, states: State, limit: Array) -> State:
        batches = self.engine.stage.batches_per_close

        def a_round(_: Any, states: State) -> State:
            states = lax.fori_loop(
                0, batches, lambda _, states: self._batch(states, jax.vmap), states, unroll=batches == 1
            )
            return jax.vmap(self.engine.close)(states)

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            return lax.fori_loop(0, self.fewest_steps // batches, a_round, carry[0]), carry[1] - self.fewest_steps

        return lax.while_loop(_goes_on, block, (states, limit))[0]

    def _start(self, runs: tuple[Array, Record | None]) -> State:
        def start(number: Array, record: Record | None) -> State:
            state = self.engine.start(run_seed(self.key, number), record)
            point = self.engine.layout.unflatten(state.record.x)
            if self.mesh is None:  # it may be inside a caller's shard_map
                key = jax.random.key(0) if self.stochastic else None
                state = varying_like(lambda: evaluate(self.objective, point, key).f > 0, state)
            if self.live == self.size:
                return state
            status = jnp.where(number < self.live, state.record.status, jnp.int32(Status.INTERRUPTED))
            return state._replace(record=state.record._replace(status=status))

        return jax.vmap(start)(*runs)

    @property
    def usual_steps(self) -> int:
        return self.engine.stage.usual_steps(self.engine.task, self.engine.lanes)

    @property
    def fewest_steps(self) -> int:
        """The batches between two looks at whether to go on, which make an accelerator wait for the host."""
        if not self.engine.task.lockstep:
            return 1
        batches = self.engine.stage.batches_per_close
        return batches * (1 if self.objective.calls_host else min(max(self.usual_steps // batches // 64, 1), 8))

    @property
    def spans_hosts(self) -> bool:
        return isinstance(self.mesh, Mesh) and self.mesh.is_multi_process

    @property
    def split(self) -> NamedSharding:
        """Some of the runs on each device."""
        assert self.mesh is not None
        return NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))

    @property
    def whole(self) -> NamedSharding:
        """A copy on each device, so that every host can read it."""
        assert self.mesh is not None
        return NamedSharding(self.mesh, PartitionSpec())

    def _spread(self, work: Callable[..., State], each_run: PyTree, *shared: Array) -> State:
        if self.mesh is None:
            return work(self, each_run, *shared)
        split, whole = self.split.spec, self.whole.spec
        specs = (whole, split, *(whole for _ in shared))
        own_runs = self.size // self.mesh.size

        # JAX 0.11's compiler crashes on an empty array that enters or leaves, so they are made on the other side.
        def on_device(cohort: Cohort, runs: PyTree, *shared: Array) -> PyTree:
            return _hidden(work(_shown(cohort), _shown(runs, own_runs), *shared))

        spread = jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=split, check_vma=False)
        return _shown(spread(_hidden(self), _hidden(each_run), *shared), self.size)


@pytree
class _Empty:
    shape: tuple[int, ...] = static()
    dtype: Any = static()


def _hidden(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if jnp.size(leaf) else _Empty(leaf.shape, leaf.dtype), tree)


def _shown(tree: PyTree, runs: int | None = None) -> PyTree:
    def shown(node: Any) -> Any:
        if not isinstance(node, _Empty):
            return node
        return jnp.zeros(node.shape if runs is None else (runs, *node.shape[1:]), node.dtype)

    return jax.tree.map(shown, tree, is_leaf=lambda node: isinstance(node, _Empty))


def _goes_on(carry: tuple[State, Array]) -> Array:
    states, steps_left = carry
    return any_lane(jnp.any(states.record.running)) & (steps_left > 0)
