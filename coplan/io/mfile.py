"""Read the literal assignments of a MATLAB data file. Nothing in it is executed."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from coplan.case.delimited import read_text
from coplan.case.survey import listing
from coplan.case.tables import RawTable
from coplan.errors import InputError, warn

_QUOTED = r"'(?:[^']|'')*'|\"(?:[^\"]|\"\")*\""
_TOKEN = re.compile(rf"{_QUOTED}|%.*|\.\.\..*|[;\[\]{{}}=]|[^\s,;\[\]{{}}=%]+")
_ASSIGNMENT = re.compile(r"\s*[A-Za-z]\w*\.(\w+)\s*=(?!=)(.*)")
_HARMLESS = re.compile(r"\s*(function\b.*|end\w*|return|define_constants)?\s*;?\s*(%.*)?")
_COLUMN_NAMES = "%column_names%"


@dataclass
class MTable:
    """A matrix or cell array, as text."""

    place: str
    names: list[str]
    """The column names in the comment above it, if any."""
    declared: bool
    """Whether that comment was a %column_names% line."""
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def read(self, columns: Sequence[str], needed: int, text: Sequence[str] = ()) -> pd.DataFrame:
        """The rows under `columns`, indexed by line; NaN where a row stops short, after its `needed` first."""
        width = len(columns)
        problems = [
            f"{self.place}, line {line}: has {len(row)} values, and needs {needed}: {', '.join(columns[:needed])}"
            for line, row in zip(self.lines, self.rows, strict=True)
            if len(row) < needed
        ]
        cells = np.array([row[:width] + ["nan"] * (width - len(row)) for row in self.rows], dtype=object)
        frame = {}
        for column, values in zip(columns, cells.reshape(len(self.rows), width).T, strict=True):
            if column in text:
                frame[column] = np.array([unquote(value) for value in values], dtype=object)
                continue
            frame[column] = np.array([_number(value) for value in values], dtype=float)
            for row in np.flatnonzero(np.isnan(frame[column])):
                if values[row].lower() != "nan":
                    where = f"{self.place}, line {self.lines[row]}, column {column}"
                    problems.append(f"{where}: {values[row]} is not a number; write its value, as nothing is computed")
        if problems:
            raise InputError(problems)
        return pd.DataFrame(frame, index=pd.Index(self.lines, dtype=int))


@dataclass
class MFile:
    """The fields of the structure that a file defines."""

    name: str
    scalars: dict[str, str] = field(default_factory=dict)
    tables: dict[str, MTable] = field(default_factory=dict)

    def table(self, name: str) -> MTable:
        """A table; an empty one if the file has none."""
        return self.tables.get(name) or MTable(f"{self.name}, {name}", [], False)

    def positive(self, name: str, default: float | None = None) -> float:
        """A scalar that must be above zero."""
        if name not in self.scalars and default is not None:
            return default
        value = _number(self.scalars.get(name, "nan"))
        if not 1e-30 < value < 1e30:
            raise InputError(f"{self.name}, {name}: is {self.scalars.get(name, 'missing')}; give a positive number")
        return value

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


def _number(token: str) -> float:
    try:
        return math.nan if "_" in token else float(token)
    except ValueError:
        return math.nan


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    depth = 0
    for number, line in enumerate(text.split("\n"), 1):
        mark = line.strip()
        depth += mark == "%{"
        if not depth:
            yield number, line
        depth -= bool(depth) and mark == "%}"


def read_mfile(path: Path) -> MFile:
    """Parse a file. Statements other than literal assignments are named in a warning."""
    file, lines = MFile(path.name), _code_lines(read_text(path))
    comment, skipped = "", []
    for number, line in lines:
        while assignment := _ASSIGNMENT.match(line):
            name, tokens = assignment[1], _tokens(assignment[2])
            if tokens[:1] in (["["], ["{"]):
                declared = comment.startswith(_COLUMN_NAMES)
                names = comment.removeprefix(_COLUMN_NAMES).lstrip("%").split()
                file.tables[name] = MTable(f"{path.name}, {name}", names, declared)
                tokens = _read_rows(file.tables[name], tokens[1:], number, lines)
            elif tokens and tokens[1:2] in ([], [";"]):
                file.scalars[name], tokens = unquote(tokens[0]), tokens[1:]
            else:
                file.scalars[name], tokens = " ".join(tokens).rstrip("; "), []
            comment, line = "", " ".join(tokens).lstrip("; ")
        if line.lstrip().startswith("%"):
            comment = line.strip()
        elif not _HARMLESS.fullmatch(line):
            skipped.append(str(number))
    if skipped and file.tables:
        warn(
            f"{path.name}, line {listing(skipped)}: code is not run, so any change that it makes to the data is "
            "missing; run the file in MATLAB or Octave and save the result"
        )
    return file


def _tokens(line: str) -> list[str]:
    return [token for token in _TOKEN.findall(line) if token[0] != "%"]


def _read_rows(table: MTable, tokens: list[str], number: int, lines: Iterator[tuple[int, str]]) -> list[str]:
    """Fill `table` up to its closing bracket, and return what follows on that line."""
    opened, row = number, []
    while True:
        continued = bool(tokens) and tokens[-1].startswith("...")
        for position, token in enumerate(tokens[:-1] if continued else [*tokens, ";"]):
            if token in ("=", "[", "{"):
                raise InputError(f"{table.place}, line {opened}: is still open at line {number}; close it with ];")
            if token not in (";", "]", "}"):
                row.append(token)
                continue
            if row:
                table.rows.append(row)
                table.lines.append(number)
                row = []
            if token != ";":
                return tokens[position + 1 :]
        number, line = next(lines, (0, ""))
        if not number:
            raise InputError(f"{table.place}, line {opened}: is never closed; the file may be cut short")
        tokens = _tokens(line)
