"""Split the text of a MATLAB file into statements and literal tables."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from coplan.errors import InputError
from coplan.io.mfile import MTable

QUOTED = r"'(?:[^']|'')*'|\"(?:[^\"]|\"\")*\""
NAME = r"[A-Za-z]\w*(?:\.\w+)*"

_CELL = re.compile(rf"{QUOTED}|%.*|\.\.\..*|[;\[\]{{}}=]|(?:[^\s,;\[\]{{}}=%.]+|\.(?!\.\.))+")
# Straight after a name or a bracket, an apostrophe transposes and opens no string.
_CODE = re.compile(rf"(?<![\w)\]}}.'])(?:{QUOTED})|[%#].*|\.\.\..*|.")
_TABLE = re.compile(rf"\s*({NAME})\s*=\s*(\.\.\..*|[\[{{])")
_COLUMN_NAMES = "%column_names%"

Lines = Iterator[tuple[int, str]]


@dataclass
class Statement:
    """Code without its comments, or else the name that a literal `table` is assigned to."""

    line: int
    text: str
    table: MTable | None = None


def statements(text: str, file_name: str) -> Iterator[Statement]:
    """The statements of a file, in order. Raises `InputError` for a bracket that is never closed."""
    lines, comment = _code_lines(text), ""
    for number, line in lines:
        if line.lstrip().startswith("%"):
            if not comment.startswith(_COLUMN_NAMES) or line.lstrip().startswith(_COLUMN_NAMES):
                comment = line.strip()
            continue
        while line.strip():
            first = number
            if (opening := _TABLE.match(line)) and opening[2].startswith("..."):
                number, line = next(lines, (number, ""))
                line = f"{opening[1]} = {line}"
                continue
            if opening:
                names = comment.removeprefix(_COLUMN_NAMES).lstrip("%").replace(",", " ").split()
                place = f"{file_name}, {opening[1].split('.', 1)[-1]}"
                table = MTable(place, names, comment.startswith(_COLUMN_NAMES))
                is_flat, number, line = _read_rows(table, line[opening.end() :], number, lines)
                after, number, line = _read_code("]" + line, number, lines, file_name, depth=1)
                if is_flat and after == "]":
                    yield Statement(first, opening[1], table)
                else:
                    yield Statement(first, f"{opening[1]} = [...{after}")
            else:
                code, number, line = _read_code(line, number, lines, file_name)
                if code:
                    yield Statement(first, code)
            comment = ""


def _code_lines(text: str) -> Lines:
    depth = 0
    for number, line in enumerate(text.split("\n"), 1):
        mark = line.strip()
        depth += mark in ("%{", "#{")
        if not depth:
            yield number, line
        depth -= bool(depth) and mark in ("%}", "#}")


def _read_code(line: str, number: int, lines: Lines, file_name: str, depth: int = 0) -> tuple[str, int, str]:
    """One statement; the number of its last line; and what follows it there."""
    opened = number
    code: list[str] = []
    while True:
        continued = False
        for match in _CODE.finditer(line):
            piece = match[0]
            if piece in (";", ",") and depth <= 0:
                return "".join(code).strip(), number, line[match.end() :]
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            continued = piece.startswith("...")
            code.append(" " if continued or piece[0] in "%#" else piece)
        if not continued and depth <= 0:
            return "".join(code).strip(), number, ""
        code.append("" if continued else ";")
        number, line = next(lines, (0, ""))
        if not number:
            raise InputError(f"{file_name}, line {opened}: this statement never ends; close its brackets")


def _read_rows(table: MTable, line: str, number: int, lines: Lines) -> tuple[bool, int, str]:
    """Fill `table`. Returns whether it is free of inner brackets, its last line's number, and what follows there."""
    opened, depth, is_flat = number, 1, True
    row: list[str] = []
    while True:
        tokens = [token for token in _CELL.findall(line) if token[0] != "%"]
        continued = bool(tokens) and tokens[-1].startswith("...")
        for position, token in enumerate(tokens[:-1] if continued else [*tokens, ";"]):
            if token not in (";", "]", "}", "[", "{", "="):
                row.append(token)
                continue
            if token == "=":
                raise InputError(f"{table.place}, line {opened}: is still open at line {number}; close it with ];")
            depth += (token in "[{") - (token in "]}")
            is_flat = is_flat and depth < 2
            if row:
                table.rows.append(row)
                table.lines.append(number)
                row = []
            if not depth:
                return is_flat, number, line[list(_CELL.finditer(line))[position].end() :]
        number, line = next(lines, (0, ""))
        if not number:
            raise InputError(f"{table.place}, line {opened}: is never closed; the file may be cut short")
