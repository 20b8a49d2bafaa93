"""The tables of a MATLAB data file, and the account of which of them a reader uses."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coplan.case.raw import RawTable
from coplan.errors import InputError, warn


@dataclass
class MTable:
    """A matrix or cell array, as text. A single value is a table of one cell."""

    place: str
    names: list[str] = field(default_factory=list)
    """The column names in the comment above it, if any."""
    declared: bool = False
    """Whether that comment was a %column_names% line."""
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    refusal: str = ""
    """Set if code that cannot be followed decides its values: the message for whoever needs them."""

    @property
    def width(self) -> int:
        """The length of most rows."""
        return Counter(map(len, self.rows)).most_common(1)[0][0] if self.rows else 0

    def refuse_if_ragged(self) -> None:
        """Raise `InputError` for rows of unequal length, in which values would land in the wrong columns."""
        width = self.width
        if problems := [
            f"{self.place}, line {line}: has {len(row)} values, where other rows have {width}; make all rows as long"
            for line, row in zip(self.lines, self.rows, strict=True)
            if len(row) != width
        ]:
            raise InputError(problems)

    def read(self, columns: Sequence[str], needed: int, text: Sequence[str] = ()) -> pd.DataFrame:
        """The rows under `columns`, indexed by line; NaN where the table stops short, after its `needed` first."""
        self.refuse_if_ragged()
        width, problems = len(columns), []
        if self.rows and self.width < needed:
            raise InputError(
                f"{self.place}, line {self.lines[0]}: has {self.width} values, and needs {needed}: "
                f"{', '.join(columns[:needed])}"
            )
        cells = np.array([row[:width] + ["nan"] * (width - len(row)) for row in self.rows], dtype=object)
        frame = {}
        for column, values in zip(columns, cells.reshape(len(self.rows), width).T, strict=True):
            if column in text:
                frame[column] = np.array([unquote(value) for value in values], dtype=object)
                continue
            frame[column] = np.array([as_number(value) for value in values], dtype=float)
            for row in np.flatnonzero(np.isnan(frame[column])):
                if values[row].lower() != "nan":
                    where = f"{self.place}, line {self.lines[row]}, column {column}"
                    problems.append(f"{where}: {values[row]} is not a number; write its value")
        if problems:
            raise InputError(problems)
        return pd.DataFrame(frame, index=pd.Index(self.lines, dtype=int))

    def warn_of_other_columns(self, names: Sequence[str], known: Collection[str]) -> None:
        """Warn of each column that is not `known`. Those beyond `names` go by their number."""
        labels = [*names, *map(str, range(len(names) + 1, self.width + 1))][: self.width]
        if others := [label for label in labels if label not in known]:
            warn(f"{self.place}: column {', '.join(others)} is not read")


@dataclass
class MFile:
    """The fields of the structure that a file defines."""

    name: str
    tables: dict[str, MTable] = field(default_factory=dict)

    def table(self, name: str) -> MTable:
        """A table; an empty one if the file has none. Raises `InputError` if code decides its values."""
        table = self.tables.get(name) or MTable(f"{self.name}, {name}")
        if table.refusal:
            raise InputError(table.refusal)
        return table

    def scalar(self, name: str, default: str = "") -> str:
        """The text of a single value."""
        return " ".join(unquote(cell) for row in self.table(name).rows for cell in row) or default

    def positive(self, name: str, default: float | None = None) -> float:
        """A scalar that must be above zero."""
        if not self.scalar(name) and default is not None:
            return default
        value = as_number(self.scalar(name))
        if not 1e-30 < value < 1e30:
            raise InputError(f"{self.name}, {name}: is {self.scalar(name, 'missing')}; give a positive number")
        return value

    def warn_of_other_fields(self, known: Collection[str]) -> None:
        """Warn of every field that holds something and is not `known`."""
        held = [name for name, table in self.tables.items() if table.rows or table.refusal]
        if others := [name for name in held if name not in known]:
            warn(f"{self.name}: {', '.join(others)} is not read")

    def raw(self, source: str, frame: pd.DataFrame) -> RawTable:
        """A case's table whose messages point at this file's lines, which are the index of `frame`."""
        return RawTable(frame.reset_index(drop=True), f"{self.name}, {source}", list(frame.index))


def unquote(token: str) -> str:
    """The text of a MATLAB string."""
    if len(token) > 1 and token[0] == token[-1] and token[0] in "'\"":
        return token[1:-1].replace(token[0] * 2, token[0])
    return "" if token == "nan" else token


def identifiers(numbers: pd.Series, prefix: str = "") -> pd.Series:
    """Numbers as names."""
    return pd.Series([f"{prefix}{number:.15g}" for number in numbers], index=numbers.index, dtype=object)


def as_number(token: str) -> float:
    """The number that a cell holds; NaN if it holds none."""
    try:
        return math.nan if "_" in token else float(token)
    except ValueError:
        return math.nan
