"""The optimiser's side of a batch, for runs that advance together. None of it has seen the objective."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.engine.engine import Engine, State
from jaxde.engine.record import Record
from jaxde.inputs.keys import run_seed
from jaxde.stages.stage import Proposal


class Answer(NamedTuple):
    """What comes back from the objective for one run's batch."""

    rows: Array
    """The value at each point, as in `Value.as_rows`."""
    jacobian: Array | None = None
    # A host function may evaluate other points than were asked for, or fewer, and may run out of points to try.
    x: Array | None = None
    live: Array | None = None
    is_exhausted: Array | None = None


@pytree
class Cohort:
    """`size` runs, stacked along a first axis and spread over `mesh` if there is one."""

    engine: Engine
    key: Array
    runs: Any
    """How many the call has. Those numbered beyond only fill up the last cohort, and never start."""
    size: int = static()
    mesh: Mesh | AbstractMesh | None = static()

    def start(self, first_run: Array | int, records: Record | None = None) -> tuple[State, Proposal]:
        """Start the runs numbered from `first_run`, with empty batches. Given `records`, they take up from there."""
        return spread(self.mesh, _start, self, (first_run + jnp.arange(self.size, dtype=jnp.int32), records))

    def tell(self, state: State, proposal: Proposal, answer: Answer, closes: bool = True) -> State:
        """Give one run the answer to its batch."""
        if answer.x is not None and answer.live is not None:
            is_as_asked = jnp.all(answer.x == proposal.x, axis=1, keepdims=True)
            points = jnp.where(is_as_asked, proposal.points, state.space.coordinates(answer.x))
            proposal = proposal._replace(points=points, seen=answer.x, live=answer.live)
        state = self.engine.tell(state, proposal, self.engine.spec.form.read(answer.rows), answer.jacobian, closes)
        if answer.is_exhausted is None:
            return state
        return state._replace(record=state.record.stopped(answer.is_exhausted * jnp.int32(Status.EXHAUSTED)))

    def step(self, state: State, proposal: Proposal, answer: Answer, closes: bool = True) -> tuple[State, Proposal]:
        """Tell one run its answer, and ask for its next batch. Both drivers do all of the optimiser's work by this."""
        return self.engine.as_planned(_step if closes else _step_within_generation, self, state, proposal, answer)

    @property
    def spans_hosts(self) -> bool:
        return isinstance(self.mesh, Mesh) and self.mesh.is_multi_process

    @property
    def split(self) -> NamedSharding | None:
        """The sharding that puts some of the runs on each device."""
        return None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))

    @property
    def replicated(self) -> NamedSharding | None:
        """A copy on each device, so that every host can read it."""
        return None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())


def spread(
    mesh: Mesh | AbstractMesh | None, work: Callable[[Any, Any], PyTree], shared: PyTree, each_run: PyTree
) -> Any:
    """`work(shared, each_run)` on every device of the mesh, for the runs that it has."""
    if mesh is None:
        return work(shared, each_run)
    split, runs = PartitionSpec(mesh.axis_names), len(jax.tree.leaves(each_run)[0])

    # JAX 0.11's compiler crashes on an empty array that enters or leaves, so they are made on the other side.
    def on_device(shared: PyTree, each_run: PyTree) -> PyTree:
        return _hidden(work(_shown(shared), _shown(each_run, runs // mesh.size)))

    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return _shown(sharded(_hidden(shared), _hidden(each_run)), runs)


def _step(
    cohort: Cohort, state: State, proposal: Proposal, answer: Answer, closes: bool = True
) -> tuple[State, Proposal]:
    state = cohort.tell(state, proposal, answer, closes)
    return state, cohort.engine.ask(state)


_step_within_generation = functools.partial(_step, closes=False)


def _start(cohort: Cohort, runs: tuple[Array, Record | None]) -> tuple[State, Proposal]:
    start = functools.partial(cohort.engine.as_planned, _start_one, cohort)
    return cohort.engine.each_run(start, *runs)


def _start_one(cohort: Cohort, number: Array, record: Record | None) -> tuple[State, Proposal]:
    state = cohort.engine.start(run_seed(cohort.key, number), record)
    status = jnp.where(number < cohort.runs, state.record.status, jnp.int32(Status.INTERRUPTED))
    return state._replace(record=state.record._replace(status=status)), cohort.engine.no_proposal(state)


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
