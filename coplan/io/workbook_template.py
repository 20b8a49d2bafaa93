"""Write a workbook to fill in: every table and setting of the schema, with units, notes and drop-down choices."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from openpyxl.comments import Comment
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from coplan.case.case import Case
from coplan.case.delimited import PROFILES
from coplan.case.fields import Field
from coplan.case.schema import ASSETS, FORMAT, TABLES, Table
from coplan.case.settings import HEADER, SECTIONS
from coplan.errors import InputError
from coplan.io.extras import has_no_levels
from coplan.io.workbook_choices import HEADER_ROW, add_lists, column_rule, is_flag, value_rule
from coplan.io.workbook_guide import FIRST_STUDY, fill_guide
from coplan.io.workbook_in import GUIDE_SHEET, MOST_ROWS, SETTINGS_SHEET, sheet_titles
from coplan.io.workbook_out import SETTINGS_HEADER, book_to_fill, flat_settings, put_rows, save_book, table_rows

_ORANGE, _BLUE = "F8CBAD", "DDEBF7"
_BOLD, _QUIET = Font(name="Calibri", size=11, bold=True), Font(name="Calibri", size=10, color="595959")
_TEXT = "@"
_USUAL = {"carrier", "r_pu", "k_mw_per_bar", "length_km", "diameter_mm", "efficiency", "profile", "cost_per_mwh"}
_USUAL |= {"existing", "max_new", "annual_cost"}
"""With an asset's required columns, references and limits, these come first: some tables have over fifty."""
_SETTINGS_WIDTHS = {"setting": 30, "value": 16, "unit": 9, "default": 11, "range": 38, "meaning": 90}
_TIMES = "Times such as 2030-01-01 00:00, or hour numbers. If the sheet levels has rows, their names."


def is_template(path: Path) -> bool:
    """Whether a file is a workbook that `write_template` made."""
    try:
        return path.is_file() and GUIDE_SHEET in sheet_titles(path)
    except InputError:
        return False


def write_template(case: Case | None, path: Path, force: bool = False) -> None:
    """Write an .xlsx file to fill in, which loads as `case` until it is changed; with None, an empty one.

    If the file is a case's workbook, sheets in it that are not the case's are kept. Any other file needs `force`.
    """
    frames = {name: _frame(case, table) for name, table in TABLES.items()}
    marked = [name for name, frame in frames.items() if len(frame)] or list(FIRST_STUDY)
    sizes = {name: len(frames[name]) for name in (*marked, *FIRST_STUDY, "levels", PROFILES, *TABLES)}
    book = book_to_fill(path, force)
    fill_guide(book.create_sheet(GUIDE_SHEET, 0), path, sizes)
    settings = {"format": FORMAT, "name": path.stem} if case is None else flat_settings(case)
    _fill_settings(book.create_sheet(SETTINGS_SHEET, 1), settings, path)
    for position, name in enumerate(sizes, 2):
        sheet = book.create_sheet(name, position)
        sheet.sheet_properties.tabColor = "ED7D31" if name in marked else None
        if name == PROFILES:
            _fill_profiles(sheet, frames[name], path, is_named=bool(sizes["levels"]))
        else:
            _fill_table(sheet, TABLES[name], frames[name], path)
    add_lists(book, sizes, len(sizes) + 2)
    save_book(book, path, frames[PROFILES])


def _frame(case: Case | None, table: Table) -> pd.DataFrame:
    """A table's rows under all its columns, in the order of its sheet, and empty where the default says it all."""
    frame = pd.DataFrame() if case is None else getattr(case, table.name).reset_index()
    if table.name == PROFILES:
        return frame if len(frame) else pd.DataFrame(columns=["time"])
    if table.name == "levels" and case is not None and has_no_levels(case):
        frame = frame.iloc[:0]
    for field in table.columns if len(frame) else ():
        # An empty `existing` beside a `max_new` is warned of.
        if field.default is not None and field.name != "existing" and (frame[field.name] == field.default).all():
            frame[field.name] = np.nan
    numbers = [field for field in table.columns if field.kind == "number"]
    if len(frame) and numbers and (hashed := frame["name"].str.startswith("#")).any():
        # A row with nothing but a name such as #1 would be read as a comment.
        key, default = numbers[0].name, numbers[0].default
        frame[key] = frame[key].astype(object).mask(hashed & frame[key].isna(), "nan" if default is None else default)
    usual = {*_USUAL, *(limit.lstrip("-") for port in table.ports[:1] for limit in (port.low, port.high))}
    first = [key for key, field in table.fields.items() if field.required or field.refers_to or key in usual]
    # A case's further columns keep their order, which is part of what makes two cases equal.
    columns = [*(first if table.name in ASSETS else ()), *table.fields, *frame.columns, *table.profile_fields]
    return frame.reindex(columns=list(dict.fromkeys(columns)))


