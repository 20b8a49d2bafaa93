"""Follow the statements of a MATLAB data file without running it.

Beside literal tables, only arithmetic on numbers and on parts of tables is followed, which is how MATPOWER's feeders
convert kW and ohms. Any other code that could change the data is refused.
"""

import contextlib
import math
import re
from pathlib import Path

import numpy as np

from coplan.case.delimited import read_text
from coplan.errors import InputError
from coplan.io import marithmetic
from coplan.io.marithmetic import NotArithmeticError
from coplan.io.matpower_columns import INDEX_FUNCTIONS
from coplan.io.mfile import MFile, MTable, as_number
from coplan.io.msyntax import NAME, QUOTED, Statement, statements

_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "true": 1, "false": 0}
_NETWORK = re.compile(r"^[^%\n]*?\b([A-Za-z]\w*)\.(?:bus|junction)\s*=", re.M)
_OUTPUT = re.compile(r"^[ \t]*function[ \t\[]+(\w+)", re.M)
_ASSIGNMENT = re.compile(rf"({NAME})\s*([({{].*?)?\s*(?<![=~<>])=(?!=)\s*(.*)")
_SEVERAL = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(.*?)(?:\(\s*\))?")
_HARMLESS = re.compile(r"define_constants|clc|(disp|fprintf|warning)\s*\(.*\)|format\b[\w ]*")
_REACHES_VARIABLES = re.compile(r"\b(eval|evalc|evalin|assignin)\b")
_ARITHMETIC = re.compile(r"[*/^(A-DF-Za-df-z]|[\d.][-+]")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_LONGEST_QUOTE = 60


def read_mfile(path: Path) -> MFile:
    """The fields that a file gives its network. Raises `InputError`, naming the line, for code it cannot follow."""
    text = read_text(path)
    structures = _NETWORK.findall(text)
    if not structures:
        return MFile(path.name)
    output = next((name for name in _OUTPUT.findall(text) if name in structures), structures[0])
    workspace = _Workspace(path.name, output)
    for statement in statements(text, path.name):
        if not workspace.follow(statement):
            break
    return workspace.finished()


