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
from coplan.case.raw import RawTable
from coplan.case.tables import header_key
from coplan.errors import InputError, warn

LARGEST_FILE_BYTES = 500_000_000
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_SCRIPTS = {"cp1252": "Western", "cp1256": "Arabic"}
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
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


def _read_bytes(path: Path) -> bytes:
    try:
        refuse_if_huge(path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None


def read_text(path: Path, code_page: str | None = None) -> str:
    """A file's text, whatever its encoding, with every line end as a newline.

    A file that is not Unicode is read in `code_page`, or else in the one that its bytes suggest.
    """
    content = _read_bytes(path)
    try:
        decoded = _decode(content, path.name, code_page)
    except UnicodeError:
        decoded = "\0"
    if "\0" in decoded:
        raise InputError(f"{path.name}: is not text in any encoding that coplan knows; save it as UTF-8")
    return re.sub(r"\r{1,2}\n|\r", "\n", decoded.lstrip("\ufeff").rstrip("\x1a"))


def _decode(content: bytes, place: str, code_page: str | None) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # UTF-16 has a zero in every digit and delimiter; a stray zero or two is damage instead.
    if content.count(0) * 20 > len(content):
        return content.decode("utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        encoding = code_page or _guess_code_page(content)
        decoded, script = content.decode(encoding), _SCRIPTS[encoding]
        warn(f"{place}: not UTF-8, so read as Windows {script} ({encoding}); if names look wrong, save it as UTF-8")
        return decoded


def shared_code_page(paths: Iterable[Path]) -> str:
    """One code page for those of the files that are not Unicode, so that a name reads alike in all of them."""
    legacy = []
    for path in paths:
        try:
            content = _read_bytes(path)
            content.decode("utf-8")
        except InputError:
            continue  # reported when the file itself is read
        except UnicodeDecodeError:
            if b"\0" not in content:
                legacy.append(content)
    return _guess_code_page(b"\n".join(legacy))


def _guess_code_page(content: bytes) -> str:
    if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):  # unassigned in the Western page
        return "cp1256"
    # Arabic letters make words of their own; Western accents sit, one or two together, inside ASCII words.
    decoded, lead = content.decode("cp1256"), 0
    for run in re.finditer("[\u0621-\u06d3]+", decoded):
        around = decoded[max(run.start() - 1, 0) : run.start()] + decoded[run.end() : run.end() + 1]
        if len(run[0]) == 1:
            lead += -2 if re.search("[A-Za-z]", around) else 1
        elif len(run[0]) == 2 and re.fullmatch("[A-Z]{2}|.?[a-z].?", around, re.DOTALL):
            lead -= 1
        else:
            lead += len(run[0])
    return "cp1256" if lead > 0 else "cp1252"


def read_csv(
    path: Path, headers: Collection[str], problems: list[str], code_page: str | None = None
) -> tuple[RawTable, str]:
    """The table in a delimited file, found by the `headers` it may have, and its delimiter."""
    content = read_text(path, code_page)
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
    if '"' in content and (open_row := _unclosed_row(content, delimiter, rows)):
        raise InputError(f"{path.name}, row {open_row}: a quotation mark is never closed; close or remove it")
    return find_table(rows, path.name, headers, problems), delimiter


def _unclosed_row(content: str, delimiter: str, rows: Sequence[Sequence[str]]) -> int | None:
    """The first row that has swallowed the lines below it, as a stray quotation mark makes it do."""
    lines, start = content.split("\n"), 0
    for number, row in enumerate(rows, 1):
        span = 1 + sum(cell.count("\n") for cell in row)
        if span > 1:
            source = "\n".join(lines[start : start + span])
            try:
                next(csv.reader([source], delimiter=delimiter, skipinitialspace=True, strict=True))
            except csv.Error:
                return number
        start += span
    return None


def _known(row: Sequence[Any], headers: Collection[str]) -> int:
    joined = {header.replace("_", "") for header in headers}
    return sum(header_key(cell).replace("_", "") in joined for cell in row)


def find_table(rows: Sequence[Sequence[Any]], place: str, headers: Collection[str], problems: list[str]) -> RawTable:
    """The table in a grid of cells, below any title and without empty rows."""
    filled = [(number, row) for number, row in enumerate(rows, 1) if any(map(cells.text, row))]
    if not filled:
        warn(f"{place}: is empty, so its table has no rows")
        return RawTable(pd.DataFrame(), place)
    top = max(range(min(len(filled), _HEADER_WITHIN_ROWS)), key=lambda i: _known(filled[i][1], headers))
    header = [cells.text(cell) for cell in filled[top][1]]
    if len(filled) == top + 1 and not _known(header, headers):
        problems.append(f"{place}: has no header row; start it with the names of its columns")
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
