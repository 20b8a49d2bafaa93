"""Read delimited text as spreadsheets and people save it, and write it so that names stay text."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from coplan.case import cells
from coplan.case.tables import RawTable, header_key
from coplan.errors import InputError, warn

LARGEST_FILE_BYTES = 500_000_000
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def refuse_if_huge(path: Path) -> None:
    """Stop before reading a file that no real study needs."""
    if (size := path.stat().st_size) > LARGEST_FILE_BYTES:
        raise InputError(
            f"{path.name}: {size / 1e6:,.0f} MB is over the limit of {LARGEST_FILE_BYTES / 1e6:,.0f} MB a file; "
            "check that it is the right file, or reduce the network"
        )


def read_text(path: Path) -> str:
    """A file's text, whatever its encoding, with every line end as a newline."""
    try:
        refuse_if_huge(path)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None
    try:
        decoded = _decode(content, path.name)
    except UnicodeError:
        decoded = "\0"
    if "\0" in decoded:
        raise InputError(f"{path.name}: is not text in any encoding that coplan knows; save it as UTF-8")
    return re.sub(r"\r+\n?", "\n", decoded.lstrip("\ufeff").rstrip("\x1a"))


def _decode(content: bytes, place: str) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if b"\0" in content:
        return content.decode("utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Arabic script comes in runs of high bytes; Western accents stand alone among ASCII letters.
        high = re.findall(rb"[\x80-\xff]+", content)
        arabic = sum(len(run) for run in high if len(run) > 2) * 2 > sum(map(len, high))
        encoding, script = ("cp1256", "Arabic") if arabic else ("cp1252", "Western")
        decoded = content.decode(encoding)
        warn(f"{place}: not UTF-8, so read as Windows {script} ({encoding}); if names look wrong, save it as UTF-8")
        return decoded


def read_csv(path: Path, headers: Collection[str], problems: list[str]) -> tuple[RawTable, str]:
    """The table in a delimited file, found by the `headers` it may have, and its delimiter."""
    content = read_text(path)
    start = content.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS]
    try:
        delimiter = max(
            _DELIMITERS,
            key=lambda mark: max(_known(next(csv.reader([line], delimiter=mark), []), headers) for line in start),
        )
        reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
        rows = [[cells.unprotect(cell) for cell in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"{path.name}: is not a table ({error}); check its quotation marks") from None
    if content.count('"') % 2 and (open_row := [n for n, row in enumerate(rows, 1) if "\n" in "".join(row)]):
        raise InputError(f"{path.name}, row {open_row[-1]}: a quotation mark is never closed; close or remove it")
    return find_table(rows, path.name, headers, problems), delimiter


def _known(row: Sequence[Any], headers: Collection[str]) -> int:
    joined = {header.replace("_", "") for header in headers}
    return sum(header_key(cell).replace("_", "") in joined for cell in row)


def find_table(rows: Sequence[Sequence[Any]], place: str, headers: Collection[str], problems: list[str]) -> RawTable:
    """The table in a grid of cells, below any title and without empty rows."""
    filled = [(number, row) for number, row in enumerate(rows, 1) if any(map(cells.text, row))]
    if not filled:
        return RawTable(pd.DataFrame(), place)
    top = max(range(min(len(filled), _HEADER_WITHIN_ROWS)), key=lambda i: _known(filled[i][1], headers))
    header = [cells.text(cell) for cell in filled[top][1]]
    body, numbers = [], []
    for number, row in filled[top + 1 :]:
        if len(header) > 1 and cells.text(row[0]).startswith("#") and not any(map(cells.text, row[1:])):
            continue
        if any(map(cells.text, row[len(header) :])):
            problems.append(
                f"{place}, row {number}: has more cells than the header's {len(header)}; a comma in a name or "
                "number (1,500) splits it in two: remove the comma, or put the cell in quotes"
            )
            row = row[: len(header)]
        body.append([*row[: len(header)], *[""] * (len(header) - len(row))])
        numbers.append(number)
    return RawTable(pd.DataFrame(body, columns=header, dtype=object), place, numbers)


def number_cells(raw: RawTable, numeric_headers: Collection[str]) -> Iterable[Any]:
    """The distinct cells of a table's numeric columns."""
    wanted = [_known([header], numeric_headers) or ":" in str(header) for header in raw.frame.columns]
    return set(raw.frame.loc[:, [bool(flag) for flag in wanted]].to_numpy().ravel())


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns of `frame`, with numbers in full and no text that a spreadsheet would run."""
    safe = frame.map(lambda cell: cells.protect(cell) if isinstance(cell, str) else cell)
    safe = safe.rename(columns=cells.protect)
    content = safe.to_csv(index=False, lineterminator="\n", float_format=_shortest)
    # Excel needs the mark to read UTF-8; plain ASCII is better off without.
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
