"""The cells of a table, and its columns as numbers."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chanest.arrays import Vector
from chanest.channels.files.cells import is_complex, is_number, may_be_grouped, parse_number
from chanest.errors import InputError

UNIT = re.compile(
    r"[\[(]?(|-|[pnu\u03bcm]?s|[kmg]?hz|db[mc]?|lin(ear)?|deg(rees?)?|\u00b0|rad(ians?)?)[\])]?"
)


@dataclass(frozen=True)
class Sheet:
    """The cells of a table, without titles, comments and empty rows.

    Attributes:
        path: The file.
        names: The header in lower case, or None if there is none.
        rows: The cells as text.
        lines: Each row's line in the file.

    >>> from pathlib import Path
    >>> from chanest.channels.files import read_table
    >>> _ = Path("profile.csv").write_text("Delay;Power\\n0;1\\n200;0,5\\n")
    >>> sheet = read_table("profile.csv")
    >>> sheet.column(sheet.find("power")).tolist()
    [1.0, 0.5]
    """

    path: Path
    names: list[str] | None
    rows: list[list[str]]
    lines: list[int]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0])

    def find(self, *names: str) -> int | None:
        """The column that bears one of these names, with or without a unit behind it."""
        found = [i for i, name in enumerate(self.names or []) if set(names) & {name, split_unit(name)[0]}]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: {self.label(found[0])} and {self.label(found[1])} could both be "
                f"the {names[0]}. Remove or rename one."
            )
        return found[0] if found else None

    def label(self, column: int) -> str:
        """How a message names a column."""
        return f"column {column + 1}" + (
            f" ({self.names[column]})" if self.names and self.names[column] else ""
        )

    def cells(self, column: int) -> list[str]:
        """The text in each row of a column."""
        return [row[column] for row in self.rows]

    def is_text(self, column: int) -> bool:
        """Whether a column holds words, and no number."""
        return any(self.cells(column)) and not any(map(is_number, self.cells(column)))

    def column(self, column: int, *, complete: bool = False) -> Vector:
        """A column's numbers: complex if any is written so, and NaN where missing, unless `complete`."""
        cells = self.cells(column)
        numbers = [parse_number(cell) for cell in cells]
        if None in numbers:
            row = numbers.index(None)
            advice = " Write it without thousands separators." if may_be_grouped(cells[row]) else ""
            raise self.fault(row, column, f"is not a number.{advice}")
        values = np.array(numbers, complex)
        if complete and (unusable := np.flatnonzero(~np.isfinite(values) | (values.imag != 0))).size:
            raise self.fault(unusable[0], column, "must be a finite real number.")
        return values if not complete and any(map(is_complex, cells)) else values.real

    def fault(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell."""
        cell = self.rows[row][column]
        shown = repr(cell[:40]) if cell else "the empty cell"
        return InputError(f"{self.path}, line {self.lines[row]}, {self.label(column)}: {shown} {problem}")


def split_unit(name: str) -> tuple[str, str]:
    """A lower-case heading as words joined by "_", and its unit: "Path delay (ns)" -> path_delay, ns."""
    words = [word for word in re.findall(r"[^\W_]+", name) if word != "in"]
    if len(words) > 1 and UNIT.fullmatch(words[-1]):
        return "_".join(words[:-1]), words[-1].replace("\u03bc", "u")
    return "_".join(words), ""
