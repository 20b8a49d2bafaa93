"""Split a RAW file into sections and records, and check each field at its line.

powerio finds a section only by the comment before it, and passes over the rest of a file that has none. It also takes
a file that is cut short, and has defaults of its own. So it is given only records that have been through here.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coplan.case.delimited import read_text
from coplan.errors import InputError
from coplan.io.psse.layout import BUS_FIELDS, CODES, SECTIONS, VERSIONS, layouts

# A quotation ends only before a separator, so that 'O'BRIEN' is one name.
_FIELD = re.compile(r"""\s*(/.*|'.*?'(?=[\s,/]|$)|".*?"(?=[\s,/]|$)|[^\s,/]+|(?=,))\s*,?""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_QUOTES = ("'", '"')
_UNFRAMED = ("GNE device", "induction machine", "substation")
"""Their records are not told apart, since they are only named. A file may stop before them."""


class Line(NamedTuple):
    number: int
    fields: list[str]
    comment: str = ""


@dataclass
class RawFile:
    """A file's header, and the lines of each record of each section."""

    name: str
    version: int = 0
    base_mva: float = 100.0
    transformers_by_current: bool = False
    branches_by_current: bool = False
    records: dict[str, list[list[Line]]] = field(default_factory=lambda: {section: [] for section in SECTIONS})
    tables: dict[str, list[pd.DataFrame]] = field(default_factory=dict)
    """For each section that is read, a frame for each line of its records, indexed by the record's first line."""

    def table(self, section: str) -> pd.DataFrame:
        """The fields on the first line of each record."""
        return self.tables[section][0]

    def faults(self, wrong: pd.Series, what: str) -> list[str]:
        """A problem for each record that is `wrong`."""
        return [f"{self.name}, line {line}: {what}" for line in wrong.index[wrong]]


def read_file(path: Path) -> RawFile:
    """Raises `InputError`, naming the line, for whatever is not a whole RAW file of a version that is read."""
    file = RawFile(path.name)
    numbered = iter([pair for pair in enumerate(read_text(path).split("\n"), 1) if pair[1].lstrip()[:2] != "@!"])
    _read_header(file, next((_split(*pair) for pair in numbered if pair[1].strip()), Line(1, [])))
    lines = [line for line in (_split(*pair) for pair in list(numbered)[2:]) if line.fields]  # after two of title
    _find_records(file, iter(_after_solver_settings(lines) if file.version >= 34 else lines))
    problems: list[str] = []
    for section, parts in layouts(file.version).items():
        file.tables[section] = [_frame(file, section, part, layout, problems) for part, layout in enumerate(parts)]
    if problems := problems or _bus_faults(file):
        raise InputError(problems)
    return file


def as_number(token: str) -> float:
    """The number that a field holds, perhaps with Fortran's exponent D; NaN if it holds none."""
    value = float(token.upper().replace("D", "E")) if _NUMBER.fullmatch(token) else math.nan
    return value if math.isfinite(value) else math.nan


def _split(number: int, text: str) -> Line:
    fields = _FIELD.findall(text)
    comment = fields.pop() if fields and fields[-1].startswith("/") else ""
    return Line(number, fields, comment)


def _read_header(file: RawFile, line: Line) -> None:
    place, fields = f"{file.name}, line {line.number}", [*line.fields, *[""] * 5]
    change, base, version, transformers, branches = (as_number(token or "0") for token in fields[:5])
    if not line.fields or change not in (0, 1) or math.isnan(base + transformers + branches):
        raise InputError(f"{place}: is not the start of a PSS/E RAW file, such as 0, 100.0, 33; check the file")
    if version not in VERSIONS:
        stated = f"is of version {fields[2]}" if fields[2] else "states no version, as files before version 31 do"
        raise InputError(f"{place}: {stated}; save it from PSS/E in one of versions {VERSIONS[0]} to {VERSIONS[-1]}")
    if change:
        raise InputError(f"{place}: holds changes to another case (IC = 1); apply them in PSS/E, and save the whole")
    if fields[1] and not base > 0:
        raise InputError(f"{place}, SBASE: is {fields[1]}; give a positive number of MVA")
    file.version, file.base_mva = int(version), base or file.base_mva
    file.transformers_by_current, file.branches_by_current = transformers > 0, branches > 0


def _after_solver_settings(lines: list[Line]) -> list[Line]:
    """From version 34, lines that start with a keyword may come before the buses, and are ended by a 0."""
    for position, line in enumerate(lines):
        if not re.fullmatch("[A-Za-z]{2,}", line.fields[0]):
            return lines[position + (line.fields[0] == "0") :]
    return []


def _named(word: str, comment: str) -> str | None:
    """The section that a comment names after BEGIN or END OF."""
    found = re.search(rf"{word} (.*?) DATA", comment.upper())
    return next((name for name, words in SECTIONS.items() if found and re.fullmatch(words, found[1].strip())), None)


