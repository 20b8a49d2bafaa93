"""Read delimited text as spreadsheets and people save it, and write it so that names stay text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from coplan.case import cells, profile_layout
from coplan.case.raw import RawTable
from coplan.case.tables import header_key, is_remark
from coplan.errors import InputError, warn

PROFILES = "profiles"
LARGEST_FILE_BYTES = 500_000_000
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_PROFILE_ROWS_SAMPLED = 120
_UNLIKE_THOUSANDS = {
    mark: re.compile(rf"^(?![+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+$)[^\n:{mark}]*[{mark}][^\n:{mark}]*$", re.M)
    for mark in ",."
}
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
    path: Path, headers: Collection[str] | None, problems: list[str], code_page: str | None = None
) -> tuple[RawTable, str]:
    """The table in a delimited file, found by the `headers` it may have (None: profiles), and its delimiter."""
    content = read_text(path, code_page)
    try:
        delimiter = _find_delimiter(content, headers)
        rows = list(csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path.name}: is not a table ({error}); check its quotation marks") from None
    if "'" in content:
        rows = [[cells.unprotect(cell) for cell in row] for row in rows]
    if '"' in content and (open_row := _unclosed_row(content, delimiter, rows)):
        raise InputError(f"{path.name}, row {open_row}: a quotation mark is never closed; close or remove it")
    return find_table(rows, path.name, headers, problems), delimiter


def read_profile_file(path: Path, problems: list[str]) -> RawTable:
    """The profiles in a delimited file. If it cannot be read, that is added to `problems`, and there are no rows."""
    try:
        if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
            raise InputError(
                f"{path.name}: is a workbook; save its sheet as CSV, pass pandas.read_excel of it, "
                "or make it the sheet profiles of a case's workbook"
            )
        raw, delimiter = read_csv(path, None, problems)
    except InputError as error:
        problems += error.problems
        return RawTable(pd.DataFrame(), path.name)
    raw.decimal = decimal_mark(proven_marks(raw, None, delimiter), delimiter)
    return raw


def _find_delimiter(content: str, headers: Collection[str] | None) -> str:
    if headers is None:
        return profile_layout.find_delimiter(content.split("\n", _PROFILE_ROWS_SAMPLED)[:_PROFILE_ROWS_SAMPLED])
    start = content.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS]
    return max(
        _DELIMITERS,
        key=lambda mark: max(_known(next(csv.reader([line], delimiter=mark), []), headers) for line in start),
    )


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


def find_table(
    rows: Sequence[Sequence[Any]], place: str, headers: Collection[str] | None, problems: list[str]
) -> RawTable:
    """The table in a grid of cells, below any title and without empty rows. Profiles have no known `headers`."""
    filled = [(number, row) for number, row in enumerate(rows, 1) if any(map(cells.text, row))]
    if not filled:
        warn(f"{place}: is empty, so its table has no rows")
        return RawTable(pd.DataFrame(), place)
    top: int | None
    if headers is None:
        top, start = profile_layout.find_header([row for _, row in filled[:_PROFILE_ROWS_SAMPLED]])
    else:
        top = max(range(min(len(filled), _HEADER_WITHIN_ROWS)), key=lambda i: _known(filled[i][1], headers))
        start = top + 1
    if top is None or (headers is not None and len(filled) == start and not _known(filled[top][1], headers)):
        problems.append(f"{place}: has no header row; start it with the names of its columns")
    if top is None:
        return RawTable(pd.DataFrame(), place)
    header = [cells.text(cell) for cell in filled[top][1]]
    for number, row in filled[top + 1 : start]:
        if any(map(cells.text, row[1:])):
            warn(f"{place}, row {number}: has no numbers, so it is taken for a row of units, and is not read")
    body, numbers = [], []
    for number, row in filled[start:]:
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


def proven_marks(raw: RawTable, numeric_headers: Collection[str] | None, delimiter: str) -> set[str]:
    """The decimal marks that a file's numeric columns prove it to use. Of profiles (None), any may be numeric."""
    typed = list(_telling_cells(raw) if numeric_headers is None else _number_cells(raw, numeric_headers))
    return {"."} if delimiter == "," and not any("," in cell for cell in typed) else cells.decimal_marks(typed)


def decimal_mark(proven: Collection[str], delimiter: str) -> str | None:
    """The mark to read numbers by, given those that are proven."""
    if len(proven) == 1:
        return next(iter(proven))
    # Semicolons come from places where 1.500 may well be fifteen hundred.
    return cells.UNKNOWN_MARK if delimiter == ";" else None


def _telling_cells(raw: RawTable) -> Iterator[str]:
    """A few cells of each column that have a mark: there are too many to look at each."""
    for header, column in zip(raw.frame.columns, raw.frame.to_numpy().T, strict=True):
        joined = "" if is_remark(header_key(header)) else "\n".join(column)
        for mark, pattern in _UNLIKE_THOUSANDS.items():
            if mark in joined:
                yield next(cell for cell in column if mark in cell)
                yield from (found[0] for found in itertools.islice(pattern.finditer(joined), 5))


def _number_cells(raw: RawTable, numeric_headers: Collection[str]) -> Iterable[Any]:
    """The distinct cells of a table's numeric columns."""
    wanted = [_known([header], numeric_headers) or ":" in str(header) for header in raw.frame.columns]
    return set(raw.frame.loc[:, [bool(flag) for flag in wanted]].to_numpy().ravel())


def write_profiles(frame: pd.DataFrame, path: Path) -> None:
    """Write a column of names and then columns of finite numbers as `write_csv` does, several times as fast."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(cells.protect, frame.columns))
    for name, numbers in zip(frame.iloc[:, 0], frame.iloc[:, 1:].to_numpy(dtype=float).tolist(), strict=True):
        writer.writerow([cells.protect(name), *[repr(number).removesuffix(".0") for number in numbers]])
    _write_text(out.getvalue(), path)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns of `frame`, with numbers in full and no text that a spreadsheet would run."""
    safe = frame.map(lambda cell: cells.protect(cell) if isinstance(cell, str) else cell)
    safe = safe.rename(columns=cells.protect)
    _write_text(safe.to_csv(index=False, lineterminator="\n", float_format=_shortest), path)


def _write_text(content: str, path: Path) -> None:
    # Excel needs the mark to read UTF-8; plain ASCII is better off without.
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
