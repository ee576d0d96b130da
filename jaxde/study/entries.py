"""Reading a folder for each algorithm, and making sure that they can be compared."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxde.core.checks import one_of, whole_number
from jaxde.problems.catalogue import SUITES
from jaxde.problems.data import Folder
from jaxde.study.curves import Curves
from jaxde.study.entry import Entry, name_of, read_entry
from jaxde.study.identity import Identity
from jaxde.study.layout import check_none_is_cut
from jaxde.study.questions import in_doubt
from jaxde.study.tables import shown

Said = str | Mapping[str, str] | None
"""One answer for all entrants' folders, or one for each by name. The name "" stands for the rest."""
Functions = Iterable[int | str] | str | None
_MOST_RUNS = 50_000  # every pair of them is scored


class Entries(NamedTuple):
    """Curves of one shape for each function, by function and then in the order of `names`."""

    names: list[str]
    curves: dict[int | str, list[Curves]]
    constrained: bool
    complexity: dict[str, dict[str, float]]
    notes: list[str]

    @property
    def measure(self) -> str:
        """What the curves hold."""
        return "quality" if self.constrained else "error" if isinstance(next(iter(self.curves)), int) else "value"


def label(function: int | str) -> str:
    return function if isinstance(function, str) else f"F{function}"


def _renumber(entries: list[Entry], notes: list[str]) -> None:
    """Change to the CEC numbers. Files 1 to 29 alone cannot tell whether F2 or F30 is the one left out."""
    whole = set(range(1, 30))
    unsaid = [e for e in entries if e.layout.numbering is None and e.layout.constrained == "no"]
    unsaid = [e for e in unsaid if 30 not in e.files and set(e.files) not in ({1}, whole - {2})]
    if unsaid:
        numbers = set(unsaid[0].files)
        if numbers == whole or any(set(e.files) != numbers or e.layout.numbering == "skip-f2" for e in entries):
            doubt = "its number could be CEC 2017's, or could count from 1 with F2 left out"
            raise in_doubt(unsaid[0].files[max(numbers)], doubt, "numbering", [e.layout.name for e in unsaid])
        notes.append(
            "Every folder has the same file numbers, so files are matched by number. --numbering overrules this."
        )
    for entry in entries:
        if entry.layout.numbering == "skip-f2":
            entry.files = {k + (k > 1): path for k, path in entry.files.items()}


def _check_alike(entries: list[Entry]) -> None:
    def differing(values: list[tuple[Any, Any]], what: str, remedy: str) -> None:
        known = [(path, value) for path, value in values if value is not None]
        for path, value in known[1:]:
            if value != known[0][1]:
                raise ValueError(f"{known[0][0]} has {what}={known[0][1]} but {path} has {value}: {remedy}")

    if any(entry.is_own for entry in entries):
        differing([(e.folder, "own" if e.is_own else "a built-in one") for e in entries], "suite", "compare one suite")
    firsts = [(next(iter(entry.files.values())), entry) for entry in entries]
    differing(
        [(file, e.layout.constrained) for file, e in firsts],
        "constrained",
        "compare one suite, or correct it with --constrained",
    )
    differing([(file, e.dim) for file, e in firsts], "D", "compare one dimension, with --dim")
    ours = [(entry.folder, entry.manifest["protocol"]) for entry in entries if entry.manifest]
    for setting in ("suite", "instance"):
        differing([(folder, str(protocol.get(setting))) for folder, protocol in ours], setting, "run them alike")
    differing(
        [(folder, protocol["max_evals"] or _usual_budget(protocol)) for folder, protocol in ours],
        "max_evals",
        "run them alike",
    )


def _usual_budget(protocol: dict[str, Any]) -> int | str:
    suite = SUITES.get(protocol["suite"])
    return suite.evaluations_per_variable * protocol["dim"] if suite else "the default"


def _check_same_problem(entries: list[Entry], name: str) -> None:
    """Residuals only help a search, so one algorithm may have had them and another their sum of squares."""
    known = [(e, Identity.read(e.manifest["functions"][name]).without_residuals()) for e in entries if e.manifest]
    for (one, identity), (other, others_identity) in itertools.combinations(known, 2):
        # An older record of a host problem says nothing of constraints, but its results show whether it had any.
        is_old = identity.form is None or others_identity.form is None
        paired = {e.files[name] in e.constrained for e in (one, other)}
        if not identity.agrees_with(others_identity) or (is_old and len(paired) > 1):
            raise ValueError(
                f"{one.folder} and {other.folder} had different problems called {shown(name)}, "
                "by their study.json: run one again"
            )


