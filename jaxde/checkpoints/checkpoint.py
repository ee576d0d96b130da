"""Saving a call's runs to one file, and reading them again. docs/checkpoints.md describes the format."""

import dataclasses
import io
import json
import os
import re
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.checkpoints import carry_over, format_1, format_3
from jaxde.checkpoints.fingerprints import HostFingerprint, ObjectiveFingerprint
from jaxde.checkpoints.saved import Arrays, Rows, Saved, filled, fits, named_arrays, under
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.checks import warn
from jaxde.core.files import write_atomically
from jaxde.core.method import Method
from jaxde.core.result import Status
from jaxde.core.value import Form
from jaxde.engine.engine import Engine, State
from jaxde.engine.points import Logbook
from jaxde.engine.record import Record

FORMAT = 4
_PAUSES_OF_THE_LAST_SAVE = (0.1, 0.4)
_DAMAGE = (zipfile.BadZipFile, AttributeError, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError)


class Forecast(NamedTuple):
    """What a search is planned for, where that is learnt only by running."""

    budget: int | None = None
    """The evaluations that there is time for, under `max_time`."""
    form: Form = Form()
    """The form of a host function's values."""
    batch: int | None = None
    """The width that suits the objective, under `max_time`."""


def read_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint={path!r} is not a path: name a file to save to and resume from")
    file = Path(path).expanduser()
    if file.is_dir() or not (file.exists() or file.parent.is_dir() and os.access(file.parent, os.W_OK)):
        raise ValueError(f"checkpoint={str(path)!r} cannot be written: name a file in a folder that you can write to")
    return file


