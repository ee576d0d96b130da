"""Running a study, and taking it up again where it stopped."""

import contextlib
import dataclasses
import platform
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxde.api.search import Search
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.checks import one_of, warn, whole_number
from jaxde.core.method import Method
from jaxde.core.progress import Progress
from jaxde.problems.catalogue import SUITES
from jaxde.problems.data import Folder
from jaxde.recipes.plan import named
from jaxde.study import complexity as timing
from jaxde.study import own
from jaxde.study.ahead import compiled_ahead
from jaxde.study.entries import label
from jaxde.study.files import file_at
from jaxde.study.folder import check_whole, write_curves
from jaxde.study.manifest import MANIFEST, OWN_SUITE, read_manifest, write_manifest
from jaxde.study.protocol import Protocol
from jaxde.study.reading import read_numbers
from jaxde.study.tables import shown

Entrant = str | Method


def bench(
    algorithms: Entrant | Iterable[Entrant] | Mapping[str, Entrant],
    out: Folder,
    *,
    suite: str | Mapping[str, Any] = "cec2017",
    dim: int = 30,
    functions: Iterable[int | str] | None = None,
    runs: int = 25,
    max_evals: float | None = None,
    key: int = 0,
    data_dir: Folder | None = None,
    instance: int | None = None,
    complexity: bool = True,
    progress: bool = False,
) -> list[Path]:
    """Run algorithms under the competition's protocol. Calling it again does only what is missing.

    It works in JAX's default float type.

    Args:
        algorithms: Names or algorithms, or a mapping to them from the names that their folders should have.
        out: The folder in which each algorithm gets a folder of its own.
        suite: "cec2017", "cec2017-constrained", "classic" or "classic-shifted". Or a dict of your own problems, which
            are callables that have `lower` and `upper`.
        dim: The number of variables, in a built-in suite.
        functions: The numbers or names of the problems to run. By default, the whole suite.
        runs: The number of runs on each problem.
        max_evals: A run's budget. By default the protocol's: 10,000 for each variable, or 20,000 under constraints.
        key: The seed.
        data_dir: The folder of a CEC suite's official data.
        instance: A seed from which to make such data instead.
        complexity: Add the competition's timings T1 and T2, on a built-in suite.
        progress: Show a progress bar.

    Returns:
        The folder of each algorithm.

    Example:
        >>> methods = {"cautious": jaxde.ALGORITHMS["de"](rate=0.1), "bold": "de"}
        >>> small = dict(suite="classic", functions=[1], dim=2, runs=3, max_evals=400, complexity=False)
        >>> [folder.name for folder in jaxde.study.bench(methods, "results", **small)]
        ['cautious', 'bold']
    """
    budget = None if max_evals is None else whole_number("max_evals", max_evals)
    counts, kind = (whole_number("runs", runs), budget, whole_number("key", key, least=0)), jnp.result_type(float).name
    if isinstance(suite, str):
        seed = None if instance is None else whole_number("instance", instance, least=0)
        protocol = Protocol(one_of("suite", suite, SUITES), whole_number("dim", dim), *counts, seed, kind)
        numbers = SUITES[suite].functions if functions is None else [whole_number("functions", k) for k in functions]
        problems: dict[Any, Any] = {k: protocol.problem(k, data_dir) for k in numbers}
    elif data_dir is not None or instance is not None:
        raise ValueError("data_dir and instance are for the CEC suites: leave them out with your own problems")
    else:
        protocol, problems = own.OwnProtocol(OWN_SUITE, None, *counts, None, kind), own.read_problems(suite, functions)
        complexity = False
    if not problems:
        raise ValueError("functions is empty: name at least one, or leave it out for the whole suite")
    methods = {Path(out) / name: _as_begun(Path(out) / name, method) for name, method in _named(algorithms).items()}
    manifests = {folder: _opened(folder, method, protocol, problems) for folder, method in methods.items()}
    missing = [
        (folder, k)
        for folder, manifest in manifests.items()
        for k, problem in problems.items()
        if not _is_done(folder, manifest, protocol, k, problem)
    ]
    total = len(methods) * len(problems)
    searches = compiled_ahead(protocol.search(problems[k], methods[folder]) for folder, k in missing)
    bar = Progress(total, "functions", is_shown=progress)
    with contextlib.closing(bar), contextlib.closing(searches):
        for done, ((folder, k), search) in enumerate(zip(missing, searches, strict=True), total - len(missing)):
            bar.show(done, shown(f"at {folder.name} {label(k)}"))
            _run_one(folder, manifests[folder], search, protocol, k, problems[k])
        bar.show(total, "")
        for folder, manifest in manifests.items():
            _complete_identities(folder, manifest, protocol, problems)
            if complexity and manifest.get("complexity", {}).get("functions") != list(problems):
                bar.show(total, shown(f"at {folder.name} T1 and T2"))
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


def _defaults(method: Entrant) -> dict[str, Any]:
    """The defaults of jaxde's own settings. A folder that does not name one is from before it could be changed."""
    fields = dataclasses.fields(named(method))
    return {field.name: field.default for field in fields if field.metadata.keys() & {"range", "whole"}}


