"""The table in a text file, whatever its separator, decimal mark and title."""

import csv
import math
import re

import numpy as np

from jaxde.study.files import File
from jaxde.study.numbers import Numbers

_BLANK = re.compile(r'[ \t,;"\x1a]*')
# Not a row that begins with a spreadsheet's error, such as #DIV/0!, #N/A or ####.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#+\s*[-+.,;\d]))")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# How C runtimes and spreadsheets spell what is not a number.
_NAN = re.compile(r"[-+]?(nan(\(\w*\))?|1\.#(ind|qnan)0*|#n/a|#num!|n/?a)", re.I)
_LOG_HEADERS = {
    "IOHprofiler": re.compile(r'.*\bevaluations\W.*\braw_y|\s*"function evaluation"'),
    "COCO": re.compile(r"%\s*(f evaluations|function evaluation)\s*\|"),
}


def read_text(file: File, text: str) -> Numbers:
    lines = text.replace("\N{MINUS SIGN}", "-").splitlines()
    for tool, header in _LOG_HEADERS.items():
        if any(header.match(line[:200]) for line in lines[:20]):
            raise ValueError(
                f"{file} is a log of {tool}, which lists evaluations and values for one run after another: "
                "convert it to a column for each run, with its best error after every 10·D evaluations"
            )
    filled = [number for number, line in enumerate(lines, 1) if not (_BLANK.fullmatch(line) or _COMMENT.match(line))]
    if not filled:
        raise ValueError(f"{file} is empty: restore it, or remove it")
    last = lines[filled[-1] - 1]
    delimiter = _delimiter(last)
    first = next((n for n in filled if any(map(_begins_a_number, _cells(lines[n - 1], delimiter)))), None)
    if first is None:
        raise ValueError(f"{file} holds no numbers: restore it, or remove it")
    places = filled[filled.index(first) :]
    indent = min(next((i for i, cell in enumerate(_cells(lines[n - 1], delimiter)) if cell), 0) for n in places)
    # 1,234 may be a thousand. Only a cell such as 0,5 shows that commas are decimal marks.
    cells = (cell for n in places for cell in _cells(lines[n - 1], delimiter) if "," in cell)
    has_decimal_commas = "." not in last and any(not _GROUPED.fullmatch(cell) for cell in cells)
    rows: list[np.ndarray] = []
    for number in places:
        where, row = f"{file}, line {number}", _cells(lines[number - 1], delimiter)[indent:]
        values = [_number(cell, has_decimal_commas) for cell in row]
        if None in values:
            cell, column = row[values.index(None)], indent + values.index(None) + 1
            what = f"{cell[:40]!r} is not plainly a number, in column {column}" if cell else f"column {column} is empty"
            raise ValueError(f"{where}: {what}: write a number like 1234.5")
        if rows and len(row) != len(rows[0]):
            raise ValueError(f"{where}: {len(row)} numbers, where the first row has {len(rows[0])}")
        rows.append(np.array(values))
    ends_its_line = places[-1] < len(lines) or text[-1].isspace() or text[-1] in '",;\x1a'
    return Numbers(file, np.array(rows), places, indent, ends_its_line)


def _delimiter(line: str) -> str | None:
    """Find the delimiter, or None for spaces. Tabs and semicolons come first, because of decimal commas."""
    line, words = line.strip(), line.split()
    spaced = len(words) > 1 and not re.search(r',\s|\s,|"', line) and all(word.count(",") <= 1 for word in words)
    return next((mark for mark in "\t;" if mark in line.rstrip(";")), None if spaced else ",")


def _cells(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, up to the last that is not empty."""
    if delimiter is None:
        return line.split()
    try:
        cells = list(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _begins_a_number(cell: str) -> bool:
    """Lines before the first that has such a cell are titles and headers."""
    return bool(re.match(r"[-+.]?\d", cell)) or _number(cell, False) is not None


def _number(cell: str, has_decimal_commas: bool) -> float | None:
    if has_decimal_commas and _DECIMAL_COMMA.fullmatch(cell):
        return float(cell.replace(",", "."))
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return math.nan if _NAN.fullmatch(cell) else None
