"""A result file's table of numbers, and where in the file each one stands."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxde.study.files import File


@dataclasses.dataclass(frozen=True)
class Numbers:
    file: File
    table: np.ndarray
    lines: Sequence[int] | None = None
    """The line of each row, in a text file."""
    indent: int = 0
    """The number of empty columns before the table."""
    ends_its_line: bool = True
    """False if nothing follows the last number, which may then have been cut."""

    def place(self, row: int, column: int) -> str:
        """A cell of the table, as an editor counts."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.file}, {where}, column {self.indent + column + 1}"
