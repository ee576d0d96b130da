"""Reading a checkpoint of format 1, which has its arrays by cohort and knows no stages.

A named method goes on with its population, unless its values are noisy. Any other run keeps its best point and its
count, and begins anew.
"""

import re
from typing import Any

import jax
import numpy as np

from jaxde.core.pool import Pool
from jaxde.many_runs.saved import Saved, filled
from jaxde.one_run.engine import Engine, State
from jaxde.stages.evolution import Clock, Evolving

_AUTO, _LATER = re.compile(r"Auto\(.*"), re.compile(r", weighted_scale=\w+")


def settings(header: dict[str, Any], wanted: str) -> dict[str, Any]:
    """`wanted` is the call's algorithm, which may have settings that there were not yet."""
    stored = header["settings"]
    algorithm = wanted if _LATER.sub("", wanted) == stored["algorithm"] else _AUTO.sub("auto", stored["algorithm"])
    return stored | {"algorithm": algorithm, "refine": stored["refine"] > 0}


def read(header: dict[str, Any], arrays: dict[str, Any], engine: Engine, like: State, keeps_states: bool) -> Saved:
    parts, is_noisy = [Saved.none(like)], engine.task.is_noisy
    for number in sorted(map(int, header["cohorts"])):
        record = filled(f"{number}.record", like.record._replace(stderr=None), arrays)
        if is_noisy:  # what it holds is the luckiest sample
            record = record._replace(stderr=np.full_like(record.best.f, np.inf))
        # Its bounds were rounded to the nearest, rather than inward.
        np.clip(record.x, *jax.tree.leaves(engine.space.box), out=record.x)
        prefix = f"{number}.runs.search"
        is_evolving = (
            header["cohorts"][str(number)] and not _AUTO.match(header["settings"]["algorithm"]) and not is_noisy
        )
        if keeps_states and is_evolving and not np.any(arrays.get(f"{number}.runs.refinement.begun", False)):
            states = _states(prefix, arrays, engine, record)
        else:
            states = None
        parts.append(Saved.of(number * len(record.nfev), header["settings"]["runs"], record, states, like))
    return Saved.joined(parts)


def _states(prefix: str, arrays: dict[str, Any], engine: Engine, record: Any) -> State:
    """Fresh states, with the stored evolution in the place of theirs."""
    fresh: State = jax.device_get(_start(engine, arrays[f"{prefix}.seed"]))
    searched = jax.tree.map(lambda leaf: leaf[0], fresh.space).searched

    def restored(node: Any) -> Any:
        if not isinstance(node, Evolving):
            return node
        evolving: Any = _evolving(prefix, arrays, node, record)
        np.clip(evolving.pool.points, np.asarray(searched.lower), np.asarray(searched.upper), out=evolving.pool.points)
        return evolving

    stage = jax.tree.map(restored, fresh.stage, is_leaf=lambda node: isinstance(node, Evolving))
    return fresh._replace(stage=stage, record=record)


@jax.jit
def _start(engine: Engine, seeds: Any) -> State:
    return jax.vmap(engine.start)(seeds)


def _evolving(prefix: str, arrays: dict[str, Any], fresh: Evolving, record: Any) -> Evolving:
    began_at, size, first_free = (arrays[f"{prefix}.clock.{name}"] for name in ("began_at", "size", "first_free"))
    clock: Clock = fresh.clock._replace(
        began_at=began_at,
        size=size,
        told=record.nfev - began_at,
        first_free=first_free,
        level=arrays.get(f"{prefix}.clock.level"),
        generations=record.generations,
    )
    if f"{prefix}.method.main.population.slots" not in arrays:
        stored = (filled(f"{prefix}.{name}", getattr(fresh, name), arrays) for name in ("pool", "free", "method"))
        return Evolving(*stored, clock)  # type: ignore[call-arg]
    return _renumbered(prefix, arrays, fresh._replace(clock=clock), record)


def _renumbered(prefix: str, arrays: dict[str, Any], fresh: Evolving, record: Any) -> Evolving:
    """Detours had rows in the pool. Only the members and the archive are taken, and the round begins again."""
    method = filled(f"{prefix}.method.main", fresh.method, arrays)
    kept = np.concatenate([method.population.slots, method.archive.slots], axis=1)
    rows = 1 + fresh.free.shape[1] + np.broadcast_to(np.arange(kept.shape[1], dtype=np.int32), kept.shape)
    pool: Pool = jax.tree.map(np.array, fresh.pool)
    for path, leaf in jax.tree.leaves_with_path(pool):
        stored = arrays[f"{prefix}.pool{jax.tree_util.keystr(path)}"]
        leaf[np.arange(len(kept))[:, None], rows] = stored[np.arange(len(kept))[:, None], kept]
    members, archived = np.split(np.where(kept == 0, 0, rows), [method.population.slots.shape[1]], axis=1)
    method = method._replace(
        population=method.population._replace(slots=members), archive=method.archive._replace(slots=archived)
    )
    began_at: Any = np.where(fresh.clock.began_at == 0, 0, record.nfev)
    clock = fresh.clock._replace(began_at=began_at, told=0 * began_at, first_free=0 * began_at)
    return Evolving(pool, fresh.free, method, clock)
