"""Rewriting the arrays of a checkpoint of format 3 or earlier as those of format 4."""

from typing import Any

import numpy as np

from jaxde.checkpoints.saved import Arrays, under


def upgraded(header: dict[str, Any], arrays: Arrays) -> Arrays:
    arrays = dict(arrays)
    _halve_elites(arrays)
    _gather_points(arrays, header["settings"]["runs"])
    return arrays


def _halve_elites(arrays: Arrays) -> None:
    """RDEx's elite had a second half for a generation's newcomers, which are in its front too."""
    for name in arrays:
        if name.endswith(".elite") and (front := arrays.get(name.removesuffix("elite") + "front.slots")) is not None:
            arrays[name] = arrays[name][:, : front.shape[1]]


def _gather_points(arrays: Arrays, runs: int) -> None:
    """Each run's record had all of its points, with room to spare."""
    logbooks = {"records": "runs.records.tree.logbook", "states": "runs.states.tree.record.logbook"}
    longest = max(np.max(arrays.get(f"{prefix}.size", 0), initial=0) for prefix in logbooks.values())
    for part, prefix in logbooks.items():
        for name, stored in under(prefix, arrays).items():
            if stored.ndim > 1:
                stored, arrays[prefix + name] = stored[:, :longest], stored[:, :0]
            gathered = arrays.setdefault(f"points{name}", np.zeros((runs, *stored.shape[1:]), stored.dtype))
            gathered[arrays[f"runs.{part}.numbers"]] = stored
