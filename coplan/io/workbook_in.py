"""Read a case from one Excel workbook: a sheet for each table, and a sheet of settings."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coplan.case import cells, delimited
from coplan.case.case import Case, case_from_files
from coplan.case.delimited import PROFILES
from coplan.case.fields import suggestion
from coplan.case.folder import add_profiles, known_headers, stray_table, without_format
from coplan.case.format_1 import NEWER_TABLES, is_format_1, is_meant_as_table
from coplan.case.raw import RawTable
from coplan.case.schema import TABLES
from coplan.case.settings import HEADER, SECTIONS
from coplan.case.tables import header_key
from coplan.case.words import listing
from coplan.errors import InputError, warn
from coplan.io import xlsx_numbers, xlsx_parts

SETTINGS_SHEET = "case"
GUIDE_SHEET, LISTS_SHEET = GUIDE_SHEETS = ("coplan guide", "coplan lists")
"""A template's instructions, and what some of its drop-downs offer. They hold nothing of the case."""
MOST_CELLS = 20_000_000

Grid = list[list[Any]]

OWN_SHEETS = {SETTINGS_SHEET, *TABLES}
_KINDS = {"format": "count"} | {field.name: field.kind for field in HEADER}
_KINDS |= {f"{section}.{field.name}": field.kind for section, fields in SECTIONS.items() for field in fields}
MOST_ROWS, MOST_COLUMNS, LONGEST_TEXT = 1_048_576, 16_384, 32_767  # Excel's own limits
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
# Excel spells a character that XML cannot hold as _xHHHH_.
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")


@dataclass
class _Sheet:
    grid: Grid
    merges: list[xlsx_parts.Merge]
    stale: list[str]
    """The formulas whose stored results the workbook itself marks as out of date."""


def read_workbook(path: Path, profiles: RawTable | None = None) -> Case:
    """Read a case from an .xlsx file, with any `profiles` from another file.

    Raises `InputError`, listing every problem by sheet, row and column.
    """
    problems: list[str] = []
    settings: dict[str, Any] = {}
    tables: dict[str, RawTable] = {}
    titles: dict[str, str] = {}
    sheets = read_sheets(path, OWN_SHEETS)
    old = declares_format_1(sheets)
    for title in sorted(
        (title for title in sheets if title not in GUIDE_SHEETS),
        key=lambda title: (old and header_key(title) in NEWER_TABLES, header_key(title) == PROFILES),
    ):
        name, place, sheet = header_key(title), f"{path.name}, sheet {title}", sheets[title]
        if sheet is not None and old and name in NEWER_TABLES:
            raw = None if name == PROFILES else delimited.find_table(sheet.grid, place, known_headers(name), [])
            sheet = sheet if is_meant_as_table(name, raw, tables.values()) else None
        if sheet is None:
            stray_table(place, name, problems, old)
        elif titles.setdefault(name, title) != title:
            problems.append(f"{path.name}, sheets {titles[name]} and {title}: both hold {name}; remove one")
        elif name == SETTINGS_SHEET:
            settings = without_format(read_settings(as_shown(sheet, place), place, problems), f"{place},", problems)
        else:
            tables[name] = delimited.find_table(as_shown(sheet, place), place, known_headers(name), problems)
            problems += merged_across(sheet, tables[name], known_headers(name))
    if not tables:
        problems.append(f"{path.name}: has no table of a case; name each sheet for its table, such as buses or nodes")
        raise InputError(problems)
    if GUIDE_SHEET in sheets and not any(len(table.frame) for table in tables.values()):
        unfilled = f"{path.name}: is not filled in yet; follow the steps on its sheet '{GUIDE_SHEET}', and save it"
        raise InputError([*problems, unfilled])
    add_profiles(tables, profiles, problems)
    return case_from_files({"name": path.stem, **settings, **tables}, f"{path.name}, sheet {SETTINGS_SHEET},", problems)


def declares_format_1(sheets: Mapping[str, "_Sheet | None"]) -> bool:
    own = (sheet for title, sheet in sheets.items() if sheet and header_key(title) == SETTINGS_SHEET)
    return any(is_format_1(read_settings(sheet.grid, "", [])) for sheet in own)


def sheet_titles(path: Path) -> list[str]:
    """The titles of a workbook's sheets."""
    with opened(path, read_only=True) as book:
        return list(book.sheetnames)