def stored_forecast(path: Path | None) -> tuple[Forecast, float]:
    """A file's forecast, and the seconds used. A file that cannot be read is left for `Checkpoint.load` to explain."""
    try:
        with zipfile.ZipFile(path or "") as archive:
            stored = json.loads(_member(archive, "header.npy").item())["plan"]
        form = Form(*map(int, stored["form"]))
        if stored["max_time"] is None:
            return Forecast(form=form), float(stored["seconds"])
        return Forecast(int(stored["budget"]), form, stored["batch"] and int(stored["batch"])), float(stored["seconds"])
    except _DAMAGE:
        return Forecast(), 0.0


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read whole, as only that checks its CRC."""
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


@dataclasses.dataclass
class Checkpoint:
    path: Path
    engine: Engine
    settings: dict[str, Any]
    """What must be the same for a call to resume, but that `max_evals` may grow."""
    method: Method | None
    """The named method, or None for "auto"."""
    function: ObjectiveFingerprint | HostFingerprint
    code: UserCode
    plan: dict[str, Any]
    """The `budget`, `batch`, `form` and `max_time` that the search is planned for."""
    numbers_in_float32: Callable[[], dict[str, Any]]
    """The settings that differ in a file of a host search that was in float32."""
    _is_failing: bool = False

    def save(self, saved: Saved, points: Logbook | None, seconds_used: float, is_last: bool) -> None:
        """A save that the system refuses costs a warning. The next one tries again, and the last one at once."""
        settings = {name: value for name, value in self.settings.items() if name != "numbers in args"}
        header = {"format": FORMAT, "settings": settings, "plan": self.plan | {"seconds": seconds_used}}
        header |= {"code": self.code.as_stored(), "recipe": carry_over.recipe_digest(self.engine.stage)}
        arrays = named_arrays("runs", saved) | named_arrays("points", points)
        arrays |= {"header": np.array(json.dumps(header))} | self.function.arrays()
        content = io.BytesIO()
        np.savez(content, **arrays)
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

    def load(self, like: State, restore: Callable[[Rows, Logbook | None], None]) -> Saved:
        """Read the runs, if there is a file yet. One that is refused is left as it is.

        `restore` is given their records and points before the function is checked, so that its error has the result.
        """
        if not self.path.exists():
            return Saved.none(like)
        try:
            with zipfile.ZipFile(self.path) as archive:
                arrays = {name[:-4]: _member(archive, name) for name in archive.namelist()}
            header = json.loads(arrays["header"].item())
            if header["format"] == 1:
                header, arrays = format_1.upgraded(header, arrays)
            if header["format"] <= 3:
                arrays = format_3.upgraded(header, arrays)
            if (objection := self._objection(header)) is None:
                if (points := like.record.parts["points"]) is not None:
                    points = filled("points", points.with_room(arrays["points.x"].shape[1]), arrays)
                ended, under_way = self._records(arrays, like.record)
                self.function.read(arrays, Rows.joined([ended, under_way]))
        except _DAMAGE as error:
            objection = f"is damaged, or is not a jaxde checkpoint ({type(error).__name__}: {error})"
        if objection is not None:
            raise self._refusal(objection)
        saved = self._resumed(header, ended, under_way, under("runs.states.tree", arrays), like)
        code = header.get("code") or {}
        restore(records := saved.all_records, points)
        if not self.function.has_the_same_values(records, self.code.lowers_as(code)):
            raise self._refusal("is from another problem: it differs in its fun")
        if edit := self.code.edit_since(code):
            raise self._refusal(f"is from other code: it differs in its {edit.where}", f" {edit.remedy}")
        return saved

    def _refusal(self, objection: str, more: str = "") -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} {objection}. It is left as it is: move it, or name another file.{more}"
        )

    def _objection(self, header: dict[str, Any]) -> str | None:
        if not 1 <= header["format"] <= FORMAT:
            return f"has format {header['format']}, but this version of jaxde reads formats up to {FORMAT}"
        stored, wanted = header["settings"], dict(self.settings)
        if header["format"] <= 3 and stored["float type"] == "float32 float32":
            wanted |= self.numbers_in_float32()
        if self.method is not None:
            wanted["algorithm"] = _as_it_was_written(self.method, stored["algorithm"])
        if header["format"] < 3:  # which knew `args` by their numbers alone
            wanted["args"] = wanted["numbers in args"]
        del wanted["numbers in args"]
        differing = [name for name, value in wanted.items() if (stored.get(name) or None) != (value or None)]
        was_timed = header["plan"]["max_time"] is not None and not stored.get("history")
        if "max_evals" in differing and (stored["max_evals"] < wanted["max_evals"] or was_timed):
            differing.remove("max_evals")
        return f"is from another problem: it differs in its {', '.join(differing)}" if differing else None

    def _records(self, arrays: Arrays, like: Record) -> tuple[Rows, Rows]:
        """Read the records of the runs that were stored without a state, and of those that have one."""

        def rows(part: str, path: str) -> Rows:
            if f"runs.{part}.numbers" not in arrays:
                return Rows.none(like)
            record = filled(f"runs.{part}{path}", like, arrays)
            # Format 1 rounded the bounds to the nearest float, rather than inward.
            x = np.clip(record.x, *jax.tree.leaves(self.engine.space.box))
            return Rows(arrays[f"runs.{part}.numbers"], record._replace(x=x))

        return rows("records", ".tree"), rows("states", ".tree.record")

    def _resumed(self, header: dict[str, Any], ended: Rows, under_way: Rows, stored: Arrays, like: State) -> Saved:
        """Runs that are given more evaluations or another kind of limit keep only their records."""
        before, now, budget = header["plan"], self.plan, header["settings"]["max_evals"]
        is_as_long = (budget, before["budget"]) == (self.settings["max_evals"], now["budget"])
        if is_as_long and (before["max_time"] is None) == (now["max_time"] is None) and len(under_way.numbers):
            states = under_way._replace(tree=self._states(header, under_way.tree, stored, like))
        else:
            ended, states = Rows.joined([ended, under_way]), Rows.none(like)
        has_more_time = (now["max_time"] or np.inf) > (before["max_time"] or np.inf)
        return Saved(ended._replace(tree=_extended(ended.tree, budget, self.engine, has_more_time)), states)

    def _states(self, header: dict[str, Any], records: Record, stored: Arrays, like: State) -> State:
        """The stored states if they fit this recipe, and otherwise fresh ones with what can be carried over."""
        # A named method's digest may differ from an older file's, though its course is the same.
        is_same = header.get("recipe") == carry_over.recipe_digest(self.engine.stage)
        if (is_same or self.method is not None and header["format"] < FORMAT) and fits(like, stored):
            return filled("", like, stored)
        fresh = jax.device_get(_start_each(self.engine, stored[".seed"], records))
        if self.method is not None:
            return carry_over.with_learnt_parts(fresh, stored)
        if header["plan"]["batch"] == self.plan["batch"]:
            warn(
                f'the checkpoint {self.path} was made for another recipe of "auto". Its runs keep their best points, '
                "counts and histories, and their populations join a new search of the evaluations that are left."
            )
        return carry_over.with_stored_members(fresh, stored, self.engine.spec.given)


@jax.jit
def _start_each(engine: Engine, seeds: Any, records: Record) -> State:
    return jax.vmap(engine.start)(seeds, records)


def _as_it_was_written(method: Method, stored: str) -> str:
    """The method's `repr`, less the settings that did not exist yet and that the user has left alone."""
    text = repr(method)
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        is_unset = value in (field.default, field.metadata.get("formerly", field.default))
        if is_unset and not re.search(rf"\b{field.name}=", stored):
            text = text.replace(f", {field.name}={value!r}", "")
    return text


def _extended(records: Record, old_budget: int, engine: Engine, has_more_time: bool) -> Record:
    """Restart the runs that stopped at a limit which has since been raised."""
    wanting = [Status.MAX_EVALS] * bool(engine.budget > old_budget) + [Status.MAX_TIME] * has_more_time
    goes_on = records.running | np.isin(records.status, [*wanting, Status.ALL_FAILED] if wanting else [])
    status = np.where(goes_on, np.where(records.nfev < engine.budget, Status.RUNNING, Status.MAX_EVALS), records.status)
    if engine.budget != old_budget:
        parts = {each.name: each.extended(records.parts[each.name], records, old_budget) for each in engine.recorders}
        records = records._replace(parts=parts)
    return records._replace(status=status.astype(np.int32))  # type: ignore[arg-type]