def _fill_table(sheet: Any, table: Table, frame: pd.DataFrame, path: Path) -> None:
    declared = table.fields | table.profile_fields
    fields = [declared.get(name) or _further_column(frame[name]) for name in frame.columns]
    letters = {field.name: get_column_letter(number) for number, field in enumerate(fields, 1)}
    defaults = ["required" if f.required else _default(f) and f"default {_default(f)}" for f in fields]
    put_rows(sheet, [[_plain(table.meaning)], defaults, [field.unit for field in fields]], path)
    put_rows(sheet, table_rows(table.name, frame, path, HEADER_ROW), path, HEADER_ROW)
    sheet["A1"].number_format = "General"
    for field, default in zip(fields, defaults, strict=True):
        letter = letters[field.name]
        column, is_text = sheet.column_dimensions[letter], field.kind not in ("number", "count")
        longest = max((len(cell) for cell in frame[field.name] if isinstance(cell, str)), default=0) if is_text else 0
        column.width = min(max(len(field.name) + 3, len(default) + 1, longest + 2, 16 if is_text else 11), 40)
        # The indent parts a name from a number in the column before it.
        alignment = (
            Alignment(horizontal="left", indent=int(letter != "A")) if is_text else Alignment(horizontal="right")
        )
        if is_text:
            column.number_format, column.alignment = _TEXT, alignment
            for (cell,) in sheet[f"{letter}{HEADER_ROW}:{letter}{HEADER_ROW + len(frame)}"]:
                cell.number_format, cell.alignment = _TEXT, alignment
        _mark(sheet[f"{letter}{HEADER_ROW}"], field.required, _note(field))
        for row in range(2, HEADER_ROW + 1):
            sheet[f"{letter}{row}"].alignment = alignment
            sheet[f"{letter}{row}"].font = _BOLD if row == HEADER_ROW else _QUIET
        _validate(sheet, column_rule(table.name, field, letters), f"{letter}{HEADER_ROW + 1}:{letter}{MOST_ROWS}")
    _freeze(sheet, HEADER_ROW)


def _further_column(values: pd.Series) -> Field:
    """A remark, or a column such as `loads:D3`."""
    if values.dtype == object:
        return Field(str(values.name), "text", "A remark, which is kept with the case.")
    return Field(str(values.name), "number", "That component's own factor.", low=0)


def _fill_profiles(sheet: Any, frame: pd.DataFrame, path: Path, is_named: bool) -> None:
    """Its header is in row 1 with nothing above, so that a whole file can be pasted over it."""
    put_rows(sheet, table_rows(PROFILES, frame, path), path)
    for cell in sheet[1]:
        _mark(cell, cell.column == 1, f"{_plain(TABLES[PROFILES].meaning)}\n{_TIMES}" if cell.column == 1 else "")
        sheet.column_dimensions[cell.column_letter].width = min(max(len(cell.value) + 3, 12), 40)
    sheet.column_dimensions["A"].width = 24
    if is_named:
        # Without levels it is left as it is, so that the spreadsheet can fill a series of times down.
        sheet.column_dimensions["A"].number_format = _TEXT
    _freeze(sheet, 1)


def _fill_settings(sheet: Any, values: Mapping[str, Any], path: Path) -> None:
    version = Field("format", "count", "The version of this layout. Leave it as it is.", low=FORMAT, high=FORMAT)
    fields = {field.name: field for field in (version, *HEADER)}
    # Those that a first study is likeliest to need come first.
    for section in dict.fromkeys(("lost_load", "study", *SECTIONS)):
        fields |= {f"{section}.{field.name}": field for field in SECTIONS[section]}
    put_rows(sheet, [[*SETTINGS_HEADER, *list(_SETTINGS_WIDTHS)[2:]]], path)
    for row, (key, field) in enumerate(fields.items(), 2):
        value = values.get(key, "")
        shown = _yes_or_no(value) if field.kind == "flag" and key in values else value
        allowed = "" if field is version else _range(field)
        put_rows(sheet, [[key, shown, field.unit, _default(field), allowed, _plain(field.meaning)]], path, row)
        cell = sheet.cell(row, 2)
        cell.fill, cell.alignment = PatternFill("solid", fgColor="FFF9E5"), Alignment(horizontal="left")
        cell.number_format = _TEXT if field.kind == "text" else "General"
        _validate(sheet, value_rule(field, cell.coordinate), cell.coordinate)
        for column in range(3, len(_SETTINGS_WIDTHS) + 1):
            sheet.cell(row, column).font = _QUIET
    for cell, width in zip(sheet[1], _SETTINGS_WIDTHS.values(), strict=True):
        _mark(cell, False, "An empty value takes the default." if cell.value == "value" else "")
        sheet.column_dimensions[cell.column_letter].width = width
    _freeze(sheet, 1)


def _mark(header: Any, is_required: bool, note: str) -> None:
    header.font, header.fill = _BOLD, PatternFill("solid", fgColor=_ORANGE if is_required else _BLUE)
    if note:
        lines = sum(len(line) // 45 + 1 for line in note.split("\n"))
        header.comment = Comment(note, "coplan", height=20 * (lines + 1), width=340)


def _freeze(sheet: Any, header_row: int) -> None:
    sheet.freeze_panes = f"B{header_row + 1}"


def _validate(sheet: Any, rule: Any, cells: str) -> None:
    if rule is not None:
        rule.add(cells)
        sheet.add_data_validation(rule)


def _note(field: Field) -> str:
    facts = {"Unit": field.unit, "Default": _default(field), "Range": _range(field)}
    lines = [_plain(field.meaning), *(f"{label}: {fact}" for label, fact in facts.items() if fact)]
    lines += ["Required."] * field.required
    lines += ["Choose its table first, to get a list of the names."] * (field.name == "asset")
    lines += [f"To vary it in time, name a profile in the column {field.profile}."] * bool(field.profile)
    return "\n".join(lines)


def _default(field: Field) -> str:
    if field.default is None or isinstance(field.default, str):
        return field.default or ""
    return _yes_or_no(field.default) if field.kind == "flag" else f"{field.default:.10g}"


def _range(field: Field) -> str:
    return "yes, no" if field.kind == "flag" else "0, 1" if is_flag(field) else field.range


def _yes_or_no(flag: bool) -> str:
    return "yes" if flag else "no"


def _plain(markdown: str) -> str:
    return markdown.replace("`", "")