def refuse_unclear_cells(path: Path) -> None:
    """Raise `InputError` for what another library would misread: merged cells, and formulas without a result."""
    problems = []
    for title, sheet in read_sheets(path, set(map(header_key, sheet_titles(path)))).items():
        if sheet is None:
            continue
        place = f"{path.name}, sheet {title}"
        _warn_if_stale(sheet, place)
        problems += [
            f"{place}, cells {merge.label}: are merged; unmerge them, and fill in each" for merge in sheet.merges
        ]
        problems += [
            f"{place}, row {number}: {cell} {cell.reason}"
            for number, row in enumerate(sheet.grid, 1)
            for cell in row
            if isinstance(cell, cells.Unusable) and cell.startswith(("=", "#"))
        ]
    if problems:
        raise InputError(problems)


@contextmanager
def opened(path: Path, **options: bool) -> Iterator[Any]:
    """A workbook of bearable size. Whatever goes wrong in reading it becomes an `InputError`."""
    import openpyxl

    try:
        delimited.refuse_if_huge(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never values
            if file.read(len(_OLD_EXCEL_MARK)) == _OLD_EXCEL_MARK:
                raise InputError(
                    f"{path.name}: is an old .xls workbook, or has a password; save it as .xlsx, without a password"
                )
            with zipfile.ZipFile(file) as archive:
                unzipped = sum(part.file_size for part in archive.infolist())
            if unzipped > delimited.LARGEST_FILE_BYTES:
                raise InputError(
                    f"{path.name}: unzips to {unzipped / 1e6:,.0f} MB, over the limit of "
                    f"{delimited.LARGEST_FILE_BYTES / 1e6:,.0f} MB a file; remove sheets that are not the case's"
                )
            with closing(openpyxl.load_workbook(file, **options)) as book:
                yield book
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None
    except Exception as error:  # zip, XML and openpyxl each raise many kinds for a damaged file
        raise InputError(
            f"{path.name}: is damaged, or is not an .xlsx workbook; open it in a spreadsheet and save it as .xlsx"
        ) from error


def read_sheets(path: Path, wanted: set[str]) -> dict[str, _Sheet | None]:
    """Each `wanted` sheet by its title, and None for any other sheet that is not blank."""
    sheets: dict[str, _Sheet | None] = {}
    with opened(path, read_only=True) as book, ExitStack() as stack:
        results, is_computed = None, xlsx_parts.is_computed(path)
        for sheet in book.worksheets:
            place = f"{path.name}, sheet {sheet.title}"
            if header_key(sheet.title) not in wanted:
                if any(cell.value is not None for row in _rows(sheet, place) for cell in row):
                    sheets[sheet.title] = None
                continue
            found = sheets[sheet.title] = _Sheet([], xlsx_parts.merges(sheet), [])
            formulas: set[tuple[int, int]] = set()
            numbers = xlsx_numbers.take_numbers(sheet, MOST_CELLS) if header_key(sheet.title) == PROFILES else None
            for number, row in enumerate(_rows(sheet, place)):
                found.grid.append([_value(cell) for cell in row])
                formulas.update((number, column) for column, cell in enumerate(row) if cell.data_type == "f")
            if numbers is not None:
                xlsx_numbers.put_numbers(numbers, found.grid)
            if not formulas:
                continue
            # openpyxl gives either formulas or their stored results, so this takes a second pass.
            results = results or stack.enter_context(opened(path, read_only=True, data_only=True))
            for number, row in enumerate(_rows(results[sheet.title], place)):
                for column, cell in enumerate(row):
                    # Libraries that compute nothing store 0, or empty text, in place of a result.
                    has_result = (cell.value is not None or cell.data_type == "str") if is_computed else cell.value
                    if (number, column) in formulas and has_result:
                        found.grid[number][column] = _value(cell)
                        found.stale += [] if is_computed else [cell.coordinate]
    return sheets


def _warn_if_stale(sheet: _Sheet, place: str) -> None:
    if sheet.stale:
        warn(
            f"{place}: the workbook was saved without computing its formulas, so the stored result of "
            f"{listing(sheet.stale)} may be out of date; recalculate it in a spreadsheet and save it"
        )


def as_shown(sheet: _Sheet, place: str) -> Grid:
    """The cells, with the value of a merged cell in each of the rows that it spans."""
    _warn_if_stale(sheet, place)
    grid, repeated = sheet.grid, []
    for merge in sheet.merges:
        # LibreOffice keeps the values that a merge hides.
        for number, row in enumerate(grid[merge.top : merge.bottom + 1], merge.top):
            for column in range(merge.left + (number == merge.top), min(merge.right + 1, len(row))):
                row[column] = ""
    for merge in sheet.merges:
        value = _anchor(grid, merge)
        # A row with nothing of its own is only the lower half of a tall one.
        rows = [row for row in grid[merge.top + 1 : merge.bottom + 1] if any(map(cells.text, row))]
        for row in rows if value != "" else []:
            row += [""] * (merge.left + 1 - len(row))
            row[merge.left] = value
        if rows and not isinstance(value, str):
            repeated.append(merge.label)
    if repeated:
        warn(f"{place}: the number in merged cells {listing(repeated)} is taken for each of their rows, not as a total")
    return grid


def _anchor(grid: Grid, merge: xlsx_parts.Merge) -> Any:
    row = grid[merge.top] if merge.top < len(grid) else []
    return row[merge.left] if merge.left < len(row) else ""


def merged_across(sheet: _Sheet, table: RawTable, columns: Collection[str] | None) -> list[str]:
    """A problem for each value in the table that is merged over several of its columns."""
    problems, rows, headers = [], set(table.rows), list(map(header_key, table.frame.columns))
    for merge in sheet.merges:
        spanned = headers[merge.left + 1 : merge.right + 1]
        covered = [key for key in spanned if columns is None or key in columns or ":" in key]
        if merge.top + 1 in rows and covered and cells.text(_anchor(sheet.grid, merge)):
            problems.append(
                f"{table.place}, cells {merge.label}: are merged across columns, which leaves {listing(covered)} "
                "unclear; unmerge them, and fill in each"
            )
    return problems


def _rows(sheet: Any, place: str) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    filled = widest = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        filled, widest = filled + bool(row), max(widest, len(row))
        if number > MOST_ROWS or filled * widest > MOST_CELLS:
            raise InputError(f"{place}: spans over {MOST_CELLS:,} cells; delete the rows and columns beyond the table")
        yield row


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "f":
        return cells.Unusable(
            value if isinstance(value, str) else "=",
            "is a formula with no stored result; recalculate the workbook in a spreadsheet (in LibreOffice, with "
            "Ctrl+Shift+F9) and save it, or type the value",
        )
    if cell.data_type == "e":
        return cells.Unusable(value, f"holds the Excel error {value}; mend its formula, or type the value")
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        shown = str(value).removesuffix(" 00:00:00")
        return cells.Unusable(
            shown,
            f"is a date or time ({shown}), as Excel makes of entries like 1-2; "
            "format the cell as text or as a number, and type it again",
        )
    if isinstance(value, str):
        return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), value)
    return value


