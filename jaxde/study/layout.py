"""Reading a table of numbers as curves. The numbers settle each question where they can, and else a flag must."""

import dataclasses

import numpy as np

from jaxde.study.curves import Curves
from jaxde.study.files import File
from jaxde.study.numbers import Numbers
from jaxde.study.questions import in_doubt

# The protocol's records after the first population's.
_BOUND_RECORDS, _CONSTRAINED_RECORDS = 1000, 2000
_CLEAR_VIOLATION = 1e-4  # entrants may count a smaller one as feasible


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """What the user, or a folder's own record, has said about its files. None stands where nothing was said."""

    name: str
    runs_in: str | None = None
    constrained: str | None = None
    first_record: str | None = None
    last_record: str | None = None
    numbering: str | None = None


def _is_protocol(records: int) -> bool:
    return any(0 <= records - base <= 2 for base in (_BOUND_RECORDS, _CONSTRAINED_RECORDS))


def _falls(table: np.ndarray) -> bool:
    """Whether no column rises, leaving out a last row that may hold counts."""
    body = table[:-1] if _may_be_counts(table[-1]) and len(table) > 2 else table
    return not np.any(body[1:] > body[:-1])


def _may_be_counts(row: np.ndarray) -> bool:
    return bool(np.all(np.isfinite(row) & (row == np.rint(row)) & (row >= 0)) and np.all(row[::2] > 0))


def _runs_in(tables: dict[File, np.ndarray], layout: TableLayout) -> str:
    """Find whether runs lie in rows or columns. One program wrote the folder, so any file may show it."""
    if layout.runs_in is not None:
        return layout.runs_in
    (path, first), *_ = tables.items()
    fits = [_is_protocol(length) for length in first.shape]
    if fits[0] == fits[1]:
        fits = [all(_falls(table.T if flipped else table) for table in tables.values()) for flipped in (False, True)]
    if fits[0] != fits[1]:
        return "columns" if fits[0] else "rows"
    if len(first) > 3 and np.all(first[1:, 0] > first[:-1, 0]) and np.all(first[:, 0] == np.rint(first[:, 0])):
        raise ValueError(
            f"{path}: its first column counts up, as labels or evaluations do: "
            "keep only the results, or if these are results, pass --runs-in rows"
        )
    raise in_doubt(path, "its runs could be its columns or its rows", "runs_in", [layout.name])


def _refuse_labels(path: File, table: np.ndarray) -> None:
    """A spreadsheet's numbering of the records or the runs would pass for results."""
    counts_records = len(table) > 3 and np.any(np.all(table[1:] > table[:-1], axis=0))
    counts_runs = (
        min(table.shape) > 2
        and table[0, 0] in (0, 1)
        and np.all(np.diff(table[0]) == 1)
        and np.any(table[1] > table[0])
    )
    if counts_records or counts_runs:
        what = "records" if counts_records else "runs"
        raise ValueError(f"{path} seems to number its {what}: remove those labels, or check --runs-in")


def _ends_in_counts(tables: dict[File, np.ndarray], layout: TableLayout) -> bool:
    if layout.last_record is not None:
        return layout.last_record == "count"
    if not all(len(table) > 1 and _may_be_counts(table[-1]) for table in tables.values()):
        return False
    path, first = next(iter(tables.items()))
    if any(np.any(table[-1] > table[-2]) for table in tables.values()) or len(first) in (
        _BOUND_RECORDS + 2,
        _CONSTRAINED_RECORDS + 2,
    ):
        return True
    if any(np.any(table[-1] == table[-2]) or table[-1, ::2].min() < 1000 for table in tables.values()):
        return False
    raise in_doubt(path, "its last record could be values or counts of evaluations", "last_record", [layout.name])


