"""Rewriting the arrays of a checkpoint of format 3 or earlier as those of format 4."""

import re
from typing import Any

import numpy as np

from jaxde.checkpoints.saved import Arrays, under

_PARTS = {"history": "['history'].best", "history_x": "['history'].x", "logbook": "['points']"}
_PARTS |= {name: f"[{name!r}]" for name in ("first", "minima", "stderr")}


def upgraded(header: dict[str, Any], arrays: Arrays) -> Arrays:
    arrays = dict(arrays)
    _halve_elites(arrays)
    _gather_points(arrays, header["settings"]["runs"])
    for record in ("runs.records.tree", "runs.states.tree.record"):
        if (x := arrays.get(f"{record}.x")) is not None:  # not every history had its points
            shape = len(x), header["settings"]["history"], x.shape[1]
            arrays.setdefault(f"{record}.history_x", np.broadcast_to(np.array(np.nan, x.dtype), shape))
    return {_renamed(name): array for name, array in arrays.items()}


def _renamed(name: str) -> str:
    """What each recorder keeps was a field of the record."""
    return re.sub(rf"^(runs\.records\.tree|runs\.states\.tree\.record)\.({'|'.join(_PARTS)})\b", _as_part, name)


def _as_part(found: re.Match[str]) -> str:
    return f"{found[1]}.parts{_PARTS[found[2]]}"


def _halve_elites(arrays: Arrays) -> None:
    """RDEx's elite had a second half for a generation's newcomers, which are in its front too."""
    for name in arrays:
        if name.endswith(".elite") and (front := arrays.get(name.removesuffix("elite") + "front.slots")) is not None:
            arrays[name] = arrays[name][:, : front.shape[1]]


def _gather_points(arrays: Arrays, runs: int) -> None:
    """Move each run's points out of its record, where format 3 kept them with spare rows."""
    logbooks = {"records": "runs.records.tree.logbook", "states": "runs.states.tree.record.logbook"}
    longest = max(np.max(arrays.get(f"{prefix}.size", 0), initial=0) for prefix in logbooks.values())
    for part, prefix in logbooks.items():
        for name, stored in under(prefix, arrays).items():
            if stored.ndim > 1:
                stored, arrays[prefix + name] = stored[:, :longest], stored[:, :0]
            gathered = arrays.setdefault(f"points{name}", np.zeros((runs, *stored.shape[1:]), stored.dtype))
            gathered[arrays[f"runs.{part}.numbers"]] = stored
