"""Saving a call's runs to one file, and reading them again. docs/checkpoints.md describes the format."""

import dataclasses
import io
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxde.core.checks import warn
from jaxde.core.files import write_atomically
from jaxde.many_runs import format_1
from jaxde.many_runs.extension import extended
from jaxde.many_runs.plan import Form, Plan
from jaxde.many_runs.saved import Rows, Saved, filled, named_arrays
from jaxde.many_runs.timer import Timer
from jaxde.one_run.engine import Engine, State

FORMAT = 2
_PAUSES_OF_THE_LAST_SAVE = (0.1, 0.4)
_DAMAGE = (zipfile.BadZipFile, AttributeError, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError)


class Function(Protocol):
    """What a file keeps of `fun`, to know it again."""

    code: dict[str, str] | None

    def arrays(self) -> dict[str, np.ndarray]: ...

    def read(self, arrays: dict[str, np.ndarray], records: Rows) -> None:
        """Take what a file holds, without calling `fun`."""

    def accepts(self, code: dict[str, str] | None, rows: Rows) -> bool: ...


def read_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint={path!r} is not a path: name a file to save to and resume from")
    file = Path(path).expanduser()
    if file.is_dir() or not file.parent.is_dir():
        raise ValueError(f"checkpoint={str(path)!r} cannot be written: name a file in a folder that exists")
    return file


def stored_plan(path: Path | None) -> tuple[Plan, float]:
    """With the seconds used. A file that cannot be read is left for `Checkpoint.load` to explain."""
    try:
        with zipfile.ZipFile(path or "") as archive:
            stored = json.loads(_member(archive, "header.npy").item())["plan"]
        form = Form(*map(int, stored["form"]))
        return Plan(None if stored["max_time"] is None else int(stored["budget"]), form), float(stored["seconds"])
    except _DAMAGE:
        return Plan(), 0.0


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read whole, as only that checks its CRC."""
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


@dataclasses.dataclass
class Checkpoint:
    path: Path
    engine: Engine
    settings: dict[str, Any]
    """What must be the same for a call to resume, but that `max_evals` may grow."""
    function: Function
    form: Form
    timer: Timer | None
    _is_failing: bool = False

    @property
    def _plan(self) -> dict[str, Any]:
        task, timer = self.engine.task, self.timer
        times = {"max_time": timer and timer.allowed, "seconds": timer.used if timer else 0}
        return {"budget": task.budget, "batch": task.batch, "form": self.form} | times

    def save(self, saved: Saved, is_last: bool) -> None:
        """A save that the system refuses costs a warning. The next one tries again, and the last one at once."""
        header = {"format": FORMAT, "settings": self.settings, "plan": self._plan, "code": self.function.code}
        arrays = {"header": np.array(json.dumps(header))} | self.function.arrays() | named_arrays("runs", saved)
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        for pause in (0, *_PAUSES_OF_THE_LAST_SAVE * is_last):
            time.sleep(pause)
            try:
                write_atomically(self.path, content.getvalue())
            except OSError as error:
                refusal = error
            else:
                self._is_failing = False
                return
        if is_last or not self._is_failing:
            outlook = "It lacks the latest work, which is in the result" if is_last else "The runs go on, as do saves"
            warn(f"the checkpoint {self.path} could not be saved ({refusal}). {outlook}.")
        self._is_failing = True

    def load(self, like: State) -> Saved:
        """Nothing if there is no file yet. A file that is refused is left as it is."""
        if not self.path.exists():
            return Saved.none(like)
        try:
            with zipfile.ZipFile(self.path) as archive:
                arrays = {name[:-4]: _member(archive, name) for name in archive.namelist()}
            header = json.loads(arrays["header"].item())
            if (objection := self._objection(header)) is None:
                saved = self._runs(header, arrays, like)
                self.function.read(arrays, saved.all_records)
        except _DAMAGE as error:
            objection = f"is damaged, or is not a jaxde checkpoint ({type(error).__name__}: {error})"
        if objection is None:
            if self.function.accepts(header.get("code"), saved.all_records):
                return saved
            objection = "is from another problem: it differs in its fun"
        raise ValueError(f"the checkpoint {self.path} {objection}. It is left as it is: move it, or name another file")

    def _objection(self, header: dict[str, Any]) -> str | None:
        if not 1 <= header["format"] <= FORMAT:
            return f"has format {header['format']}, but this version of jaxde reads formats up to {FORMAT}"
        stored = format_1.settings(header, self.settings["algorithm"]) if header["format"] == 1 else header["settings"]
        differing = [name for name, value in self.settings.items() if stored.get(name) != value]
        was_timed = _plan_in(header)["max_time"] is not None and not stored["history"]
        if "max_evals" in differing and (stored["max_evals"] < self.settings["max_evals"] or was_timed):
            differing.remove("max_evals")
        return f"is from another problem: it differs in its {', '.join(differing)}" if differing else None

    def _runs(self, header: dict[str, Any], arrays: dict[str, Any], like: State) -> Saved:
        """Under another plan their states no longer fit, so they keep only their records."""
        before, now, budget = _plan_in(header), self._plan, header["settings"]["max_evals"]
        fits = all(before[name] == now[name] for name in ("budget", "batch")) and budget == self.settings["max_evals"]
        fits &= (before["max_time"] is None) == (now["max_time"] is None)
        if header["format"] == 1:
            saved = format_1.read(header, arrays, self.engine, like, keeps_states=fits)
        elif fits:
            saved = filled("runs", Saved.none(like), arrays)
        else:
            ended = filled("runs.records", Rows.none(like.record), arrays)
            numbers, under_way = arrays["runs.states.numbers"], filled("runs.states.tree.record", like.record, arrays)
            saved = Saved(Rows.joined([ended, Rows(numbers, under_way)]), Rows.none(like))
        has_more_time = (now["max_time"] or np.inf) > (before["max_time"] or np.inf)
        records = extended(saved.records.tree, budget, self.engine.recorder, has_more_time)
        return saved._replace(records=saved.records._replace(tree=records))


def _plan_in(header: dict[str, Any]) -> dict[str, Any]:
    return header.get("plan") or {"budget": header["settings"]["max_evals"], "batch": None, "max_time": None}
