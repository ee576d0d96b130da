"""Saving a call's runs to one file, and reading them again. docs/checkpoints.md describes the format."""

import dataclasses
import io
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.core.box import Box
from jaxde.core.checks import warn
from jaxde.core.files import write_atomically
from jaxde.many_runs.cohort import Cohort, Runs
from jaxde.many_runs.recognition import Recognition, digest
from jaxde.many_runs.saved import Saved

FORMAT = 2
_PAUSES_OF_THE_LAST_SAVE = (0.1, 0.4)


def _settings(cohort: Cohort, runs: int, nearest: Box) -> dict[str, Any]:
    engine, recorder = cohort.engine, cohort.engine.recorder
    x0 = np.asarray(engine.x0)
    for inner, near in zip(jax.tree.leaves(engine.space.box), jax.tree.leaves(nearest), strict=True):
        x0 = np.where((x0 == inner) & (inner != near), near, x0)  # as it was typed, which is how format 1 knows it
    return {
        "bounds": digest(nearest),
        "float type": f"{engine.layout.dtype} {engine.value_type}",
        "integer": digest(engine.space.whole),
        "algorithm": repr(engine.algorithm),
        "max_evals": recorder.budget,
        "refine": recorder.budget - recorder.stop_at,
        "runs": runs,
        "key": digest(cohort.key),
        "x0": digest(x0),
        "args": digest(cohort.objective.arrays),
        "target": digest(recorder.target),
        "patience": recorder.patience,
        "history": recorder.history,
        "stochastic": cohort.stochastic,
        "number of constraints": engine.constraints,
    }


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _filled(prefix: str, like: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The stored arrays in the structure of `like`, with any number of rows."""
    wanted = _named(prefix, like)
    for name, leaf in wanted.items():
        if (arrays[name].shape[1:], arrays[name].dtype) != (leaf.shape[1:], leaf.dtype):
            raise ValueError(f"{name} has the wrong shape or type")
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])


def read_path(path: Any, cohort: Cohort) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint={path!r} is not a path: name a file to save to and resume from")
    file = Path(path).expanduser()
    if file.is_dir() or not file.parent.is_dir():
        raise ValueError(f"checkpoint={str(path)!r} cannot be written: name a file in a folder that exists")
    if cohort.spans_hosts:
        raise ValueError("checkpoint does not span hosts: give each host its own key, devices and file")
    return file


class Checkpoint:
    def __init__(self, path: Path, cohort: Cohort, runs: int, nearest: Box) -> None:
        self._path, self._cohort, self._runs, self._is_failing = path, cohort, runs, False
        self._settings, self._function = _settings(cohort, runs, nearest), Recognition(cohort)

    def save(self, saved: Saved, is_last: bool) -> None:
        """A save that the system refuses costs a warning. The next one tries again, and the last one at once."""
        header = {"format": FORMAT, "settings": self._settings, "code": self._function.code}
        arrays = {"header": np.array(json.dumps(header)), "probe": self._function.probe} | _named("runs", saved)
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        for pause in (0, *_PAUSES_OF_THE_LAST_SAVE * is_last):
            time.sleep(pause)
            try:
                write_atomically(self._path, content.getvalue())
            except OSError as error:
                refusal = error
            else:
                self._is_failing = False
                return
        if is_last or not self._is_failing:
            outlook = "It lacks the latest work, which is in the result" if is_last else "The runs go on, as do saves"
            warn(f"the checkpoint {self._path} could not be saved ({refusal}). {outlook}.")
        self._is_failing = True

    def load(self, like: Runs) -> Saved:
        """Nothing if there is no file yet. A file that is refused is left as it is."""
        if not self._path.exists():
            return Saved.none(like)
        try:
            with zipfile.ZipFile(self._path) as archive:
                # Read whole, as only that checks each member's CRC.
                arrays = {
                    name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                    for name in archive.namelist()
                }
            header = json.loads(arrays["header"].item())
            if (objection := self._objection(header)) is None:
                probe, blank = arrays["probe"].reshape(self._function.probe.shape), Saved.none(like)
                old = header["format"] == 1
                saved = self._from_format_1(header, arrays, like) if old else _filled("runs", blank, arrays)
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
            objection = f"is damaged, or is not a jaxde checkpoint ({type(error).__name__}: {error})"
        if objection is None:
            records = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(rows.tree for rows in saved.records))
            if self._function.accepts(header.get("code"), probe, records):
                return saved
            objection = "is from another problem: it differs in its fun"
        raise ValueError(f"the checkpoint {self._path} {objection}. It is left as it is: move it, or name another file")

    def _objection(self, header: dict[str, Any]) -> str | None:
        if not 1 <= header["format"] <= FORMAT:
            return f"has format {header['format']}, but this version of jaxde reads formats up to {FORMAT}"
        differing = [name for name, value in self._settings.items() if header["settings"][name] != value]
        return f"is from another problem: it differs in its {', '.join(differing)}" if differing else None

    def _from_format_1(self, header: dict[str, Any], arrays: dict[str, np.ndarray], like: Runs) -> Saved:
        """It has its arrays by cohort, and bounds that were rounded to the nearest."""
        parts, box = [Saved.none(like)], jax.tree.map(np.asarray, self._cohort.engine.space.box)
        for number in sorted(map(int, header["cohorts"])):
            runs = _filled(f"{number}.runs", like, arrays) if header["cohorts"][str(number)] else None
            record = _filled(f"{number}.record", like.record, arrays)
            parts.append(Saved.of(number * len(record.nfev), self._runs, record, runs, like))
        saved = Saved.joined(parts)
        search, space = saved.under_way.tree.search, self._cohort.engine.space
        searched = dataclasses.replace(space, box=box).searched
        np.clip(search.pool.points, searched.lower, searched.upper, out=search.pool.points)
        for x in (*jax.tree.leaves(search.space), search.record.x, *(rows.tree.x for rows in saved.records)):
            np.clip(x, box.lower, box.upper, out=x)
        return saved
