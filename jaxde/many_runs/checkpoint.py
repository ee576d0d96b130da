"""Saving a call's runs to one file, and reading them again. docs/checkpoints.md describes the format."""

import io
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.algorithms.recipes import named
from jaxde.core.box import Box
from jaxde.core.checks import warn
from jaxde.core.files import filled, named_arrays, write_atomically
from jaxde.many_runs import format_1
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.recognition import Recognition, digest
from jaxde.many_runs.request import Request
from jaxde.many_runs.saved import Saved
from jaxde.one_run.engine import State

FORMAT = 2
_PAUSES_OF_THE_LAST_SAVE = (0.1, 0.4)


def settings_of(cohort: Cohort, runs: int, nearest: Box, request: Request) -> dict[str, Any]:
    """What must be the same for a call to resume."""
    engine, recorder = cohort.engine, cohort.engine.recorder
    x0 = np.zeros((0, engine.task.dim)) if engine.given is None else np.asarray(engine.given)
    for inner, near in zip(jax.tree.leaves(engine.space.box), jax.tree.leaves(nearest), strict=True):
        x0 = np.where((x0 == inner) & (inner != near), near, x0)  # as it was typed, which is how format 1 knows it
    return {
        "bounds": digest(nearest),
        "float type": f"{engine.layout.dtype} {engine.task.value_type}",
        "integer": digest(engine.space.whole),
        "algorithm": "auto" if request.algorithm == "auto" else repr(named(request.algorithm)),
        "max_evals": recorder.budget,
        "refine": engine.stage.slopes is not None,
        "runs": runs,
        "key": digest(cohort.key),
        "x0": digest(x0),
        "args": digest(cohort.objective.arrays),
        "target": digest(recorder.target),
        "patience": engine.task.patience,
        "history": recorder.history,
        "stochastic": cohort.stochastic,
        "number of constraints": engine.task.constraints,
    }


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
    def __init__(self, path: Path, cohort: Cohort, settings: dict[str, Any]) -> None:
        self._path, self._cohort, self._is_failing = path, cohort, False
        self._settings, self._function = settings, Recognition(cohort)

    def save(self, saved: Saved, is_last: bool) -> None:
        """A save that the system refuses costs a warning. The next one tries again, and the last one at once."""
        header = {"format": FORMAT, "settings": self._settings, "code": self._function.code}
        arrays = {"header": np.array(json.dumps(header)), "probe": self._function.probe} | named_arrays("runs", saved)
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

    def load(self, like: State) -> Saved:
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
                saved = format_1.read(header, arrays, self._cohort, like) if old else filled("runs", blank, arrays)
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
            objection = f"is damaged, or is not a jaxde checkpoint ({type(error).__name__}: {error})"
        if objection is None:
            records = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(rows.tree for rows in saved.all_records))
            if self._function.accepts(header.get("code"), probe, records):
                return saved
            objection = "is from another problem: it differs in its fun"
        raise ValueError(f"the checkpoint {self._path} {objection}. It is left as it is: move it, or name another file")

    def _objection(self, header: dict[str, Any]) -> str | None:
        if not 1 <= header["format"] <= FORMAT:
            return f"has format {header['format']}, but this version of jaxde reads formats up to {FORMAT}"
        stored = format_1.settings(header) if header["format"] == 1 else header["settings"]
        differing = [name for name, value in self._settings.items() if stored[name] != value]
        return f"is from another problem: it differs in its {', '.join(differing)}" if differing else None
