"""The case folder: case.toml, and one CSV for each table."""

import contextlib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from coplan.case.atomic import check_destination, replacing_folder
from coplan.case.case import Case, case_from_files
from coplan.case.delimited import (
    PROFILES,
    decimal_mark,
    proven_marks,
    read_csv,
    read_text,
    shared_code_page,
    write_csv,
    write_profiles,
)
from coplan.case.fields import closest
from coplan.case.format_1 import NEWER_TABLES, is_format_1, is_meant_as_table, refuse_to_overwrite
from coplan.case.raw import RawTable
from coplan.case.schema import FORMAT, TABLES
from coplan.case.settings import HEADER, SECTIONS
from coplan.case.tables import header_key, is_remark
from coplan.errors import InputError, warn

SETTINGS_FILE = "case.toml"
_TABLE_SUFFIXES = (".csv", ".tsv")
_HINTS = {
    **dict.fromkeys(("battery", "batteries", "storage"), "; storage goes in stores"),
    **dict.fromkeys(("plants", "units", "generation"), "; power plants go in generators"),
    "lost_load": "; that is a setting, for case.toml or the sheet case",
}
HAS_PROFILES = "the case has profiles already; put all of them in one table"


def table_files(folder: Path) -> dict[str, list[Path]]:
    """The delimited files in a folder, by the table that each is named for."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in _TABLE_SUFFIXES and not path.name.startswith((".", "~")):
            found.setdefault(header_key(path.stem), []).append(path)
    return found


def read_folder(folder: Path, profiles: RawTable | None = None) -> Case:
    """Read a case folder, with any `profiles` from another file.

    Raises `InputError`, listing every problem by file, row and column.
    """
    problems: list[str] = []
    unreadable = False
    tables: dict[str, RawTable] = {}
    delimiters: dict[str, str] = {}
    try:
        files = table_files(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}); check the path and its permissions") from None
    # Windows ignores letter case in file names, so a folder made there must read alike elsewhere.
    spellings = (path for path in folder.iterdir() if path.name.lower() == SETTINGS_FILE)
    settings_path = max(spellings, key=lambda path: path.name, default=folder / SETTINGS_FILE)
    code_page = shared_code_page([settings_path, *(files[name][0] for name in TABLES if name in files)])
    late: list[str] = []
    declared = _read_settings(settings_path, code_page, late)
    old, settings = (
        is_format_1(declared),
        {"name": folder.resolve().name, **without_format(declared, settings_path.name, late)},
    )
    for name in sorted(files, key=lambda name: (old and name in NEWER_TABLES, name == PROFILES)):
        paths = files[name]
        if name not in TABLES or (old and name in NEWER_TABLES and not _is_table(name, paths[0], tables, code_page)):
            stray_table(paths[0].name, name, problems, old)
            continue
        if len(paths) > 1:
            problems.append(f"{paths[0].name} and {paths[1].name}: both hold {name}; remove one")
        try:
            tables[name], delimiters[name] = read_csv(paths[0], known_headers(name), problems, code_page)
        except InputError as error:
            problems += error.problems
            unreadable = True
    problems += late
    if unreadable:
        raise InputError(problems)
    _settle_decimal_marks(tables, delimiters)
    add_profiles(tables, profiles, problems)
    return case_from_files({**settings, **tables}, SETTINGS_FILE, problems)


def add_profiles(tables: dict[str, RawTable], profiles: RawTable | None, problems: list[str]) -> None:
    """Put profiles from another file among a case's tables, before the rows that name them are checked."""
    if profiles is not None and PROFILES in tables and len(tables[PROFILES].frame):
        problems.append(f"{profiles.place}: {HAS_PROFILES}")
    elif profiles is not None:
        tables[PROFILES] = profiles


def _is_table(name: str, path: Path, others: Mapping[str, RawTable], code_page: str) -> bool:
    raw = None
    with contextlib.suppress(InputError):
        raw = None if name == PROFILES else read_csv(path, known_headers(name), [], code_page)[0]
    return is_meant_as_table(name, raw, others.values())


def known_headers(table: str) -> list[str] | None:
    """The headers by which a table is found in its file or sheet. Those of profiles may be anything."""
    return None if table == PROFILES else list(TABLES[table].fields | TABLES[table].profile_fields)