def _nan_marks_violations(tables: list[np.ndarray]) -> bool:
    """Whether, read as pairs, infeasible records have NaN for a value as a rule. A stray NaN does not show that."""
    marked = unmarked = 0
    for table in tables:
        is_nan, violation = np.isnan(table[:, :-1:2]), table[:, 1::2]
        marked += int(np.sum(is_nan & (violation > 0)))
        unmarked += int(np.sum(~is_nan & (violation > _CLEAR_VIOLATION)))
    return marked > 3 * unmarked


def _is_constrained(tables: dict[File, np.ndarray], layout: TableLayout) -> bool:
    path, first = next(iter(tables.items()))
    if layout.constrained is not None:
        return layout.constrained == "yes"
    if first.shape[1] % 2 or 0 <= len(first) - _BOUND_RECORDS <= 1:
        return False
    each = tables.values()
    if _nan_marks_violations(list(each)):
        return True
    # Either runs that were feasible all along, or every other run was solved from the start.
    suggestive = all(not (table[:, 1::2] > 0).any() for table in each)
    if 0 <= len(first) - _CONSTRAINED_RECORDS <= 1 and suggestive:
        return True
    if suggestive or 0 <= len(first) - _CONSTRAINED_RECORDS <= 1:
        raise in_doubt(path, "its columns could be runs, or pairs of value and violation", "constrained", [layout.name])
    return False


def refuse_stray_nan(numbers: Numbers, transposed: bool, constrained: bool, remedy: str) -> None:
    """NaN may stand for the value of an infeasible record, and for the records before a constrained run's first."""
    table = numbers.table.T if transposed else numbers.table
    stray = np.isnan(table)
    if constrained and stray.any():
        has_begun = np.logical_or.accumulate(~stray[:, ::2], axis=0)
        stray[:, ::2] &= has_begun & ~(table[:, 1::2] > 0)
        stray[:, 1::2] &= has_begun | np.logical_or.accumulate(~stray[:, 1::2], axis=0)
    if stray.any():
        row, column = np.unravel_index(np.argmax(stray.T if transposed else stray), numbers.table.shape)
        raise ValueError(
            f"{numbers.place(int(row), int(column))}: it is NaN or N/A, "
            f"which may only stand for the value of an infeasible record: {remedy}"
        )


def check_none_is_cut(curves: dict[File, Curves]) -> None:
    """Where one of a folder's files has all the protocol's records, a shorter one has lost its end."""
    short, long = (extreme(curves, key=lambda file: len(curves[file].f)) for extreme in (min, max))
    if _is_protocol(len(curves[long].f)) and len(curves[short].f) < len(curves[long].f):
        raise ValueError(
            f"{short} has {len(curves[short].f)} records but {long} has {len(curves[long].f)}: "
            "restore it, or leave it out of --functions"
        )


def read_layout(files: list[Numbers], layout: TableLayout) -> tuple[dict[File, Curves], TableLayout]:
    """A folder's curves, and its layout with all that the numbers tell filled in."""
    tables = {each.file: each.table for each in files}
    if transposed := _runs_in(tables, layout) == "rows":
        tables = {path: table.T for path, table in tables.items()}
    if counts := _ends_in_counts(tables, layout):
        tables = {path: table[:-1] for path, table in tables.items()}
    constrained, curves = _is_constrained(tables, layout), {}
    for numbers, (path, table) in zip(files, tables.items(), strict=True):
        _refuse_labels(path, table)
        if constrained and table.shape[1] % 2:
            raise ValueError(
                f"{path}: {table.shape[1]} columns are not pairs of value and violation: check --constrained"
            )
        refuse_stray_nan(numbers, transposed, constrained, "write its number, or check --constrained")
        curves[path] = Curves.of(table[:, ::2], table[:, 1::2]) if constrained else Curves.of(table, None)
    extra = len(next(iter(tables.values()))) - (_CONSTRAINED_RECORDS if constrained else _BOUND_RECORDS)
    return curves, dataclasses.replace(
        layout,
        constrained="yes" if constrained else "no",
        last_record="count" if counts else "value",
        first_record=layout.first_record or {0: "no", 1: "yes"}.get(extra),
    )
