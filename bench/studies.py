"""Results from jaxde's own studies, kept in bench/results so that the scripts share them. Delete it to run afresh."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxde
from bench.tables import RESULTS
from jaxde.api.search import Search
from jaxde.study.complexity import one_of_many
from jaxde.study.curves import Curves
from jaxde.study.entries import read_entries


def curves(algorithm: str, suite: str = "cec2017", runs: int = 25) -> dict[int, Curves]:
    """On a whole suite at D = 30, by function."""
    jax.config.update("jax_enable_x64", True)
    folders = jaxde.study.bench(algorithm, RESULTS, suite=suite, runs=runs, complexity=False, progress=True)
    return {k: each[0] for k, each in read_entries(folders, None, None, None).curves.items()}


def final_values(problems: list[Any], **settings: Any) -> list[list[float]]:
    """Each run's result on problems of one dimension, with the search compiled once for them all."""
    jax.config.update("jax_enable_x64", True)
    search = partial(Search, one_of_many, has_keys=True, **settings)
    return [search(p.lower, p.upper, args=(np.int32(i), problems)).run().fun.tolist() for i, p in enumerate(problems)]


def remembered(name: str, compute: Callable[[], Any], folder: Path = RESULTS) -> Any:
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())