def read_settings(grid: Grid, place: str, problems: list[str]) -> dict[str, Any]:
    """The settings sheet as case.toml would hold it."""
    given = [(number, row) for number, row in enumerate(grid, 1) if any(map(cells.text, row))]
    headers = [i for i, (_, row) in enumerate(given) if "setting" in map(header_key, row)]
    left = min((next(i for i, cell in enumerate(row) if cells.text(cell)) for _, row in given), default=0)
    right = left + 1
    if headers:
        keys = [header_key(cell) for cell in given[headers[0]][1]]
        left = keys.index("setting")
        right = keys.index("value") if "value" in keys else left + 1
        given = given[headers[0] + 1 :]
    settings: dict[str, Any] = {}
    for number, row in given:
        typed, cell = (row[column] if column < len(row) else "" for column in (left, right))
        key = ".".join(header_key(part) for part in cells.text(typed).split("."))
        section, _, name = key.rpartition(".")
        if key.startswith("#") or (key != "name" and not cells.text(cell)):
            continue
        if key not in _KINDS:
            problems.append(f"{place}, row {number}: {cells.text(typed)!r} is unknown; {suggestion(key, _KINDS)}")
            continue
        home = settings.setdefault(section, {}) if section else settings
        if name in home:
            problems.append(f"{place}, row {number}: {key} is repeated; remove one")
        try:
            home[name] = _setting(cell, _KINDS[key])
        except ValueError as fault:
            problems.append(f"{place}, row {number}, column value: {fault}")
    return settings


def _setting(cell: Any, kind: str) -> Any:
    if isinstance(cell, cells.Unusable):
        raise ValueError(cell.reason)
    if kind in ("number", "count"):
        amount = cells.number(cell)
        return int(amount) if amount.is_integer() else amount
    if kind == "flag":
        word = cells.flag(cell)
        return cell if word is None else bool(word)
    return cell if kind == "text" and isinstance(cell, str) else cells.name(cell)
