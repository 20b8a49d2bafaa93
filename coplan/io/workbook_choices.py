"""What a template's cells accept: drop-down lists that follow the other sheets, and ranges of numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from openpyxl.utils import get_column_letter
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation

from coplan.case.delimited import PROFILES
from coplan.case.fields import Field
from coplan.case.ports import PLACES, PREFIXES
from coplan.case.schema import ASSETS, NATURAL_GAS, TABLES, UNIT_COUNTS
from coplan.io.workbook_in import LISTS_SHEET, MOST_ROWS

HEADER_ROW = 4
"""Above it stand the table's meaning, and each column's default and unit, which a reader takes for a title."""
_ROOM, _ROOM_IN_JOINED_LISTS = 20_000, 1000
"""How many further rows a drop-down follows. A list that joins several tables takes a formula for each."""
_LARGEST = 1e14


def add_lists(book: Any, sizes: Mapping[str, int], position: int) -> None:
    """Name the ranges that drop-downs offer, given each table's number of rows."""
    sheet = book.create_sheet(LISTS_SHEET, position)
    sheet.sheet_state = "hidden"

    def define(name: str, formula: str) -> None:
        book.defined_names[_range_of(name)] = DefinedName(_range_of(name), attr_text=formula)

    def filled(table: str) -> str:
        """The rows down to the last name. Anchored on the header, it outlasts inserting and deleting rows."""
        column = f"{table}!$A${HEADER_ROW}:$A${min(HEADER_ROW + sizes[table] + _ROOM, MOST_ROWS)}"
        return f'(SUMPRODUCT(MAX(({column}<>"")*ROW({column})))-ROW({table}!$A${HEADER_ROW}))'

    referred = {field.refers_to for table in TABLES.values() for field in table.columns if field.refers_to}
    for table in sorted(referred):
        define(table, f"OFFSET({table}!$A${HEADER_ROW},1,0,MAX(1,{filled(table)}),1)")
    define(PROFILES, f"OFFSET({PROFILES}!$A$1,0,1,1,MAX(1,COUNTA({PROFILES}!$1:$1)-1))")

    # A drop-down takes one range, so a hidden column strings several tables together, and another counts their rows.
    places = [(f"{PREFIXES[carrier]}:", PLACES[carrier]) for carrier in ("power", "gas", "other", "heat")]
    joined = {"places": ((), places), "gases": ((NATURAL_GAS, "hydrogen"), [("", "gases")])}
    for number, (name, (words, parts)) in enumerate(joined.items()):
        ends, entries = get_column_letter(2 * number + 1), get_column_letter(2 * number + 2)
        sheet[f"{ends}1"], entry = len(words), '""'
        for row, (prefix, table) in reversed(list(enumerate(parts, 1))):
            # A sheet that is not needed may have been deleted.
            sheet[f"{ends}{row + 1}"] = f"={ends}{row}+IFERROR({filled(table)},0)"
            own = f"INDEX({table}!$A:$A,ROW({table}!$A${HEADER_ROW})+ROW()-${ends}${row})"
            entry = f'IF(ROW()<=${ends}${row + 1},"{prefix}"&{own},{entry})'
        length = min(len(words) + sum(sizes[table] for _, table in parts) + _ROOM_IN_JOINED_LISTS, MOST_ROWS)
        for row in range(1, length + 1):
            sheet[f"{entries}{row}"] = words[row - 1] if row <= len(words) else f"={entry}"
        define(name, f"OFFSET('{LISTS_SHEET}'!${entries}$1,0,0,MAX(1,'{LISTS_SHEET}'!${ends}${len(parts) + 1}),1)")


def _range_of(name: str) -> str:
    return f"coplan_{name}"


def is_flag(field: Field) -> bool:
    """Whether a column holds 0 or 1."""
    return (field.kind, field.low, field.high) == ("count", 0, 1)


def column_rule(table: str, field: Field, letters: Mapping[str, str]) -> DataValidation | None:
    """What a column of a table accepts, given the letters of all its columns."""

    def first_cell(column: str) -> str:
        return f"{letters[column]}{HEADER_ROW + 1}"

    if field.refers_to:
        return _offer(_range_of(field.refers_to), f"This is not a name on the sheet {field.refers_to} yet.")
    if field.name in TABLES[table].profile_fields:
        return _offer(_range_of(PROFILES), f"This is not a column of the sheet {PROFILES} yet.")
    # A place need not have its prefix, nor an asset its table, so these lists refuse nothing.
    if field.kind == "place":
        return _offer(_range_of("places"))
    if (table, field.name) == ("nodes", "gas"):
        return _offer(_range_of("gases"))
    if field.name == "table":
        return _one_of(ASSETS)
    if field.name == "asset":
        names = f'INDIRECT({first_cell("table")}&"!A{HEADER_ROW + 1}:A{MOST_ROWS}")'
        return _offer(f"OFFSET({names},0,0,MAX(1,COUNTA({names})),1)")
    if field.name in UNIT_COUNTS and "continuous" in letters:
        cell, divisible = first_cell(field.name), f"{first_cell('continuous')}=1"
        in_range = f"AND({cell}>=0,OR({divisible},AND({cell}=INT({cell}),{cell}<={field.high})))"
        unlimited = f'AND({divisible},{cell}="inf")' if field.name == "max_new" else "FALSE"
        message = f"Give a whole number, {field.range}. For any other size, first set the column continuous to 1."
        return _rule("custom", message, formula1=f"IF(ISNUMBER({cell}),{in_range},{unlimited})")
    return value_rule(field, first_cell(field.name))


def value_rule(field: Field, cell: str) -> DataValidation | None:
    """What a choice, flag or number accepts, from `cell` down. Text has no rule."""
    if field.choices:
        return _one_of(field.choices)
    if field.kind == "flag":
        # TRUE and FALSE are spelt in the spreadsheet's own language.
        return _one_of(("yes", "no"))
    if is_flag(field):
        return _one_of(("0", "1"))
    if field.kind not in ("number", "count"):
        return None
    message = ", ".join(filter(None, [f"Give a {'whole ' * (field.kind == 'count')}number", field.range]))
    message += "." if field.required else ", or leave the cell empty."
    low, high = (f"{limit:.15g}" for limit in (max(field.low, -_LARGEST), min(field.high, _LARGEST)))
    if not field.above_low:
        kind = "whole" if field.kind == "count" else "decimal"
        return _rule(kind, message, operator="between", formula1=low, formula2=high)
    if math.isinf(field.high):
        return _rule("decimal", message, operator="greaterThan", formula1=low)
    return _rule("custom", message, formula1=f"AND(ISNUMBER({cell}),{cell}>{low},{cell}<={high})")


def _one_of(words: Sequence[str]) -> DataValidation:
    return _rule("list", f"Choose one of {', '.join(words)}.", formula1=f'"{",".join(words)}"')


def _offer(source: str, warning: str = "") -> DataValidation:
    """A list that lets other names through, since the sheets may be filled in any order."""
    return _rule("list", warning, formula1=source, errorStyle="warning")


def _rule(kind: Any, message: str, **terms: Any) -> DataValidation:
    return DataValidation(type=kind, allow_blank=True, showErrorMessage=bool(message), error=message or None, **terms)
