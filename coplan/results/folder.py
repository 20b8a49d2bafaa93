"""The folder of a result."""

import json
import math
import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.atomic import check_destination, replacing_folder
from coplan.case.delimited import write_csv
from coplan.case.folder import read_folder, write_files
from coplan.errors import InputError
from coplan.results.builds import builds_table, read_builds
from coplan.results.record import RESULT_FORMAT, Record
from coplan.results.stored_tables import read_tables, table_files, write_tables

REPORT = "report.html"
_SUMMARY = "summary.json"
_DATASETS = ("operation", "exact", "scenarios")
_OWNED = {_SUMMARY, REPORT, "case", "builds.csv", "history.csv", *(f"{name}.nc" for name in _DATASETS)}
_COSTS = ("investment_cost", "operating_cost", "lost_load_cost")
_Record = TypeVar("_Record", bound=Record)


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write the folder atomically."""
    folder = Path(path).expanduser()
    check_result_destination(folder)
    with replacing_folder(folder, _OWNED | table_files(folder)) as fresh:
        write_tables(record.tables, fresh)
        (fresh / "case").mkdir()
        write_files(record.case, fresh / "case")
        write_csv(record.builds, fresh / "builds.csv")
        write_csv(record.history, fresh / "history.csv")
        for name in _DATASETS:
            if (dataset := getattr(record, name)) is not None:
                _write_netcdf(dataset, fresh / f"{name}.nc")
        content = json.dumps(record.summary, indent=2, ensure_ascii=False, allow_nan=False)
        (fresh / _SUMMARY).write_text(content + "\n", encoding="utf-8")


def check_result_destination(folder: Path) -> None:
    """Raise `InputError` unless a result may be written to `folder`."""
    check_destination(folder, "result", lambda existing: _read_summary(existing) is not None)


def read_record(path: str | os.PathLike[str], kind: type[_Record]) -> _Record:
    """Open a result's folder as a `kind` of record."""
    folder = Path(path).expanduser()
    summary = _read_summary(folder)
    if summary is None:
        raise InputError(f"{folder}: is not a coplan result; name a folder that holds a result's {_SUMMARY}")
    if summary["coplan_result"] != RESULT_FORMAT:
        raise InputError(
            f"{folder}: this coplan reads result format {RESULT_FORMAT}, not {summary['coplan_result']}; upgrade coplan"
        )
    try:
        case = read_folder(folder / "case")
        plan = (
            pd.DataFrame(summary["build_schedule"], dtype=object) if "build_schedule" in summary else summary["builds"]
        )
        return kind(
            case=case,
            settings=summary["settings"],
            status=summary["status"],
            builds=builds_table(case, read_builds(case, plan, budgeted=False)),
            study=summary.get("study", "plan"),
            figures={name: summary[name] for name in summary.get("figures", ())},
            costs=pd.Series({name: float(summary[name]) for name in _COSTS}),
            lower_bound=-math.inf if summary["lower_bound"] is None else summary["lower_bound"],
            seconds=summary["seconds"],
            operation=_read_netcdf(folder / "operation.nc"),
            exact=_read_netcdf(folder / "exact.nc") if summary.get("exact") else None,
            repairs=summary.get("repairs", 0),
            notices=tuple(summary.get("notices", ())),
            scenarios=_with_point_loads(_read_netcdf(folder / "scenarios.nc")),
            tables=read_tables(folder),
            history=pd.read_csv(folder / "history.csv"),
        )
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{folder}: the result is incomplete or damaged ({error}); plan it again") from error


def _with_point_loads(scenarios: xr.Dataset) -> xr.Dataset:
    """The result of a case in format 1 has no factor for them."""
    if "point_load_factor" in scenarios:
        return scenarios
    none = [scenarios.indexes["scenario"], pd.Index([], name="point_load", dtype=object)]
    return scenarios.assign(point_load_factor=xr.DataArray(np.empty((len(none[0]), 0)), none))


def _read_summary(folder: Path) -> dict[str, Any] | None:
    try:
        summary = json.loads((folder / _SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and "coplan_result" in summary else None


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    labels = {dim: index.to_numpy(dtype=str) for dim, index in dataset.indexes.items() if dim != "year"}
    dataset.assign_coords(labels).to_netcdf(path, engine="netcdf4")


def _read_netcdf(path: Path) -> xr.Dataset:
    dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    return dataset.assign_coords({dim: index.astype(object) for dim, index in dataset.indexes.items() if dim != "year"})
