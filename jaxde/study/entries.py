"""Reading a folder for each algorithm, and making sure that they can be compared."""

import dataclasses
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxde.core.checks import one_of
from jaxde.problems.catalogue import SUITES
from jaxde.problems.data import Folder
from jaxde.study.curves import Curves
from jaxde.study.folder import read_manifest
from jaxde.study.layout import CHOICES, Ambiguous, Layout, read_layout
from jaxde.study.numbers import read_numbers

_SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".mat", ".xls", ".xlsx"}
_FUNCTION = re.compile(r"(?<![A-Za-z0-9])F_?(\d+)(?![A-Za-z0-9])", re.I)
_DIM = re.compile(r"(?<![A-Za-z0-9])(?:D_?(\d+)|(\d+)D)(?![A-Za-z0-9])", re.I)

Said = str | Mapping[str, str] | None
"""One answer for all entrants' folders, or one for each by name. The name "" stands for the rest."""


@dataclasses.dataclass
class _Entry:
    folder: Path
    layout: Layout
    files: dict[int, Path]
    curves: dict[Path, Curves]
    dim: int | None
    manifest: dict[str, Any] | None


class Entries(NamedTuple):
    """Curves of one shape for each function, by function and then in the order of `names`."""

    names: list[str]
    curves: dict[int, list[Curves]]
    constrained: bool
    complexity: dict[str, dict[str, float]]
    notes: list[str]


def _dim_of(path: Path) -> int | None:
    found = _DIM.findall(path.stem)
    return int("".join(found[-1])) if found else None


def _result_files(folder: Path, dim: int | None) -> tuple[dict[int, Path], int | None]:
    paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in _SUFFIXES and path.name[0] not in ".~"]
    paths = [path for path in paths if _FUNCTION.search(path.stem) and (dim is None or _dim_of(path) in (None, dim))]
    if not paths:
        raise FileNotFoundError(
            f"{folder} has no result files{f' for D = {dim}' if dim else ''}, named like NAME_D30_F1.txt"
        )
    dims = {_dim_of(path): path for path in paths if _dim_of(path) is not None}
    if len(dims) > 1:
        raise ValueError(f"{' and '.join(map(str, dims.values()))} are for different dimensions: pass --dim")
    files: dict[int, Path] = {}
    for path in paths:
        if (other := files.setdefault(int(_FUNCTION.findall(path.stem)[-1]), path)) != path:
            raise ValueError(f"{other} and {path} are for the same function: move one away")
    return files, next(iter(dims), None)


def _read(folder: Path, name: str, dim: int | None, said: dict[str, Said]) -> _Entry:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder: name one folder of result files for each algorithm")
    (files, dim), manifest = _result_files(folder, dim), read_manifest(folder)
    if manifest is not None:
        constrained = SUITES[one_of("suite", manifest["protocol"]["suite"], SUITES)].constrained
        layout = Layout(name, "columns", "yes" if constrained else "no", "yes", "value", "cec")
    else:
        answers = {flag: a.get(name, a.get("")) if isinstance(a, Mapping) else a for flag, a in said.items()}
        layout = Layout(
            name, **{flag: answer and one_of(flag, answer, CHOICES[flag]) for flag, answer in answers.items()}
        )
    curves, layout = read_layout({path: read_numbers(path) for path in files.values()}, layout)
    return _Entry(folder, layout, files, curves, dim, manifest)


def _renumber(entries: list[_Entry], notes: list[str]) -> None:
    """To the CEC numbers. Files 1 to 29 alone cannot tell whether F2 or F30 is the one left out."""
    whole = set(range(1, 30))
    unsaid = [e for e in entries if e.layout.numbering is None and e.layout.constrained == "no"]
    unsaid = [e for e in unsaid if 30 not in e.files and set(e.files) not in ({1}, whole - {2})]
    if unsaid:
        numbers = set(unsaid[0].files)
        if numbers == whole or any(set(e.files) != numbers or e.layout.numbering == "skip-f2" for e in entries):
            doubt = "its number could be CEC 2017's, or could count from 1 with F2 left out"
            raise Ambiguous(unsaid[0].files[max(numbers)], doubt, "numbering", unsaid[0].layout.name)
        notes.append(
            "Every folder has the same file numbers, so files are matched by number. --numbering overrules this."
        )
    for entry in entries:
        if entry.layout.numbering == "skip-f2":
            entry.files = {k + (k > 1): path for k, path in entry.files.items()}


