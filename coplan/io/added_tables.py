"""Tables that are laid over a case: their filled cells change its rows, and their other rows are added."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.case import Case
from coplan.case.delimited import PROFILES, decimal_mark, find_table, proven_marks, read_csv
from coplan.case.fields import suggestion
from coplan.case.folder import HAS_PROFILES, SETTINGS_FILE, known_headers, stray_table, table_files
from coplan.case.plausibility import warn_of_medians
from coplan.case.raw import RawTable
from coplan.case.schema import ASSETS, TABLES
from coplan.case.tables import header_key, match_columns
from coplan.case.timestamps import is_timestamp
from coplan.errors import InputError, warn
from coplan.io.added_changes import warn_of_changes
from coplan.io.extras import has_no_levels, warn_about
from coplan.io.workbook_in import GUIDE_SHEETS, SETTINGS_SHEET, as_shown, merged_across, read_sheets

_DELIMITED_SUFFIXES, WORKBOOK_SUFFIXES = (".csv", ".tsv"), (".xlsx", ".xlsm", ".xls")
_BYTES_SAMPLED, _ROWS_SAMPLED = 200_000, 60
_PRICES = ("cost_per_h", "cost_per_mwh", "cost_per_mw2h", "gas_node")


@dataclass
class AddedTable:
    """One file or sheet, with the filled cells of each of its rows under the schema's column names."""

    table: str
    raw: RawTable
    rows: list[dict[str, Any]]


@dataclass
class _Merged(RawTable):
    """A case's table with cells from other files, to which messages about those cells point."""

    origins: dict[tuple[int, str], str] = field(default_factory=dict)
    """By position and column, the file and row of a cell. Without a column, the last that changed the row."""

    def at(self, position: int | np.integer, column: str) -> str:
        origin = self.origins.get((int(position), column)) or self.origins.get((int(position), ""))
        return f"{origin or f'{self.place}, row {self.frame.name.iloc[position]}'}, column {column}"


def holds_tables(path: Path) -> bool:
    """Whether a further source of a case is one of tables."""
    return path.is_dir() or path.suffix.lower() in (*_DELIMITED_SUFFIXES, *WORKBOOK_SUFFIXES)


def read_added(paths: Sequence[Path]) -> list[AddedTable]:
    """The tables in these files, workbooks and folders. Raises `InputError`, listing every problem."""
    problems: list[str] = []
    added: list[AddedTable] = []
    for path in paths:
        before = len(added), len(problems)
        try:
            added += [AddedTable(name, raw, _filled(name, raw, problems)) for name, raw in _tables(path, problems)]
        except InputError as error:
            problems += error.problems
        if before == (len(added), len(problems)):
            problems.append(f"{path.name}: has no table of a case; name each for its table, such as generators")
        elif not problems and not any(len(part.raw.frame) for part in added[before[0] :]):
            warn(f"{path.name}: has no rows, so it adds nothing")
    if len(series := [part.raw for part in added if part.table == PROFILES and len(part.raw.frame)]) > 1:
        problems.append(f"{series[-1].place}: {HAS_PROFILES}")
    if problems:
        raise InputError(problems)
    return added


def with_tables(case: Case, added: Sequence[AddedTable]) -> Case:
    """The case with these tables laid over it, in their order. Raises `InputError`, listing every problem."""
    problems: list[str] = []
    parts: dict[str, RawTable] = {}
    added = [part for part in added if len(part.raw.frame)]  # a template has a sheet for every table
    for table in dict.fromkeys(part.table for part in added):
        own = [part for part in added if part.table == table]
        if table != PROFILES:
            parts[table] = _merge(table, _present_rows(case, table), own, problems)
        elif len(case.profiles):
            problems.append(f"{own[-1].raw.place}: {HAS_PROFILES}")
        else:
            parts[table] = own[0].raw
    if problems:
        raise InputError(problems)
    changed = case.replace(**parts) if parts else case
    for part in added:
        # A few rows in ohms would be lost among a network's many.
        warn_of_medians(part.table, pd.DataFrame(part.rows), part.raw)
    warn_of_changes(case, changed, [(part.table, row) for part in added for row in part.rows])
    return changed


def priced_generators(case: Case, added: Sequence[AddedTable]) -> set[str]:
    """The generators to which the tables give a cost, be it 0."""
    rows = (row for part in added if part.table == "generators" for row in part.rows)
    priced = {cells.match_key(row["name"]) for row in rows if row.keys() & _PRICES}
    return {name for name in case.generators.index if cells.match_key(name) in priced} | set(case.cost_points.generator)


def _tables(path: Path, problems: list[str]) -> Iterator[tuple[str, RawTable]]:
    if path.is_dir():
        if (path / SETTINGS_FILE).exists():
            warn(f"{path / SETTINGS_FILE}: the settings of added tables are not read")
        for key, files in table_files(path).items():
            if key in TABLES:
                yield from (_delimited(key, file, problems) for file in files)
            else:
                stray_table(files[0].name, key, problems)
    elif path.suffix.lower() in WORKBOOK_SUFFIXES:
        yield from _sheets(path, problems)
    else:
        yield _delimited(_table_of(path), path, problems)


