"""Stored runs that are given more evaluations or more time than they had."""

import dataclasses
from typing import Any

import numpy as np

from jaxde.core.result import Status
from jaxde.one_run.record import Record, Recorder


def extended(records: Record, old_budget: int, recorder: Recorder, has_more_time: bool) -> Record:
    """Those that ended for want of what there is now more of are running again."""
    wanting = [Status.MAX_EVALS] * (recorder.budget > old_budget) + [Status.MAX_TIME] * has_more_time
    goes_on = records.running | np.isin(records.status, [*wanting, Status.ALL_FAILED] if wanting else [])
    status = np.where(
        goes_on, np.where(records.nfev < recorder.budget, Status.RUNNING, Status.MAX_EVALS), records.status
    )
    # Each new mark takes the last old one that is not after it.
    earlier = np.searchsorted(dataclasses.replace(recorder, budget=old_budget).marks, recorder.marks, side="right") - 1

    def remarked(seen: Any) -> Any:
        is_known = (earlier >= 0) & (recorder.marks <= records.nfev[:, None])
        return np.where(is_known, seen[:, earlier], np.inf).astype(seen.dtype)

    history = records.history if recorder.budget == old_budget else records.history.map(remarked)
    return records._replace(status=status.astype(np.int32), history=history)  # type: ignore[arg-type]
