"""What a new search takes from stored states that were made for another recipe."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from jaxde.checkpoints.digests import digest
from jaxde.checkpoints.saved import Arrays, named_arrays, under
from jaxde.core.pytree import described
from jaxde.engine.engine import State
from jaxde.stages.cma.strategy import CMAState
from jaxde.stages.evolution import EvolutionState
from jaxde.stages.moving_box import Window

# The parts of a named method's state that hold its place in its schedule and what it has learnt.
_LEARNT = (EvolutionState, CMAState, Window)


def recipe_digest(stage: Any) -> str:
    """A digest of a stage's parts, their order and their numbers, which is the same in every process."""
    return hashlib.sha256(repr((described(jax.tree.structure(stage), set()), digest(stage))).encode()).hexdigest()[:16]


def with_learnt_parts(fresh: State, stored: Arrays) -> State:
    """Put the stored method in the place of a fresh one, wherever it lay. Fields that it lacked stay fresh."""

    def restored(node: Any) -> Any:
        if not isinstance(node, _LEARNT):
            return node
        fields = named_arrays("", node)
        first = next(iter(fields))
        prefix = next((name.removesuffix(first) for name in under(".stage", stored) if name.endswith(first)), None)
        found = {} if prefix is None else under(f".stage{prefix}", stored)
        if isinstance(node, CMAState):  # whose room for samples may have changed
            found |= {
                name: _with_rows(found[name], fields[name]) for name in found if name.startswith((".draws", ".fitness"))
            }
        if any(found[name].shape != leaf.shape for name, leaf in fields.items() if name in found):
            return node
        leaves = [found.get(name, leaf).astype(leaf.dtype) for name, leaf in fields.items()]
        return jax.tree.unflatten(jax.tree.structure(node), leaves)

    stage = jax.tree.map(restored, fresh.stage, is_leaf=lambda node: isinstance(node, _LEARNT))
    return fresh._replace(seed=stored[".seed"], stage=stage)


def _with_rows(stored: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.concatenate([stored[:, : like.shape[1]], like[:, stored.shape[1] :]], axis=1)


def with_stored_members(fresh: State, stored: Arrays, given: int) -> State:
    """Put the stored members, best first, into the first population of each evolution, after the `given` points."""
    evolutions = [name.removesuffix(".pool.points") for name in stored if name.endswith(".pool.points")]

    def seeded(node: Any) -> Any:
        if not isinstance(node, EvolutionState):
            return node
        points: Any = np.array(node.pool.points)
        first = 1 + max(given, 1)  # after the vacant slot and the best point
        for run, rows in enumerate(points):
            members = np.concatenate([_members(under(prefix, stored), run) for prefix in evolutions])
            members = members[: max(1 + node.free.shape[1] - first, 0)]
            rows[first : first + len(members)] = members
        return node._replace(pool=dataclasses.replace(node.pool, points=points))

    stage = (
        jax.tree.map(seeded, fresh.stage, is_leaf=lambda node: isinstance(node, EvolutionState)) if evolutions else None
    )
    return fresh if stage is None else fresh._replace(stage=stage)


def _members(evolution: Arrays, run: int) -> np.ndarray:
    """The points of one run's stored population that have a value, best first."""
    slots = evolution.get(".method.population.slots", evolution.get(".method.front.slots"))
    assert slots is not None
    slots = slots[run, : evolution[".clock.size"][run]]
    scores = [column[run, slots] for column in under(".pool.scores", evolution).values()]
    order = np.lexsort(scores)
    return evolution[".pool.points"][run, slots[order][np.isfinite(scores[-1][order])]]