def _table_of(path: Path) -> str:
    """The one table that a file's name mentions, as `new_lines.csv` does. A time series of any name holds profiles."""
    key = header_key(path.stem)
    words = sorted([*TABLES, *(name.removesuffix("s") for name in TABLES)], key=len, reverse=True)
    found = re.findall(rf"(?<![a-z])({'|'.join([*words, 'bus'])})(?![a-z])", key)
    tables = {next(name for name in (word, f"{word}s", f"{word}es") if name in TABLES) for word in found}
    if not tables & {"levels", "sequence"} and _is_time_series(path):
        return PROFILES
    if len(tables) != 1:
        raise InputError(
            f"{path.name}: its name must say which one table it adds to, and for a time series that is {PROFILES}; "
            f"{suggestion(key, TABLES)}"
        )
    return tables.pop()


def _is_time_series(path: Path) -> bool:
    """Whether a file's first rows have timestamps, and it lacks the column `name` that other tables need."""
    try:
        with path.open("rb") as file:
            start = file.read(_BYTES_SAMPLED).decode(errors="ignore").replace("\0", "")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    rows = [
        [cell.strip('\ufeff" ') for cell in re.split("[,;\t|]", line)] for line in start.splitlines()[:_ROWS_SAMPLED]
    ]
    is_named = any(header_key(cell) == "name" for row in rows for cell in row)
    return not is_named and sum(any(map(is_timestamp, row)) for row in rows) > 1


def _delimited(table: str, path: Path, problems: list[str]) -> tuple[str, RawTable]:
    raw, delimiter = read_csv(path, known_headers(table), problems)
    numeric = [key for key, declared in TABLES[table].fields.items() if declared.kind in ("number", "count")]
    raw.decimal = decimal_mark(proven_marks(raw, None if table == PROFILES else numeric, delimiter), delimiter)
    return table, raw


def _sheets(path: Path, problems: list[str]) -> Iterator[tuple[str, RawTable]]:
    for title, sheet in read_sheets(path, set(TABLES)).items():
        table, place = header_key(title), f"{path.name}, sheet {title}"
        if sheet is not None:
            raw = find_table(as_shown(sheet, place), place, known_headers(table), problems)
            problems += merged_across(sheet, raw, known_headers(table))
            yield table, raw
        elif table == SETTINGS_SHEET:
            warn(f"{place}: the settings of added tables are not read")
        elif title not in GUIDE_SHEETS:
            stray_table(place, table, problems)


def _filled(table: str, raw: RawTable, problems: list[str]) -> list[dict[str, Any]]:
    if table == PROFILES or not len(raw.frame):
        return []
    given, fields = match_columns(raw, TABLES[table], problems)
    if "name" not in given:
        problems.append(f"{raw.place}: column name is missing; add it, to say which rows are meant")
        return []
    rows: list[dict[str, Any]] = [{} for _ in range(len(raw.frame))]
    for key, column in given.items():
        for position, cell in enumerate(column):
            if not cells.text(cell):
                continue
            # Numbers are read now, since each file has a decimal mark of its own.
            is_word = fields[key].kind == "count" and cells.flag(cell) is not None
            try:
                if key == "name" and isinstance(cell, cells.Unusable):
                    raise ValueError(cell.reason)
                if fields[key].kind in ("number", "count") and not is_word:
                    cell = cells.number(cell, raw.decimal)
            except ValueError as fault:
                problems.append(f"{raw.at(position, key)}: {fault}")
            if cells.text(cell):
                rows[position][key] = cells.name(cell) if key == "name" else cell
    seen = set()
    for position, row in enumerate(rows):
        if "name" not in row:
            problems.append(f"{raw.at(position, 'name')}: is empty; fill it in")
        elif (key := cells.match_key(row["name"])) in seen:
            problems.append(f"{raw.at(position, 'name')}: {row['name']!r} is repeated; give each row once")
        else:
            seen.add(key)
    return rows


def _present_rows(case: Case, table: str) -> list[dict[str, Any]]:
    if table == "levels" and has_no_levels(case):
        return []
    return getattr(case, table).reset_index().to_dict("records")


def _merge(table: str, rows: list[dict[str, Any]], added: Sequence[AddedTable], problems: list[str]) -> _Merged:
    origins: dict[tuple[int, str], str] = {}
    required = [key for key, declared in TABLES[table].fields.items() if declared.required]
    for part in added:
        known = [row["name"] for row in rows]
        positions = {cells.match_key(name): at for at, name in enumerate(known)} | {n: at for at, n in enumerate(known)}
        doubtful = []
        for number, row in enumerate(part.rows):
            name, origin = row["name"], part.raw.at(number, "").removesuffix(", column ")
            position = positions.get(name, positions.get(cells.match_key(name), len(rows)))
            if position == len(rows):
                # A misspelt name must not make a new plant, which by default would be in service and cost nothing.
                if missing := [key for key in (*required, *["existing"] * (table in ASSETS)) if key not in row]:
                    hint = f"{suggestion(name, known)} " if known and len(problems) < 20 else ""
                    zero = " (0 for a candidate)" * ("existing" in missing)
                    problems.append(
                        f"{origin}: {name!r} is not in {table}; {hint}(To add it, fill in {', '.join(missing)}{zero}.)"
                    )
                    continue
                rows.append({"name": name})
                is_candidate = row.get("existing") == 0 and row.get("max_new")
                doubtful += [name] if known and not is_candidate else []
            rows[position] = rows[position] | row | {"name": rows[position]["name"]}
            origins |= {(position, key): origin for key in ("", *row)}
        warn_about(
            f"{part.raw.place}:", doubtful, f"is not in {table}, and is added; if a row there is meant, respell it"
        )
    return _Merged(pd.DataFrame(rows, dtype=object), table, origins=origins)
