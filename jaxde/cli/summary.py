"""What `jaxde run` prints."""

import collections
import json
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.pytree import PyTree
from jaxde.core.result import Result, Status


class Job(NamedTuple):
    problem: str
    algorithm: str
    key: int
    seconds: float


def count_numbers(tree: PyTree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def _statistics(result: Result) -> dict[str, float]:
    values = np.asarray(result.fun, float)[np.asarray(result.success)]
    if len(values) == 0:
        return {}
    spread = values.std(ddof=1) if len(values) > 1 else 0.0
    figures = {"best": values.min(), "median": np.median(values), "mean": values.mean(), "sd": spread}
    return {name: float(figure) for name, figure in (figures | {"worst": values.max()}).items()}


def as_text(job: Job, result: Result) -> str:
    best, runs = result.best(), len(result.fun)
    evaluations = int(np.sum(np.asarray(result.nfev), dtype=np.int64))
    stops = collections.Counter(result.message).most_common()
    rows = {
        "problem": f"{job.problem}, D = {count_numbers(best.x)}, {best.fun.dtype}",
        "algorithm": job.algorithm,
        "runs": f"{runs}, of which {int(np.sum(result.success))} found a feasible point with a finite value",
        "stopped": "; ".join(f"{count} × {message}" for message, count in stops),
        "evaluations": f"{evaluations:,} in {job.seconds:.1f} s, compilation included",
    }
    if runs > 1 and (figures := _statistics(result)):
        rows["values"] = "   ".join(f"{name} {figure:.6g}" for name, figure in figures.items())
    rows["best value"] = f"{float(best.fun):.10g}" + ("" if best.stderr is None else f" ± {float(best.stderr):.2g}")
    if not best.feasible:
        rows["violation"] = f"{float(best.violation):.6g}"
    with np.printoptions(precision=6, threshold=10, edgeitems=3, linewidth=200):
        rows["best point"] = str(jax.tree.map(np.asarray, best.x))
    return "\n".join(f"{label:<12} {text}" for label, text in rows.items())


def _plain(value: Any) -> Any:
    """Lists and dicts of numbers, with null for what is not finite, as JSON has no infinity."""
    if isinstance(value, jax.Array | np.ndarray):
        return np.where(np.isfinite(value), np.asarray(value).astype(object), np.array(None)).tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return {jax.tree_util.keystr(path): _plain(leaf) for path, leaf in jax.tree.leaves_with_path(value)}


def as_json(job: Job, result: Result) -> str:
    is_noisy = result.stderr is not None

    def fields(source: Result) -> dict[str, Any]:
        names = ("x", "fun", "violation", "feasible", "success", "nfev", "nit", *("stderr",) * is_noisy)
        status = np.array([status.name for status in Status])[np.asarray(source.status)].tolist()
        return {name: _plain(getattr(source, name)) for name in names} | {"status": status}

    best = result.best()
    head = {"format": 1, **job._asdict(), "dim": count_numbers(best.x), "runs": len(result.fun)}
    return json.dumps(head | {"summary": _statistics(result), "best": fields(best)} | fields(result))
