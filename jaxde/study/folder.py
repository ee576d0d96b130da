"""The result files that `bench` writes for an algorithm, in the competition's form."""

from pathlib import Path

import numpy as np

from jaxde.core.files import write_atomically
from jaxde.study.curves import Curves
from jaxde.study.layout import refuse_stray_nan
from jaxde.study.numbers import Numbers


def write_curves(path: Path, curves: Curves, constrained: bool) -> None:
    """Tab-separated, with every digit. Constrained runs take two columns each: f or NaN, then the violation."""
    table = curves.f
    if constrained:
        table = np.stack([np.where(curves.violation > 0, np.nan, curves.f), curves.violation], axis=2)
    lines = ("\t".join(map(repr, row)) for row in table.reshape(len(table), -1).tolist())
    write_atomically(path, ("\n".join(lines) + "\n").replace("nan", "NaN").encode())


def check_whole(numbers: Numbers, records: int, runs: int, constrained: bool | None) -> None:
    """Refuse a file that is not all that `write_curves` wrote. `constrained` is None if that is not known."""
    (rows, columns), remedy = numbers.table.shape, "restore it, or run `jaxde bench` again"
    widths = (runs, 2 * runs) if constrained is None else (runs * (1 + constrained),)
    if rows != records or columns not in widths:
        raise ValueError(
            f"{numbers.file} has {rows} rows of {columns} numbers, "
            f"where its study.json calls for {records} of {' or '.join(map(str, widths))}: {remedy}"
        )
    if not numbers.ends_its_line:
        raise ValueError(
            f"{numbers.place(rows - 1, columns - 1)}: the file may be cut inside this number, "
            f"as its line has no end: {remedy}"
        )
    refuse_stray_nan(numbers, transposed=False, constrained=columns > runs, remedy=remedy)