def _former_settings(method: Entrant) -> dict[str, Any]:
    """What a folder was run with, if it is from before these settings existed."""
    fields = dataclasses.fields(named(method))
    return {field.name: field.metadata["formerly"] for field in fields if "formerly" in field.metadata}


def _as_begun(folder: Path, method: Entrant) -> Entrant:
    """Restore the settings that a folder was begun with, since its results must be of one method."""
    manifest, algorithm = read_manifest(folder), named(method)
    if manifest is None or manifest["algorithm"].get("class") != type(algorithm).__name__:
        return method
    for name, former in _former_settings(method).items():
        if name not in manifest["algorithm"] and getattr(algorithm, name) != former:
            warn(f"{folder} was begun with {name}={former}, and goes on so, unlike a new folder")
            method = algorithm = dataclasses.replace(algorithm, **{name: former})
    return method


def _opened(folder: Path, method: Entrant, protocol: Protocol, problems: dict[Any, Any]) -> dict[str, Any]:
    """The folder's record, after checking that what it already holds belongs to this study."""
    wanted = {"protocol": dataclasses.asdict(protocol), "algorithm": _described(method)}
    manifest, code = read_manifest(folder), UserCode(algorithm=type(named(method)))
    if manifest is None:
        if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise FileExistsError(f"{folder} holds other files and no {MANIFEST}: choose another folder")
        return {"format": protocol.format, **wanted, "code": code.as_stored(), "functions": {}}
    for name, value in (_defaults(method) | _former_settings(method)).items():
        manifest["algorithm"].setdefault(name, value)
    for part, settings in wanted.items():
        for name, value in settings.items():
            if (stored := manifest[part].get(name)) != value:
                found = f"{name}={stored!r}" if name in manifest[part] else f"no {name}"
                raise ValueError(
                    f"{folder / MANIFEST} records a study with {found}, not {value!r}: "
                    "match it, or choose another folder"
                )
    edits = [("the method", code.edit_since(manifest.get("code", {})))]
    for k, problem in problems.items():
        if (stored := manifest["functions"].get(str(k))) is not None:
            if not protocol.recognises(stored, problem):
                raise _other_problem(folder, k)
            edits.append((label(k), protocol.edit_since(stored, problem)))
    for name, edit in edits:
        if edit:
            raise ValueError(
                f"{folder / MANIFEST} records other code for {shown(name)}, which differs in its {edit.where}: "
                f"use that, or choose another folder. {edit.remedy}"
            )
    return manifest | {"code": code.as_stored()}


def _other_problem(folder: Path, k: Any) -> ValueError:
    return ValueError(
        f"{folder / MANIFEST} records other data or code for {shown(label(k))}: use that, or choose another folder"
    )


def _is_done(folder: Path, manifest: dict[str, Any], protocol: Protocol, k: Any, problem: Any) -> bool:
    """Whether the function has a whole file of results. A damaged one costs a warning, and is written again."""
    about = manifest["functions"].get(str(k))
    if about is None or not (path := folder / about["file"]).exists():
        return False
    try:
        numbers = read_numbers(file_at(path))
        check_whole(numbers, protocol.records(k), protocol.runs, protocol.constrained)
    except ValueError as error:
        warn(f"{shown(label(k))} is run again, as its file is damaged. {str(error).rpartition(': ')[0] or error}")
        return False
    if not protocol.could_give(problem, numbers.table):
        raise _other_problem(folder, k)
    return True


def _complete_identities(folder: Path, manifest: dict[str, Any], protocol: Protocol, problems: dict[Any, Any]) -> None:
    """Add what an older version did not keep of each problem, and its code as it is now, so that an edit is noticed.

    This waits until the runs are done, as a checkpoint may yet show that the problem is another.
    """
    for k, problem in problems.items():
        stored, now = manifest["functions"][str(k)], protocol.identity(problem)
        stored |= {name: value for name, value in now.items() if name == "code" or name not in stored}
    if manifest != read_manifest(folder):
        with contextlib.suppress(OSError):  # a finished folder may be read-only
            write_manifest(folder, manifest)


def _run_one(folder: Path, manifest: dict[str, Any], search: Search, protocol: Protocol, k: Any, problem: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    number = protocol.number(k, manifest)
    checkpoint = folder / f".F{number}.checkpoint"
    if str(k) not in manifest["functions"]:
        checkpoint.unlink(missing_ok=True)  # nothing records which problem it was of
        manifest["format"] = protocol.format
        manifest["functions"][str(k)] = {"file": protocol.file_name(folder, number)} | protocol.identity(problem)
    entry = manifest["functions"][str(k)]
    versions = {name: version(name) for name in ("jaxde", "jax", "jaxlib")} | {"python": platform.python_version()}
    entry |= {"versions": versions, "device": jax.devices()[0].device_kind}
    write_manifest(folder, manifest)
    curves = protocol.run(search, checkpoint)
    write_curves(folder / entry["file"], curves, constrained=search.engine.spec.constraints > 0)
    checkpoint.unlink(missing_ok=True)
