"""`load_case`: one door for every source of a case."""

import os
from pathlib import Path

from coplan.case.case import Case
from coplan.case.fields import suggestion
from coplan.case.folder import SETTINGS_FILE, read_folder, table_files
from coplan.errors import InputError
from coplan.io.bundled import bundled_cases


def load_case(source: str | os.PathLike[str]) -> Case:
    """Open a case folder, or a bundled case by its name. A case folder of that name comes first.

    Raises `InputError`, listing every problem by file, row and column.
    """
    path = Path(source).expanduser()
    if path.name == SETTINGS_FILE and path.is_file():
        path = path.parent
    if path.is_dir() and ((path / SETTINGS_FILE).exists() or {"buses", "nodes"} & table_files(path).keys()):
        return read_folder(path)
    bundled = bundled_cases()
    if str(source) in bundled:
        return read_folder(bundled[str(source)])
    if path.exists():
        raise InputError(f"{source}: is not a case; a case is a folder with {SETTINGS_FILE} and a CSV for each table")
    raise InputError(f"{source}: no such file, folder or bundled case; {suggestion(str(source), bundled)}")