class _Workspace:
    """The fields and variables so far. One that code decides is refused only where its value is needed."""

    def __init__(self, file_name: str, structure: str) -> None:
        self.file, self.structure = MFile(file_name), structure
        self.variables: dict[str, MTable] = {}
        self.blocks: list[tuple[int, str]] = []
        """The open blocks: each one's line, and whether its branch is "taken", "awaited" or "past"."""
        self.has_begun = False
        self.constants = dict(_CONSTANTS)
        for numbers in INDEX_FUNCTIONS.values():
            self.constants |= numbers

    def finished(self) -> MFile:
        if self.blocks and self.blocks[-1][1] != "taken":
            raise InputError(f"{self.file.name}, line {self.blocks[-1][0]}: this block is never closed; add its end")
        return self.file

    def follow(self, statement: Statement) -> bool:
        """Take one statement into account. False once the file's first function has ended."""
        keyword = "" if statement.table else re.split(r"[^\w.]", statement.text, maxsplit=1)[0]
        is_live = all(state == "taken" for _, state in self.blocks)
        is_first, self.has_begun = not self.has_begun, True
        try:
            if keyword in (*_BLOCKS, *_ENDS, "else", "elseif"):
                self.branch(keyword, statement, is_live)
            elif is_live and keyword in ("function", "return"):
                return is_first
            elif is_live:
                self.execute(statement)
        except NotArithmeticError as error:
            raise InputError(self.refusal(statement, error)) from None
        return True

    def refusal(self, statement: Statement, reason: Exception) -> str:
        code = " ".join(statement.text.split())
        code = code if len(code) <= _LONGEST_QUOTE else code[:_LONGEST_QUOTE] + "..."
        return (
            f"{self.file.name}, line {statement.line}: `{code}` may change the data, and code is not run ({reason}); "
            "write its result into the tables, or load the file in MATLAB or Octave and save it with savecase"
        )

    def branch(self, keyword: str, statement: Statement, is_live: bool) -> None:
        rest = statement.text.removeprefix(keyword).strip()
        if keyword in _ENDS:
            del self.blocks[-1:]
        elif keyword in _BLOCKS and not is_live:
            self.blocks.append((statement.line, "past"))
        elif keyword == "if":
            self.blocks.append((statement.line, "taken" if marithmetic.condition(rest, self.lookup) else "awaited"))
        elif keyword in _BLOCKS or not self.blocks or (keyword == "else" and rest):
            raise NotArithmeticError(f"this {keyword} is not followed")
        elif self.blocks[-1][1] != "awaited":
            self.blocks[-1] = (statement.line, "past")
        elif keyword == "else" or marithmetic.condition(rest, self.lookup):
            self.blocks[-1] = (statement.line, "taken")

    def execute(self, statement: Statement) -> None:
        text = statement.text
        if _REACHES_VARIABLES.search(re.sub(QUOTED, "", text)):
            raise NotArithmeticError("it runs text as code")
        if statement.table:
            self.compute_cells(statement.table)
            self.store(text, statement.table)
        elif several := _SEVERAL.fullmatch(text):
            numbers = list(INDEX_FUNCTIONS.get(several[2], {}).values())
            for position, name in enumerate(several[1].replace(",", " ").split()):
                if position < len(numbers):
                    self.store(name, self.single(name, str(numbers[position]), statement))
                else:
                    self.store(name, self.unknown(name, statement, NotArithmeticError("it calls a function")))
        elif _HARMLESS.fullmatch(text) or (re.match(r"clear\b", text) and not self.file.tables and not self.variables):
            pass
        elif assignment := _ASSIGNMENT.fullmatch(text):
            name, subscripts, expression = assignment.groups()
            if name == self.structure and not self.file.tables and re.fullmatch(r"struct(\(\s*\))?", expression):
                return
            try:
                table = self.assigned(name, subscripts, expression, statement)
            except NotArithmeticError as error:
                table = self.unknown(name, statement, error)
            self.store(name, table)
        else:
            raise NotArithmeticError("it is not an assignment")

    def home(self, name: str) -> tuple[dict[str, MTable], str]:
        """Fields of other structures are kept with the network's, under their full names, so that they get named."""
        return (self.file.tables if "." in name else self.variables), name.removeprefix(f"{self.structure}.")

    def store(self, name: str, table: MTable) -> None:
        if name == self.structure and (self.file.tables or table.rows or table.refusal):
            raise NotArithmeticError(f"it replaces {name}")
        home, key = self.home(name)
        home[key] = table
        if name != self.structure:
            # A structure that is replaced loses its fields.
            self.file.tables |= {field: table for field in self.file.tables if field.startswith(f"{key}.")}

    def single(self, name: str, cell: str, statement: Statement) -> MTable:
        return MTable(f"{self.file.name}, {self.home(name)[1]}", rows=[[cell]], lines=[statement.line])

    def unknown(self, name: str, statement: Statement, reason: Exception) -> MTable:
        home, key = self.home(name)
        if key in home and home[key].refusal:
            return home[key]  # the first such line is the one to mend
        return MTable(name, lines=[statement.line], refusal=self.refusal(statement, reason))

    def lookup(self, name: str) -> np.ndarray:
        home, key = self.home(name)
        if key not in home:
            if name not in self.constants:
                raise NotArithmeticError(f"{name} is not known")
            return np.array([[float(self.constants[name])]])
        table = home[key]
        if table.refusal:
            raise NotArithmeticError(f"{name} comes from the code on line {table.lines[0]}")
        table.refuse_if_ragged()
        if any(math.isnan(as_number(cell)) and cell.lower() != "nan" for row in table.rows for cell in row):
            raise NotArithmeticError(f"{name} holds more than numbers")
        return np.array(table.rows, dtype=float).reshape(len(table.rows), table.width)

    def assigned(self, name: str, subscripts: str | None, expression: str, statement: Statement) -> MTable:
        """What `name` holds after the assignment."""
        if not subscripts and (re.fullmatch(QUOTED, expression) or not math.isnan(as_number(expression))):
            return self.single(name, expression, statement)
        result = marithmetic.value(expression, self.lookup)
        if not subscripts:
            if result.size != 1 and "." in name:
                raise NotArithmeticError("it replaces a whole table")
            rows = [list(map(_cell, row)) for row in result]
            return MTable(self.single(name, "", statement).place, rows=rows, lines=[statement.line] * len(rows))
        home, key = self.home(name)
        if key not in home:
            raise NotArithmeticError(f"{name} is not known")
        picked, columns = marithmetic.positions(subscripts, self.lookup(name).shape, self.lookup)
        shape = (len(picked), len(columns))
        if result.size != 1 and result.shape != shape and not (1 in shape and result.shape == shape[::-1]):
            raise NotArithmeticError("its two sides differ in size")
        for row, values in zip(picked, np.resize(result, shape), strict=True):
            for column, number in zip(columns, values, strict=True):
                home[key].rows[row][column] = _cell(number)
        return home[key]

    def compute_cells(self, table: MTable) -> None:
        """Replace cells such as 12/sqrt(3) by their values. The reader reports any other that it needs."""
        for row in table.rows:
            if not _ARITHMETIC.search(" ".join(row)):
                continue
            for column, cell in enumerate(row):
                if cell[0] not in "'\"" and math.isnan(as_number(cell)):
                    with contextlib.suppress(NotArithmeticError):
                        result = marithmetic.value(cell, self.lookup)
                        row[column] = _cell(result.item()) if result.size == 1 else cell


def _cell(number: float) -> str:
    return repr(float(number)).removesuffix(".0")
