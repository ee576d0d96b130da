"""Rewriting a checkpoint of format 1, which has its arrays by cohort and knows no stages, as one of format 2."""

import re
from typing import Any

import numpy as np

from jaxde.checkpoints.saved import Arrays, under
from jaxde.core.result import Status


def upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays that format 2 would have. Of a run's state, only its evolution is kept."""
    settings = header["settings"]
    algorithm = re.sub(r"^Auto\(.*", "auto", settings["algorithm"])
    settings = settings | {"algorithm": algorithm, "refine": settings["refine"] > 0}
    plan = {"budget": settings["max_evals"], "batch": None, "max_time": None}
    ended, under_way = [], []
    for cohort in sorted(map(int, header["cohorts"])):
        record = under(f"{cohort}.record", arrays)
        if settings["stochastic"]:  # what it holds is the luckiest sample
            record[".stderr"] = np.full_like(record[".best.f"], np.inf)
        numbers = cohort * len(record[".nfev"]) + np.arange(len(record[".nfev"]))
        goes_on = (record[".status"] == Status.RUNNING) & bool(header["cohorts"][str(cohort)])
        goes_on &= ~arrays.get(f"{cohort}.runs.refinement.begun", np.False_)
        counts = numbers < settings["runs"]
        ended.append(_rows({".numbers": numbers} | _renamed(".tree", record), counts & ~goes_on))
        if goes_on.any():
            search = under(f"{cohort}.runs.search", arrays)
            state = _renamed(".tree.record", record) | _renamed(".tree.stage", _evolution(search, record))
            under_way.append(_rows(state | {".numbers": numbers, ".tree.seed": search[".seed"]}, counts & goes_on))
    runs = _renamed("runs.records", _joined(ended)) | _renamed("runs.states", _joined(under_way))
    return header | {"settings": settings, "plan": plan}, runs | {"probe": arrays["probe"]}


def _renamed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def _rows(arrays: Arrays, chosen: np.ndarray) -> Arrays:
    return {name: array[chosen] for name, array in arrays.items()}


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}


def _evolution(search: Arrays, record: Arrays) -> Arrays:
    search = _without_detours(search, record[".nfev"]) if ".method.main.population.slots" in search else search
    members = search[".method.population.slots" if ".method.population.slots" in search else ".free"]
    began_at = search[".clock.began_at"]
    return {name: array for name, array in search.items() if name != ".seed"} | {
        ".clock.origin": 0 * began_at,
        ".clock.first_size": np.full_like(began_at, members.shape[1]),
        ".clock.told": record[".nfev"] - began_at,
        ".clock.generations": record[".generations"],
    }


def _without_detours(search: Arrays, nfev: np.ndarray) -> Arrays:
    """Detours had rows in the pool. Only the members and the archive are kept, and the generation begins again."""
    method = under(".method.main", search)
    runs, size = method[".population.slots"].shape
    kept = np.concatenate([method[".population.slots"], method[".archive.slots"]], axis=1)
    rows = np.pad(kept, ((0, 0), (1 + size, 0)))  # after the vacant slot and those of the trials
    pool = {name: array[np.arange(runs)[:, None], rows] for name, array in under(".pool", search).items()}
    slots = np.where(kept == 0, 0, 1 + size + np.arange(kept.shape[1], dtype=np.int32))
    method |= {".population.slots": slots[:, :size], ".archive.slots": slots[:, size:]}
    clock = under(".clock", search)
    clock |= {".began_at": np.where(clock[".began_at"] == 0, 0, nfev), ".first_free": 0 * nfev}
    free = np.tile(np.arange(1, 1 + size, dtype=np.int32), (runs, 1))
    return _renamed(".pool", pool) | _renamed(".method", method) | _renamed(".clock", clock) | {".free": free}