def stray_table(place: str, name: str, problems: list[str], in_format_1: bool = False) -> None:
    """Report a file or sheet that is named for no table: a fault if it looks misspelt, else a warning."""
    # "notes" is one letter from "nodes".
    bare = name.removeprefix("gas_").removeprefix("power_")
    known = [table for table in TABLES if not (in_format_1 and table in NEWER_TABLES)]
    if not is_remark(name) and (meant := bare if bare in known else closest(name, known, cutoff=0.8)):
        problems.append(f"{place}: is not a table of a case; rename it to {meant}, or move it away")
    else:
        warn(f"{place}: is not a table of a case, and was not read{_HINTS.get(name, '')}")


def _settle_decimal_marks(tables: Mapping[str, RawTable], delimiters: Mapping[str, str]) -> None:
    """A file that proves no decimal mark of its own takes that of the files delimited as it is."""
    marks = {}
    for name, raw in tables.items():
        numeric = [key for key, field in TABLES[name].fields.items() if field.kind in ("number", "count")]
        marks[name] = proven_marks(raw, None if name == PROFILES else numeric, delimiters[name])
    for name, raw in tables.items():
        alike = [marks[other] for other in tables if delimiters[other] == delimiters[name]]
        raw.decimal = decimal_mark(marks[name] or set().union(*alike), delimiters[name])


def _read_settings(path: Path, code_page: str, problems: list[str]) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        settings = tomllib.loads(read_text(path, code_page))
    except InputError as error:
        problems += error.problems
        return {}
    except (ValueError, RecursionError) as error:
        problems.append(f"{path.name}: {error}; write each setting as name = value, with text in quotes")
        return {}
    return settings


def without_format(settings: dict[str, Any], place: str, problems: list[str]) -> dict[str, Any]:
    """A file's settings, once its format version is known to be readable."""
    version = settings.pop("format", FORMAT)
    if not any(version in (readable, str(readable)) for readable in range(1, FORMAT + 1)):
        raise InputError(f"{place} format: this coplan reads formats 1 to {FORMAT}, not {version!r}; upgrade coplan")
    for name in settings.keys() & TABLES.keys():
        problems.append(f"{place} {name}: is a table, not a setting; for its budget, put it under [budgets]")
    return {key: value for key, value in settings.items() if key not in TABLES}


def saved_settings(case: Case) -> dict[str, Any]:
    """Everything of a case but its tables, with the format version."""
    header = {field.name: getattr(case, field.name) for field in HEADER}
    return {
        "format": FORMAT,
        **header,
        **{name: getattr(case, name) for name in SECTIONS if getattr(case, name)},
    }


def saved_tables(case: Case) -> dict[str, pd.DataFrame]:
    """The tables that have rows, without the schema's columns that are empty throughout."""
    tables = {}
    for name, table in TABLES.items():
        frame = getattr(case, name).reset_index()
        if len(frame) and name == PROFILES:
            tables[name] = frame
        elif len(frame):
            blank = (frame.isna() | (frame == "")).all()
            tables[name] = frame.drop(columns=[key for key in table.fields if blank[key]])
    return tables


def write_files(case: Case, folder: Path) -> None:
    """Write a case's files into an existing, empty folder."""
    (folder / SETTINGS_FILE).write_text(tomli_w.dumps(saved_settings(case)), encoding="utf-8")
    for name, frame in saved_tables(case).items():
        (write_profiles if name == PROFILES else write_csv)(frame, folder / f"{name}.csv")


def save_folder(case: Case, path: str | os.PathLike[str]) -> None:
    """Write a case folder atomically, over nothing but an empty folder or another case."""
    folder = Path(path).expanduser()
    check_destination(folder, "case", lambda existing: (existing / SETTINGS_FILE).is_file())
    old_tables = table_files(folder) if folder.exists() else {}
    if is_format_1(_read_settings(folder / SETTINGS_FILE, "cp1252", [])):
        refuse_to_overwrite(folder, old_tables)
    owned = {SETTINGS_FILE, *(file.name for name in TABLES for file in old_tables.get(name, []))}
    with replacing_folder(folder, owned) as fresh:
        write_files(case, fresh)
