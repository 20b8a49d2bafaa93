"""Write a case as one Excel workbook, and keep any other sheets that it has."""

import math
import re
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from coplan.case.atomic import replacing_file
from coplan.case.case import Case
from coplan.case.delimited import PROFILES
from coplan.case.folder import saved_settings, saved_tables
from coplan.case.format_1 import refuse_to_overwrite
from coplan.case.tables import header_key
from coplan.errors import InputError
from coplan.io import xlsx_numbers
from coplan.io.workbook_in import (
    GUIDE_SHEETS,
    LONGEST_TEXT,
    MOST_COLUMNS,
    MOST_ROWS,
    OWN_SHEETS,
    SETTINGS_SHEET,
    Grid,
    declares_format_1,
    opened,
    read_settings,
    read_sheets,
)

SETTINGS_HEADER = ("setting", "value")
_FRAGILE_PART = re.compile(r"xl/(charts|media|embeddings|pivot|slicer|ctrlProps|vba|threaded|drawings/drawing)", re.I)
"""What openpyxl drops or alters when it saves a workbook again."""
# Excel spells a character that XML cannot hold as _xHHHH_.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def write_workbook(case: Case, path: Path) -> None:
    """Write a case as an .xlsx file, at once or not at all.

    An existing file must be a case's workbook; sheets in it that are not the case's are kept.
    """
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: coplan writes workbooks as .xlsx only; end the name with .xlsx")
    tables = saved_tables(case)
    sheets: dict[str, Grid] = {SETTINGS_SHEET: [list(SETTINGS_HEADER), *map(list, flat_settings(case).items())]}
    sheets |= {name: table_rows(name, frame, path) for name, frame in tables.items()}
    book = book_to_fill(path)
    for position, (name, rows) in enumerate(sheets.items()):
        put_rows(sheet := book.create_sheet(name, position), rows, path)
        mark_header(sheet)
    save_book(book, path, tables.get(PROFILES))


def flat_settings(case: Case) -> dict[str, Any]:
    """A case's settings by the names that its sheet gives them, such as `study.power`."""
    flat: dict[str, Any] = {}
    for key, value in saved_settings(case).items():
        flat |= {f"{key}.{name}": entry for name, entry in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def table_rows(name: str, frame: pd.DataFrame, path: Path, top: int = 1) -> Grid:
    """A table's header, which goes in row `top`, and its rows. Of profiles, `save_book` adds all but the first."""
    if len(frame) + top > MOST_ROWS or len(frame.columns) > MOST_COLUMNS:
        raise InputError(f"{path.name}: {name} is larger than a sheet can be; save the case as a folder")
    head = frame.iloc[:1] if name == PROFILES else frame
    return [list(frame.columns), *head.to_numpy(dtype=object).tolist()]


def save_book(book: Any, path: Path, profiles: pd.DataFrame | None) -> None:
    """Save a workbook so that it opens on its first sheet, with the remaining rows of its `profiles`."""
    for position, sheet in enumerate(book.worksheets):
        # Several selected sheets would make Excel repeat each edit in all of them.
        sheet.sheet_view.tabSelected = position == 0
    book.active = 0
    with replacing_file(path) as fresh:
        if profiles is not None and len(profiles):
            rest, place = profiles.iloc[1:], f"{path.name}, sheet {PROFILES}"
            names = [_escaped(name, place, number) for number, name in enumerate(rest.iloc[:, 0], 3)]
            xlsx_numbers.save_with_rows(book, fresh, book[PROFILES], names, rest.iloc[:, 1:].to_numpy(dtype=float))
        else:
            book.save(fresh)


def book_to_fill(path: Path, force: bool = False) -> Any:
    """A workbook with none of a case's sheets: a new one, or what else the case's workbook at `path` holds.

    Any other file is refused, or with `force` given up.
    """
    import openpyxl

    is_case = path.exists() and _is_case(path)
    if not path.exists() or (force and not is_case):
        book = openpyxl.Workbook()
        book.remove(book.active)
        return book
    if not is_case:
        raise InputError(f"{path}: exists and is not a coplan case; choose a new name")
    if declares_format_1(sheets := read_sheets(path, {SETTINGS_SHEET})):
        refuse_to_overwrite(path, map(header_key, sheets))
    with tempfile.TemporaryDirectory() as folder, opened(path, read_only=True) as old:
        # The old profiles are about to go, and would take long to load.
        lighter = path
        for sheet in [sheet for sheet in old.worksheets if header_key(sheet.title) == PROFILES][:1]:
            xlsx_numbers.copy_without_cells(path, lighter := Path(folder, path.name), sheet)
        with opened(lighter, rich_text=True) as book, zipfile.ZipFile(path) as archive:
            parts = archive.namelist()
    if any(map(_FRAGILE_PART.match, parts)):
        raise InputError(f"{path}: holds charts, pictures or the like that saving would lose; choose a new name")
    for title in book.sheetnames:
        if header_key(title) in OWN_SHEETS or title in GUIDE_SHEETS:
            book.remove(book[title])
    return book


def _is_case(path: Path) -> bool:
    try:
        sheets = read_sheets(path, {SETTINGS_SHEET})
    except InputError:
        return False
    has_network = not {"buses", "nodes", "points"}.isdisjoint(map(header_key, sheets))
    return has_network and any("format" in read_settings(sheet.grid, "", []) for sheet in sheets.values() if sheet)


def _escaped(text: str, place: str, row: int) -> str:
    escaped = _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)
    if len(escaped) > LONGEST_TEXT:
        raise InputError(f"{place}, row {row}: a text is longer than a cell can hold; shorten it")
    return escaped


def put_rows(sheet: Any, rows: Iterable[Sequence[Any]], path: Path, top: int = 1) -> None:
    """Write rows from row `top` down: text as text, and numbers with every digit."""
    place = f"{path.name}, sheet {sheet.title}"
    for number, row in enumerate(rows, top):
        for column, value in enumerate(row, 1):
            if value == "" or (isinstance(value, float) and math.isnan(value)):
                continue
            cell = sheet.cell(number, column)
            if isinstance(value, float) and math.isinf(value):
                value = str(value)  # a cell cannot hold it as a number
            if isinstance(value, str):
                # The type keeps "=A1" and "#N/A" as text now; the format does when the cell is edited.
                cell.value, cell.data_type, cell.number_format = _escaped(value, place, number), "s", "@"
            elif isinstance(value, bool):
                cell.value = value
            else:
                # Given a float, openpyxl would write 16 digits, one short of exact.
                cell.value, cell.data_type = repr(float(value)).removesuffix(".0"), "n"


def mark_header(sheet: Any) -> None:
    """Make the first row bold, and keep it in view."""
    from openpyxl.styles import Font

    for cell in sheet[1]:
        cell.font = Font(bold=True)
        width = 26 if sheet.title == SETTINGS_SHEET else min(max(len(cell.value) + 3, 12), 40)
        sheet.column_dimensions[cell.column_letter].width = width
    sheet.freeze_panes = "B2"
