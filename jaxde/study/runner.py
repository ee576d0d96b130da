"""Running a study, and taking it up again where it stopped."""

import contextlib
import dataclasses
import hashlib
import platform
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxde.algorithms.recipes import named
from jaxde.core.algorithm import Method
from jaxde.core.checks import one_of, whole_number
from jaxde.many_runs.ahead import compiled_ahead
from jaxde.many_runs.search import Search
from jaxde.problems.catalogue import SUITES
from jaxde.problems.data import Folder
from jaxde.study import complexity as timing
from jaxde.study.folder import FORMAT, MANIFEST, read_manifest, write_curves, write_manifest
from jaxde.study.protocol import Protocol

Entrant = str | Method


def bench(
    algorithms: Entrant | Iterable[Entrant] | Mapping[str, Entrant],
    out: Folder,
    *,
    suite: str = "cec2017",
    dim: int = 30,
    functions: Iterable[int] | None = None,
    runs: int = 25,
    max_evals: float | None = None,
    key: int = 0,
    data_dir: Folder | None = None,
    instance: int | None = None,
    complexity: bool = True,
    progress: bool = False,
) -> list[Path]:
    """Run algorithms under the competition's protocol, and return the folder written for each under `out`.

    `algorithms` are names or algorithms, or a mapping to them from the names that their folders should have.
    Calling it again does only what is missing. `complexity` adds the timings T1 and T2.
    """
    budget = None if max_evals is None else whole_number("max_evals", max_evals)
    counts = whole_number("dim", dim), whole_number("runs", runs), budget, whole_number("key", key, least=0)
    seed = None if instance is None else whole_number("instance", instance, least=0)
    protocol = Protocol(one_of("suite", suite, SUITES), *counts, seed, jnp.result_type(float).name)
    numbers = SUITES[suite].functions if functions is None else [whole_number("functions", k) for k in functions]
    problems = {k: protocol.problem(k, data_dir) for k in numbers}
    if not problems:
        raise ValueError("functions is empty: name at least one, or leave it out for the whole suite")
    methods = {Path(out) / name: method for name, method in _named(algorithms).items()}
    manifests = {folder: _opened(folder, method, protocol, problems) for folder, method in methods.items()}
    missing = [(folder, k) for folder in methods for k in problems if not _is_done(folder, manifests[folder], k)]
    total = len(methods) * len(problems)
    searches = compiled_ahead(protocol.search(problems[k], methods[folder]) for folder, k in missing)
    bar = tqdm(total=total, initial=total - len(missing), unit="function", disable=not progress)
    with bar, contextlib.closing(searches):
        for (folder, k), search in zip(missing, searches, strict=True):
            bar.set_description(f"{folder.name} F{k}")
            _run_one(folder, manifests[folder], search, protocol, k, problems[k])
            bar.update()
        for folder, manifest in manifests.items():
            if complexity and manifest.get("complexity", {}).get("functions") != list(problems):
                bar.set_description(f"{folder.name} T1 and T2")
                figures = timing.measure(methods[folder], list(problems.values()))
                write_manifest(folder, manifest | {"complexity": figures | {"functions": list(problems)}})
    return list(methods)


def _named(algorithms: Any) -> dict[str, Entrant]:
    if isinstance(algorithms, Mapping):
        pairs = list(algorithms.items())
    else:
        listed = [algorithms] if isinstance(algorithms, str | Method) else algorithms
        pairs = [(method if isinstance(method, str) else type(method).__name__, method) for method in listed]
    names = [name.casefold() for name, _ in pairs]
    for name, _ in pairs:
        if names.count(name.casefold()) > 1 or not re.fullmatch(r'[^./\\:*?"<>|][^/\\:*?"<>|]*', name):
            raise ValueError(f"{name!r} cannot name a folder of its own: give each algorithm a distinct, plain name")
    return dict(pairs)


def _described(method: Entrant) -> dict[str, Any]:
    if method == "auto":
        return {"class": "auto"}
    algorithm = named(method)
    settings = {field.name: getattr(algorithm, field.name) for field in dataclasses.fields(algorithm)}
    plain = {
        name: value if isinstance(value, int | float | str | None) else repr(value) for name, value in settings.items()
    }
    return {"class": type(algorithm).__name__} | plain


def _fingerprint(problem: Any) -> str:
    """Of its data, in float32 so that the last bits of a generated rotation do not count."""
    leaves = (np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(problem))
    return hashlib.sha256(b"".join(leaves)).hexdigest()[:16]


def _opened(folder: Path, method: Entrant, protocol: Protocol, problems: dict[int, Any]) -> dict[str, Any]:
    """The folder's record, after checking that what it already holds belongs to this study."""
    wanted = {"protocol": dataclasses.asdict(protocol), "algorithm": _described(method)}
    manifest = read_manifest(folder)
    if manifest is None:
        if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise FileExistsError(f"{folder} holds other files and no {MANIFEST}: choose another folder")
        return {"format": FORMAT, **wanted, "functions": {}}
    for part, settings in wanted.items():
        for name, value in settings.items():
            if (stored := manifest[part].get(name)) != value:
                raise ValueError(
                    f"{folder} was run with {name}={stored!r}, not {value!r}: match it, or choose another folder"
                )
    for k, problem in problems.items():
        if str(k) in manifest["functions"] and manifest["functions"][str(k)]["data"] != _fingerprint(problem):
            raise ValueError(f"{folder} was run on other data for F{k}: use that data, or choose another folder")
    return manifest


def _is_done(folder: Path, manifest: dict[str, Any], k: int) -> bool:
    return str(k) in manifest["functions"] and (folder / manifest["functions"][str(k)]["file"]).exists()


def _run_one(folder: Path, manifest: dict[str, Any], search: Search, protocol: Protocol, k: int, problem: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    checkpoint = folder / f".F{k}.checkpoint"
    entry = manifest["functions"].setdefault(str(k), {"file": f"{folder.name}_D{protocol.dim}_F{k}.txt"})
    versions = {name: version(name) for name in ("jaxde", "jax", "jaxlib")} | {"python": platform.python_version()}
    entry |= {"data": _fingerprint(problem), "versions": versions, "device": jax.devices()[0].device_kind}
    write_manifest(folder, manifest)
    write_curves(folder / entry["file"], protocol.run(search, checkpoint), SUITES[protocol.suite].constrained)
    checkpoint.unlink(missing_ok=True)
