"""The table of numbers in a result file, however it was saved."""

import contextlib
import csv
import io
import re

import numpy as np

from jaxde.core.files import decoded
from jaxde.study.files import File

# Not a row that begins with a spreadsheet's error, such as #DIV/0!, #N/A or ####.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#+\s*[-+.,;\d]))")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# How C runtimes and spreadsheets spell what is not a number.
_NAN = re.compile(r"[-+]?(nan(\(\w*\))?|1\.#(ind|qnan)0*|#n/a|#num!|n/?a)", re.I)


def read_numbers(path: File) -> np.ndarray:
    raw = path.read_bytes()
    if raw.startswith(b"MATLAB") and b"MAT-file" in raw[:30]:
        return _matlab(path, raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook: save it as CSV or as text")
    return _text(path, decoded(raw))


def _matlab(path: File, raw: bytes) -> np.ndarray:
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(raw))
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise ValueError(f"{path} cannot be read ({error}): save it again with MATLAB's -v7 or -ascii") from None
    numeric = {
        name: value for name, value in variables.items() if isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    }
    tables = {name: value for name, value in numeric.items() if value.ndim == 2 and value.size > 1}
    if len(tables) != 1:
        raise ValueError(f"{path} holds {len(tables)} matrices ({', '.join(tables)}): save only the records")
    return np.asarray(next(iter(tables.values())), float)


def _number(cell: str, decimal_comma: bool) -> float | None:
    if _NAN.fullmatch(cell):
        return np.nan
    if decimal_comma and _DECIMAL_COMMA.fullmatch(cell):
        cell = cell.replace(",", ".")
    try:
        return None if "_" in cell else float(cell.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _cells(lines: list[str]) -> list[list[str]]:
    """Tabs and semicolons come first, as either may part numbers that have decimal commas."""
    sample = lines[-1].strip()
    spaced = (
        len(sample.split()) > 1
        and not re.search(r',\s|\s,|"', sample)
        and all(word.count(",") <= 1 for word in sample.split())
    )
    delimiter = next((mark for mark in "\t;" if mark in sample.rstrip(";")), None if spaced else ",")
    rows = (
        [line.split() for line in lines]
        if delimiter is None
        else csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    )
    cells = [[cell.strip() for cell in row] for row in rows]
    for row in cells:
        while row and not row[-1]:
            row.pop()
    return cells


def _text(path: File, text: str) -> np.ndarray:
    numbered = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;"\x1a')]
    numbered = [(n, line) for n, line in numbered if not _COMMENT.match(line)]
    if not numbered:
        raise ValueError(f"{path} is empty")
    with contextlib.suppress(ValueError):  # plain numbers, as most files are, read far faster
        plain = [line.strip(" ").rstrip() for _, line in numbered]
        return np.loadtxt(plain, delimiter="\t" if "\t" in plain[0] else None, comments=None, ndmin=2)
    rows = _cells([line for _, line in numbered])
    while all(row and not row[0] for row in rows):  # an empty first column
        rows = [row[1:] for row in rows]
    with_comma = [cell for row in rows for cell in row if _DECIMAL_COMMA.fullmatch(cell)]
    decimal_comma = not all(map(_GROUPED.fullmatch, with_comma)) and not any("." in cell for cell in rows[-1])
    table: list[list[float | None]] = []
    for (line, _), row in zip(numbered, rows, strict=True):
        values = [_number(cell, decimal_comma) for cell in row]
        if (
            not table
            and all(value is None for value in values)
            and not any(re.match(r"[-+.]?\d", cell) for cell in row)
        ):
            continue  # a title or a header
        if None in values:
            raise ValueError(
                f"{path}, line {line}: {row[values.index(None)]!r} is not plainly a number: write it like 1234.5"
            )
        if table and len(values) != len(table[0]):
            raise ValueError(f"{path}, line {line}: {len(values)} numbers, where the first row has {len(table[0])}")
        table.append(values)
    if not table:
        raise ValueError(f"{path} holds no numbers")
    return np.array(table, float)
