"""From a table of numbers to curves. The numbers settle each question where they can, and else a flag must."""

import dataclasses

import numpy as np

from jaxde.study.curves import Curves
from jaxde.study.files import File
from jaxde.study.questions import Ambiguous, Question

# The protocol's records after the first population's.
_BOUND_RECORDS, _CONSTRAINED_RECORDS = 1000, 2000


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the user, or a folder's own record, has said. None is not said."""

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


def _oriented(tables: dict[File, np.ndarray], layout: Layout) -> dict[File, np.ndarray]:
    """With a row for each record. One program wrote the whole folder, so any file may tell for the others."""
    runs_in = layout.runs_in
    if runs_in is None:
        (path, first), *_ = tables.items()
        fits = [_is_protocol(length) for length in first.shape]
        if fits[0] == fits[1]:
            fits = [
                all(_falls(table.T if flipped else table) for table in tables.values()) for flipped in (False, True)
            ]
        if fits[0] == fits[1]:
            raise Ambiguous(Question(path, "its runs could be its columns or its rows", "runs_in", layout.name))
        runs_in = "columns" if fits[0] else "rows"
    return {path: table if runs_in == "columns" else table.T for path, table in tables.items()}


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


def _ends_in_counts(tables: dict[File, np.ndarray], layout: Layout) -> bool:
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
    raise Ambiguous(
        Question(path, "its last record could be values or counts of evaluations", "last_record", layout.name)
    )


def _is_constrained(tables: dict[File, np.ndarray], layout: Layout) -> bool:
    path, first = next(iter(tables.items()))
    if layout.constrained is not None:
        return layout.constrained == "yes"
    if first.shape[1] % 2 or 0 <= len(first) - _BOUND_RECORDS <= 1:
        return False
    each = tables.values()
    if any(np.isnan(table[:, ::2]).any() for table in each) and not any(
        np.isnan(table[:, 1::2]).any() for table in each
    ):
        return True
    # Either runs that were feasible all along, or every other run was solved from the start.
    suggestive = all((table[:, 1::2] <= 0).all() for table in each)
    if 0 <= len(first) - _CONSTRAINED_RECORDS <= 1 and suggestive:
        return True
    if suggestive or 0 <= len(first) - _CONSTRAINED_RECORDS <= 1:
        raise Ambiguous(
            Question(path, "its columns could be runs, or pairs of value and violation", "constrained", layout.name)
        )
    return False


def read_layout(tables: dict[File, np.ndarray], layout: Layout) -> tuple[dict[File, Curves], Layout]:
    """A folder's curves, and its layout with all that the numbers tell filled in."""
    tables = _oriented(tables, layout)
    if counts := _ends_in_counts(tables, layout):
        tables = {path: table[:-1] for path, table in tables.items()}
    constrained, curves = _is_constrained(tables, layout), {}
    for path, table in tables.items():
        _refuse_labels(path, table)
        if constrained and table.shape[1] % 2:
            raise ValueError(
                f"{path}: {table.shape[1]} columns are not pairs of value and violation: check --constrained"
            )
        if not constrained and np.isnan(table).any():
            raise ValueError(f"{path}: it holds NaN, as only constrained runs should: check --constrained")
        curves[path] = Curves.of(table[:, ::2], table[:, 1::2]) if constrained else Curves.of(table, None)
    extra = len(next(iter(tables.values()))) - (_CONSTRAINED_RECORDS if constrained else _BOUND_RECORDS)
    return curves, dataclasses.replace(
        layout,
        constrained="yes" if constrained else "no",
        last_record="count" if counts else "value",
        first_record=layout.first_record or {0: "no", 1: "yes"}.get(extra),
    )
