"""Saving a call's runs to one file, and knowing it again. docs/usage.md describes the format."""

import hashlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.files import write_atomically
from jaxde.driver.cohort import Cohort, Runs
from jaxde.driver.record import Record

FORMAT = 1
_PROBES = 4


class Saved(NamedTuple):
    """What is known of one cohort, on the host."""

    record: Record
    runs: Runs | None
    """None once they are done."""


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()[:16]


def _settings(cohort: Cohort, runs: int) -> dict[str, Any]:
    engine, recorder = cohort.engine, cohort.engine.recorder
    return {
        "bounds": _digest(engine.space),
        "float type": f"{engine.layout.dtype} {engine.value_type}",
        "integer": _digest(engine.space.whole),
        "algorithm": repr(engine.algorithm),
        "max_evals": recorder.budget,
        "refine": recorder.budget - recorder.stop_at,
        "runs": runs,
        "key": _digest(cohort.key),
        "x0": _digest(engine.x0),
        "args": _digest(cohort.objective),
        "target": _digest(recorder.target),
        "patience": recorder.patience,
        "history": recorder.history,
        "stochastic": cohort.stochastic,
        "number of constraints": engine.constraints,
        "set of devices": f"{cohort.size} runs together, {engine.plan.lanes} points at once",
    }


@jax.jit
def _probe(cohort: Cohort) -> Any:
    """The objective at a few fixed points: its code cannot be compared, but its values can."""
    space, layout = cohort.engine.space, cohort.engine.layout
    shares = np.random.RandomState(0).uniform(size=(_PROBES, layout.dim)).astype(layout.dtype)
    points = layout.unflatten(space.rounded(space.box.clip(space.box.at(shares))))  # type: ignore[arg-type]
    words = jnp.arange(2 * _PROBES, dtype=np.uint32).reshape(-1, 2)
    keys = jax.random.wrap_key_data(words, impl="threefry2x32") if cohort.stochastic else None
    return jnp.concatenate([part.ravel() for part in cohort.objective.on_batch(points, keys, cohort.chunk_size)])


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


class Checkpoint:
    def __init__(self, path: Any, cohort: Cohort, runs: int) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint={path!r} is not a path: name a file to save to and resume from")
        self._path = Path(path).expanduser()
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"checkpoint={str(path)!r} cannot be written: name a file in a folder that exists")
        if cohort.mesh is not None and cohort.mesh.is_multi_process:
            raise ValueError("checkpoint does not span hosts: give each host its own key, devices and file")
        self._settings, self._probe = _settings(cohort, runs), np.asarray(_probe(cohort))

    def save(self, cohorts: dict[int, Saved]) -> None:
        header = {
            "format": FORMAT,
            "settings": self._settings,
            "cohorts": {n: s.runs is not None for n, s in cohorts.items()},
        }
        arrays = {"header": np.array(json.dumps(header)), "probe": self._probe}
        for number, saved in cohorts.items():
            arrays |= _named(str(number), saved)
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        write_atomically(self._path, content.getvalue())

    def load(self, like: Runs) -> dict[int, Saved]:
        """The saved cohorts by number; none if there is no file yet. A file that is refused is left as it is."""
        if not self._path.exists():
            return {}
        try:
            with zipfile.ZipFile(self._path) as archive:
                # Read whole, as only that checks each member's CRC.
                arrays = {
                    name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                    for name in archive.namelist()
                }
            header = json.loads(arrays["header"].item())
            if (objection := self._objection(header, arrays)) is None:
                shapes = {
                    int(n): Saved(like.record, like if running else None) for n, running in header["cohorts"].items()
                }
                return {number: _filled(str(number), saved, arrays) for number, saved in shapes.items()}
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
            objection = f"is damaged, or is not a jaxde checkpoint ({type(error).__name__}: {error})"
        raise ValueError(f"the checkpoint {self._path} {objection}. It is left as it is: move it, or name another file")

    def _objection(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str | None:
        if header["format"] != FORMAT:
            return f"has format {header['format']}, but this version of jaxde reads format {FORMAT}"
        differing = [name for name, value in self._settings.items() if header["settings"][name] != value]
        tolerance = 1e3 * np.finfo(self._probe.dtype).eps
        if not differing and not np.allclose(arrays["probe"], self._probe, tolerance, 0, equal_nan=True):
            differing = ["fun"]
        return f"is from another problem: it differs in its {', '.join(differing)}" if differing else None


def _filled(prefix: str, shapes: Saved, arrays: dict[str, np.ndarray]) -> Saved:
    wanted = _named(prefix, shapes)
    for name, shape in wanted.items():
        if (arrays[name].shape, arrays[name].dtype) != (shape.shape, shape.dtype):
            raise ValueError(f"{name} has the wrong shape or type")
    return jax.tree.unflatten(jax.tree.structure(shapes), [arrays[name] for name in wanted])