def _chosen_functions(entries: list[Entry], functions: Functions, notes: list[str]) -> list[Any]:
    every = list(dict.fromkeys(k for entry in entries for k in entry.files))
    every = every if entries[0].is_own else sorted(every)
    common = [k for k in every if all(k in entry.files for entry in entries)]
    if isinstance(functions, str):
        one_of("functions", functions, ["common"])
        chosen = common
    elif functions is not None and entries[0].is_own:
        chosen = [one_of("functions", name, every) for name in dict.fromkeys(map(str, functions))]
    elif functions is not None:
        chosen = sorted({whole_number("functions", k, least=0) for k in functions})
    elif 2 in every and 2 not in common and entries[0].layout.constrained == "no":
        chosen = [k for k in every if k != 2]
        notes.append("F2 is left out, as in the competitions: not every folder has it.")
    else:
        chosen = every
    for entry in entries:
        for k in (k for k in chosen if k not in entry.files):
            other = next((f", unlike {e.files[k]}" for e in entries if k in e.files), "")
            what = shown(label(k))
            if functions is not None:
                raise ValueError(f"{entry.folder} has no file for {what}{other}: leave it out of --functions")
            doubt = f"{entry.layout.name} has no file for {what}{other}"
            raise in_doubt(entry.folder, doubt, "functions", [], ["common"])
    if not chosen:
        raise ValueError("the folders have no function in common: check --numbering and --functions")
    return chosen


def _aligned(entries: list[Entry], k: int | str, runs: int | None) -> list[Curves]:
    """Cut all folders to the same records and runs. The first population's record counts only if all have it."""
    lacking = any(entry.layout.first_record == "no" for entry in entries)
    skipped = (int(lacking and entry.layout.first_record == "yes") for entry in entries)
    aligned = [e.curves[e.files[k]].sliced(slice(n, None), slice(runs)) for e, n in zip(entries, skipped, strict=True)]
    records, counts = zip(*(curves.f.shape for curves in aligned), strict=True)
    if len(set(records)) > 1:
        short, long = (entries[records.index(extreme(records))].files[k] for extreme in (min, max))
        doubt = f"it has {min(records)} records but {long} has {max(records)}"
        unsure = [entry.layout.name for entry in entries if entry.layout.first_record is None]
        if not unsure or max(records) > min(records) + 1:
            raise ValueError(f"{short}: {doubt}: compare results of one protocol, or check --first-record")
        raise in_doubt(short, f"{doubt}. If one more is the first population's", "first_record", unsure)
    if min(counts) != (runs or max(counts)):
        fewest = entries[counts.index(min(counts))].files[k]
        least = min(curves.f.shape[1] for entry in entries for curves in entry.curves.values())
        more = f"{runs} are wanted" if runs else f"{entries[counts.index(max(counts))].files[k]} has {max(counts)}"
        raise ValueError(f"{fewest} has {min(counts)} runs but {more}: pass --runs {least}")
    if sum(counts) > _MOST_RUNS:
        raise ValueError(
            f"{entries[0].files[k]} has {counts[0]:,} runs, and no more than {_MOST_RUNS:,} can be scored in all: "
            "check --runs-in, or pass --runs"
        )
    return aligned


def read_entries(
    folders: Sequence[Folder], functions: Functions, runs: int | None, dim: int | None, **said: Said
) -> Entries:
    names = [name_of(Path(folder)) for folder in folders]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"the folders are called {names}: name one for each algorithm, each with its own name")
    runs, dim = (None if n is None else whole_number(option, n) for option, n in (("runs", runs), ("dim", dim)))
    answers = {}
    for option, given in said.items():
        for name, answer in (given if isinstance(given, Mapping) else {"": given}).items():
            if answer is not None:
                answers[option, name and one_of(f"{option} for the folder", name, names)] = answer
    entries = [read_entry(Path(folder), answers, dim) for folder in folders]
    counted = (e.layout.name for e in entries if e.layout.last_record == "count")
    notes = [f"{name}: the last record holds counts of evaluations, and is left out." for name in counted]
    _check_alike(entries)
    _renumber(entries, notes)
    chosen = _chosen_functions(entries, functions, notes)
    for name in chosen if entries[0].is_own else ():
        _check_same_problem(entries, name)
    for entry in (e for e in entries if not e.manifest):
        check_none_is_cut({entry.files[k]: entry.curves[entry.files[k]] for k in chosen})
        if unended := [entry.files[k] for k in chosen if entry.files[k] in entry.unended]:
            others = f", like those of {len(unended) - 1} more files" * (len(unended) > 1)
            notes.append(f"{unended[0]}: its last line has no end{others}, so check that its last number is whole.")
    curves = {k: _aligned(entries, k, runs) for k in chosen}
    constrained = any(entry.files[k] in entry.constrained for entry in entries for k in chosen)
    timed = {e.layout.name: e.manifest["complexity"] for e in entries if e.manifest and "complexity" in e.manifest}
    return Entries(names, curves, constrained, timed, notes)
