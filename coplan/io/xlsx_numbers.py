"""Move a sheet's plain numbers past openpyxl, which takes some ten seconds for a million cells."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np

_PLACED_ANOTHER_WAY = re.compile(rb"<c(?:[/>]|\s(?!r=\"))|<row(?:[/>]|\s(?!r=\"))|<!--|<!\[CDATA")


def take_numbers(sheet: Any, most_cells: int) -> np.ndarray:
    """The plain numbers of a read-only sheet, with NaN elsewhere. From then on the sheet yields only its other cells.

    Where the sheet's XML is of an unusual form, nothing is taken.
    """
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:
        xml = source.read()
    dates = b"|".join(b"%d" % style for style in sheet.parent._date_formats) or b"none"
    plain = (
        rb'<c r="([A-Z]{1,3})([1-9]\d{0,6})"(?: s="(?!(?:%b)")\d+")?(?: t="n")?><v>(-?[\d.]+(?:[eE][-+]?\d+)?)</v></c>'
    )
    # A cell in the style 0 need not say so.
    pieces = [] if 0 in sheet.parent._date_formats or _PLACED_ANOTHER_WAY.search(xml) else re.split(plain % dates, xml)
    if len(pieces) <= 1:
        return np.zeros((0, 0))
    by_letters = {letters: column_index_from_string(letters.decode()) - 1 for letters in set(pieces[1::4])}
    columns = np.array([by_letters[letters] for letters in pieces[1::4]])
    rows = np.array(list(map(int, pieces[2::4]))) - 1
    if (rows.max() + 1) * (columns.max() + 1) > most_cells:
        return np.zeros((0, 0))
    numbers = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    numbers[rows, columns] = list(map(float, pieces[3::4]))
    rest = b"".join(pieces[::4])
    sheet._get_source = lambda: io.BytesIO(rest)
    return numbers


def put_numbers(numbers: np.ndarray, grid: list[list[Any]]) -> None:
    """Put what `take_numbers` took among the other cells."""
    grid += [[] for _ in range(len(numbers) - len(grid))]
    for row, taken in zip(grid, numbers, strict=False):
        filled: list[Any] = taken.tolist()
        for column in np.flatnonzero(np.isnan(taken)).tolist():
            filled[column] = row[column] if column < len(row) else ""
        row[: len(filled)] = filled


def save_with_rows(book: Any, path: Path, sheet: Any, names: Sequence[str], numbers: np.ndarray) -> None:
    """Save a workbook, with further rows of a name and finite numbers below those that `sheet` has."""
    from openpyxl.utils import get_column_letter

    letters = [get_column_letter(column) for column in range(2, numbers.shape[1] + 2)]
    above, style = sheet.max_row, sheet.cell(sheet.max_row, 1).style_id

    def rows() -> Iterator[str]:
        for number, (name, values) in enumerate(zip(names, numbers.tolist(), strict=True), above + 1):
            text = f'<is><t xml:space="preserve">{escape(name)}</t></is>'
            yield f'<row r="{number}"><c r="A{number}" s="{style}" t="inlineStr">{text}</c>'
            yield "".join([f'<c r="{x}{number}"><v>{v!r}</v></c>' for x, v in zip(letters, values, strict=True)])
            yield "</row>"

    def extended(xml: bytes) -> bytes:
        xml = re.sub(rb'(<dimension ref="A1:[A-Z]+)\d+', rb"\g<1>%d" % (above + len(names)), xml, count=1)
        return xml.replace(b"</sheetData>", "".join(rows()).encode() + b"</sheetData>", 1)

    book.save(saved := io.BytesIO())
    _copy(saved, path, sheet.path.lstrip("/"), extended)


def copy_without_cells(path: Path, copy: Path, sheet: Any) -> None:
    """Copy a workbook, with one of its read-only sheets left empty."""
    _copy(path, copy, sheet._worksheet_path, lambda xml: re.sub(rb"(?s)(<sheetData>).*(</sheetData>)", rb"\1\2", xml))


def _copy(source: Path | IO[bytes], target: Path, part: str, change: Callable[[bytes], bytes]) -> None:
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == part else old.read(name))