def _check_alike(entries: list[_Entry]) -> None:
    def differing(values: list[tuple[Path, Any]], what: str, remedy: str) -> None:
        known = [(path, value) for path, value in values if value is not None]
        for path, value in known[1:]:
            if value != known[0][1]:
                raise ValueError(f"{known[0][0]} has {what}={known[0][1]} but {path} has {value}: {remedy}")

    firsts = [next(iter(entry.files.values())) for entry in entries]
    differing(
        [(path, e.layout.constrained) for path, e in zip(firsts, entries, strict=True)],
        "constrained",
        "compare one suite, or correct it with --constrained",
    )
    differing(
        [(path, e.dim) for path, e in zip(firsts, entries, strict=True)], "D", "compare one dimension, with --dim"
    )
    own = [(entry.folder, entry.manifest["protocol"]) for entry in entries if entry.manifest]
    for setting in ("suite", "instance"):
        differing([(folder, str(protocol.get(setting))) for folder, protocol in own], setting, "run them alike")
    budgets = [(folder, p["max_evals"] or SUITES[p["suite"]].evaluations_per_variable * p["dim"]) for folder, p in own]
    differing(budgets, "max_evals", "run them alike")


def _chosen_functions(entries: list[_Entry], functions: Iterable[int] | str | None, notes: list[str]) -> list[int]:
    common, every = (sorted(combine(*(set(e.files) for e in entries))) for combine in (set.intersection, set.union))
    if isinstance(functions, str):
        one_of("functions", functions, ["common"])
        chosen = common
    elif functions is not None:
        chosen = sorted(set(functions))
    elif 2 in every and 2 not in common and entries[0].layout.constrained == "no":
        chosen = [k for k in every if k != 2]
        notes.append("F2 is left out, as in the competitions: not every folder has it.")
    else:
        chosen = every
    for entry in entries:
        for k in (k for k in chosen if k not in entry.files):
            other = next((f", unlike {e.files[k]}" for e in entries if k in e.files), "")
            raise ValueError(
                f"{entry.folder} has no file for F{k}{other}: pass --functions common, or a list such as 1,3-10"
            )
    if not chosen:
        raise ValueError("the folders have no function in common: check --numbering and --functions")
    return chosen


def _aligned(entries: list[_Entry], k: int, runs: int | None) -> list[Curves]:
    """Over the same records and runs. The first population's record counts only if every folder has it."""
    lacking = any(entry.layout.first_record == "no" for entry in entries)
    aligned = []
    for entry in entries:
        path = entry.files[k]
        curves = entry.curves[path].sliced(
            slice(int(lacking and entry.layout.first_record == "yes"), None), slice(runs)
        )
        aligned.append(curves)
        (records, count), (other_records, other_count) = curves.f.shape, aligned[0].f.shape
        if records != other_records:
            unsure = next((e for e in (entry, entries[0]) if e.layout.first_record is None), entry)
            doubt = f"it has {records} records but {entries[0].files[k]} has {other_records}"
            doubt += ". If one more is the first population's"
            raise Ambiguous(path, doubt, "first_record", unsure.layout.name)
        if count != (runs or other_count):
            wanted = f"{entries[0].files[k]} has {other_count}" if runs is None else f"{runs} are wanted"
            raise ValueError(f"{path} has {count} runs but {wanted}: pass --runs {min(count, other_count)}")
    return aligned


def read_entries(
    folders: Sequence[Folder], functions: Iterable[int] | str | None, runs: int | None, dim: int | None, **said: Said
) -> Entries:
    names = [Path(os.path.abspath(folder)).name for folder in folders]  # noqa: PTH100 (a link keeps its own name)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"the folders are called {names}: name one for each algorithm, each with its own name")
    for flag, answers in said.items():
        for name in set(answers) - {""} if isinstance(answers, Mapping) else ():
            one_of(f"{flag} for the folder", name, names)
    entries = [_read(Path(folder), name, dim, said) for folder, name in zip(folders, names, strict=True)]
    notes = [
        f"{e.layout.name}: the last record holds counts of evaluations, and is left out."
        for e in entries
        if e.layout.last_record == "count"
    ]
    _check_alike(entries)
    _renumber(entries, notes)
    curves = {k: _aligned(entries, k, runs) for k in _chosen_functions(entries, functions, notes)}
    timed = {e.layout.name: e.manifest["complexity"] for e in entries if e.manifest and "complexity" in e.manifest}
    return Entries(names, curves, entries[0].layout.constrained == "yes", timed, notes)
