"""A result's further tables: as CSV for people, and as JSON, which keeps text apart from numbers, to read back."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from coplan.case.delimited import write_csv

_INDEX = "tables.json"
_KINDS = {"b": bool, "i": int, "f": float}


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    """Write each table as `<name>.csv`, and all of them to one JSON file."""
    stored = {}
    for name, frame in tables.items():
        write_csv(frame, folder / f"{name}.csv")
        stored[name] = [
            {
                "name": key,
                "kind": column.dtype.kind,
                "values": column.astype(object).where(column.notna(), None).tolist(),
            }
            for key, column in frame.items()
        ]
    if stored:
        (folder / _INDEX).write_text(
            json.dumps(stored, ensure_ascii=False, default=lambda v: v.item()), encoding="utf-8"
        )


def read_tables(folder: Path) -> dict[str, pd.DataFrame]:
    """What `write_tables` wrote."""
    if not (folder / _INDEX).exists():
        return {}
    return {
        name: pd.DataFrame(
            {column["name"]: pd.Series(column["values"], dtype=_KINDS.get(column["kind"])) for column in columns}
        )
        for name, columns in json.loads((folder / _INDEX).read_text(encoding="utf-8")).items()
    }


def table_files(folder: Path) -> set[str]:
    """The files that hold the tables of the result in `folder`."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        return {_INDEX, *(f"{name}.csv" for name in read_tables(folder))}
    return {_INDEX}