def _find_records(file: RawFile, lines: Iterator[Line]) -> None:
    order = [name for name in SECTIONS if file.version >= 34 or name != "system switching device"]
    section = order[0]
    for line in lines:
        if line.fields[0].upper() == "Q" and len(line.fields) == 1:
            return
        if line.fields[0] != "0" or (section in _UNFRAMED and len(line.fields) > 1):
            file.records[section].append(_record(file, section, line, lines))
        elif section != order[-1]:  # a substation has sections of its own
            ended, begun = _named("END OF", line.comment), _named("BEGIN", line.comment)
            if file.records[section] and ended not in (None, section):
                raise InputError(
                    f"{file.name}, line {line.number}: ends the {ended} data, where version {file.version} has "
                    f"{section} data; check the version in the first line, and that a 0 ends each section"
                )
            # Some programs leave out empty sections, and say which comes next.
            section = begun if begun in order else order[order.index(section) + 1]
    if section not in _UNFRAMED:
        raise InputError(
            f"{file.name}: ends within the {section} data, so it seems to be cut short; get the whole file, "
            "or if nothing is missing, end it with a line Q"
        )


def _record(file: RawFile, section: str, first: Line, lines: Iterator[Line]) -> list[Line]:
    """The lines of the record that starts at `first`."""
    record = [first]
    while not _is_whole(file.version, section, record):
        line = next(lines, None)
        if line is None or line.fields in (["0"], ["Q"]):
            raise InputError(
                f"{file.name}, line {first.number}: this {section} record is cut short; "
                "add its last lines, or correct the version"
            )
        record.append(line)
    return record


def _is_whole(version: int, section: str, record: list[Line]) -> bool:
    fields = record[0].fields
    if section == "transformer":
        return len(record) == (5 if as_number("".join(fields[2:3]) or "0") else 4)
    if section == "multi-terminal DC line":
        return not len(record) < 1 + sum(map(as_number, fields[1:4]))
    if section == "impedance correction" and version >= 34:
        values = [token for line in record for token in line.fields][1:]
        return len(values) >= 3 and not any(map(as_number, values[-3:]))
    return len(record) == (3 if section in ("two-terminal DC line", "VSC DC line") else 1)


def _frame(file: RawFile, section: str, part: int, layout: str, problems: list[str]) -> pd.DataFrame:
    """One line of each record of a section, with the format's defaults. Faults are added to `problems`."""
    records = [record for record in file.records[section] if part < len(record)]
    lines, columns = [record[part] for record in records], {}
    for position, word in enumerate(layout.split()):
        if word == "_":
            continue
        name, optional, default = word.lstrip("'").partition("=")
        tokens = [line.fields[position] if position < len(line.fields) else "" for line in lines]
        read: dict[str, Any] = {}
        faults: dict[str, str] = {}
        for token in set(tokens):
            try:
                if not token and not optional:
                    raise ValueError("is missing; give it")
                read[token] = (
                    _text(section, name, token) or default if "'" in word else _value(section, name, token or default)
                )
            except ValueError as fault:
                faults[token] = str(fault)
        for line, token in zip(lines, tokens, strict=True) if faults else ():
            if token in faults:
                problems.append(f"{file.name}, line {line.number}, {section}, {name}: {faults[token]}")
        columns[name] = np.array([read.get(token) for token in tokens], dtype=object if "'" in word else float)
    return pd.DataFrame(columns, pd.Index([record[0].number for record in records], dtype=int))


def _text(section: str, name: str, token: str) -> str:
    if token.startswith(_QUOTES):
        if len(token) < 2 or token[-1] != token[0]:
            raise ValueError("a quotation mark is never closed; close it")
        return token[1:-1].strip()
    if name == "NAME" and section == "branch" and _NUMBER.fullmatch(token):
        raise ValueError(f"{token} stands where this version has a name; put it in quotes, or correct the version")
    return token


def _value(section: str, name: str, token: str) -> float:
    value, allowed = as_number(token), CODES.get(section, {}).get(name)
    if token and math.isnan(value):
        by_name = name in BUS_FIELDS and token.lstrip("-").startswith(_QUOTES)
        remedy = "save the file with bus numbers, not names" if by_name else "check the line, and the file's version"
        raise ValueError(f"{token} is not a number; {remedy}")
    if allowed and value not in allowed:
        raise ValueError(f"is {token}; give one of {', '.join(map(str, allowed))}")
    if name in BUS_FIELDS and (value % 1 or abs(value) > 1e9):
        raise ValueError(f"{token} is not a bus number; check the line, and that the record above it is whole")
    # A minus before a bus marks the metered end.
    return abs(value) if name in BUS_FIELDS else value


def _bus_faults(file: RawFile) -> list[str]:
    numbers = file.table("bus").I
    if numbers.empty:
        return [f"{file.name}: has no buses; check the file"]
    problems = file.faults(numbers.duplicated(), "give this bus a number of its own")
    for section, frames in file.tables.items():
        for frame in frames:
            for name in frame.columns.intersection(BUS_FIELDS) if len(frame) else ():
                may_be_none = name == "K" or (section, name) == ("FACTS device", "J")
                unknown = frame[name][~frame[name].isin(numbers) & ~((frame[name] == 0) & may_be_none)]
                problems += [
                    f"{file.name}, line {line}, {section}, {name}: there is no bus {bus:.0f}; add it, or correct this"
                    for line, bus in unknown.items()
                ]
    return problems
