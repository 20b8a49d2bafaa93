"""The result of a study, and its folder."""

import html
import importlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from coplan.case.atomic import check_destination, replacing_folder
from coplan.case.case import Case
from coplan.case.delimited import write_csv
from coplan.case.derived import year_index
from coplan.case.fields import suggestion
from coplan.case.folder import read_folder, write_files
from coplan.case.years import planned_case
from coplan.errors import InputError
from coplan.solve.progress import relative_gap
from coplan.studies.builds import builds_table, read_builds
from coplan.studies.operation import operating_indices
from coplan.studies.stored_tables import read_tables, table_files, write_tables
from coplan.studies.text import describe
from coplan.studies.verification import judge

if TYPE_CHECKING:
    from coplan.report.plots import Plots

RESULT_FORMAT = 1
REPORT = "report.html"
_SUMMARY = "summary.json"
_DATASETS = ("operation", "exact", "scenarios")
_OWNED = {_SUMMARY, REPORT, "case", "builds.csv", "history.csv", *(f"{name}.nc" for name in _DATASETS)}
_COSTS = ("investment_cost", "operating_cost", "lost_load_cost")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """A plan, what it costs, and how it runs. Money is in $/year, or over several years a present value in $."""

    study: str = "plan"
    """What made it: `plan` (or `evaluate`), `market`, `pareto` or `maintain`."""
    case: Case
    settings: dict[str, Any]
    status: str
    """`optimal` (within the gap asked for), `time_limit`, `interrupted`, or `heuristic` (ended with no proof)."""
    builds: pd.DataFrame
    """table, name, count, and the annual_cost of those units; over several years, year and present_cost too."""
    costs: pd.Series
    """investment_cost, operating_cost and lost_load_cost, each as the objective counts it."""
    lower_bound: float
    """No plan costs less in the linear model that was solved, over its scenarios."""
    seconds: float
    operation: xr.Dataset
    """The linear model's operation, over level, scenario and component. Units are in the names."""
    scenarios: xr.Dataset
    """The factors planned over. The attribute `distance_mw` is the reduction's Kantorovich distance."""
    history: pd.DataFrame
    """The bounds as the search went on."""
    exact: xr.Dataset | None = None
    """The operation under exact physics, with `solved` and `residual_pu`; None if it was not checked."""
    repairs: int = 0
    """How often the linear model was tightened. Costs, bound and `operation` are those of the tightened model."""
    notices: tuple[str, ...] = ()
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """What a study adds, by the name of its CSV file."""
    figures: dict[str, Any] = field(default_factory=dict)
    """What a study adds to the summary."""
    constraints: Callable[[Any], object] | None = None
    """The `constraints` that it was made with, for `explain` and `out_of_sample`. Neither saved nor pickled."""

    def __getstate__(self) -> dict[str, Any]:
        # A function may not pickle, or may not exist where the result is unpickled.
        return {**self.__dict__, "constraints": None}

    @property
    def gains(self) -> pd.DataFrame | None:
        """Of a market study: each producer's and consumer's `gain` and `cost_share`, in $."""
        return self.tables.get("gains")

    @property
    def front(self) -> pd.DataFrame | None:
        """Of a Pareto study: a row for each `plan`, with its objectives, its `builds` and whether it is `chosen`."""
        return self.tables.get("front")

    @property
    def schedule(self) -> pd.DataFrame | None:
        """Of a maintenance study: each task's `table` and `name`, and the levels of its `start` and `end`."""
        return self.tables.get("schedule")

    @property
    def switches(self) -> pd.DataFrame | None:
        """With switching: for each level, the lines that are `open` and any buses that they leave `islanded`."""
        return self.tables.get("switches")

    @property
    def contingencies(self) -> pd.DataFrame | None:
        """A row for each outage: whether it is `secure`, `worst_loading`, `load_lost_mw`. None without `security`."""
        return self.tables.get("contingencies")

    @property
    def is_secure(self) -> bool:
        """Whether the plan withstands, in the linear model, every outage that has no probability."""
        return not (self._security or {}).get("failing")

    @property
    def _security(self) -> dict[str, Any] | None:
        if (table := self.contingencies) is None:
            return None
        failing = list(table.outage[~table.secure.astype(bool) & table.probability.isna()])
        islanding = dict(table[table.islanded != ""][["outage", "islanded"]].to_numpy())
        return {"secure": not failing, "outages": len(table), "failing": failing, "islanding": islanding}

    @property
    def total_cost(self) -> float:
        """The sum of `costs`, in $/year."""
        return float(self.costs.sum())

    @property
    def gap(self) -> float:
        """How far above the optimum the plan may be, as a share of its cost; for a market, of its net benefit."""
        if "gap_base" in self.figures:
            return max(self.total_cost - self.lower_bound, 0.0) / self.figures["gap_base"]
        return relative_gap(self.lower_bound, self.total_cost)

    @property
    def indices(self) -> pd.Series:
        """Expected losses and unserved energy in MWh/year, and the extremes of voltage and pressure."""
        return operating_indices(self.case, self.operation)

    @property
    def planned_case(self) -> Case:
        """The case once the plan is built, as of its last year: new units are in service, and no longer on offer."""
        return self.case_in(None)

    def case_in(self, year: int | None) -> Case:
        """The one-year case of a `year` of the horizon, with its demand, prices and units in service."""
        if year is not None and year not in year_index(self.case):
            raise InputError(f"year: {year!r} is outside the horizon; {suggestion(str(year), self.case.years.index)}")
        return planned_case(self.case, read_builds(self.case, self.builds, budgeted=False), year)

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds. A bound that was never proved is None."""
        by_asset = self.builds.groupby(["table", "name"], sort=False)
        staged = {}
        if "year" in self.builds:
            schedule = self.builds[["table", "name", "year", "count"]].to_dict("records")
            staged = {"build_years": _nested(by_asset.year.min()), "build_schedule": schedule}
        summary = {
            "coplan_result": RESULT_FORMAT,
            "study": self.study,
            "case": self.case.name,
            "status": self.status,
            "total_cost": self.total_cost,
            **self.costs.to_dict(),
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "gap_cost": self.total_cost - self.lower_bound,
            "seconds": self.seconds,
            "builds": _nested(by_asset["count"].sum()),
            **staged,
            "lower_bound_model": "the linear model" + (f" after {self.repairs} repair(s)" if self.repairs else ""),
            "repairs": self.repairs,
            "exact": None
            if self.exact is None
            else judge(self.case, self.settings, self.costs, self.operation, self.exact),
            "security": self._security,
            "notices": list(self.notices),
            "indices": self.indices.to_dict(),
            "scenarios": {"count": self.scenarios.sizes["scenario"], **self.scenarios.attrs},
            "settings": self.settings,
            **self.figures,
            "figures": list(self.figures),
        }
        return _plain(summary)

    @property
    def plot(self) -> "Plots":
        """Pictures: `network`, `costs`, `limits`, `prices`, `convergence`, `scenarios`, and those of each study."""
        return importlib.import_module("coplan.report.plots").Plots(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs no network. Given a folder, it is `report.html` there."""
        target = Path(path).expanduser()
        importlib.import_module("coplan.report.page").write_report(self, target / REPORT if target.is_dir() else target)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as a folder, at once or not at all. An existing folder must be empty or a result."""
        folder = Path(path).expanduser()
        check_result_destination(folder)
        with replacing_folder(folder, _OWNED | table_files(folder)) as fresh:
            write_tables(self.tables, fresh)
            (fresh / "case").mkdir()
            write_files(self.case, fresh / "case")
            write_csv(self.builds, fresh / "builds.csv")
            write_csv(self.history, fresh / "history.csv")
            for name in _DATASETS:
                if (dataset := getattr(self, name)) is not None:
                    _write_netcdf(dataset, fresh / f"{name}.nc")
            content = json.dumps(self.summary, indent=2, ensure_ascii=False, allow_nan=False)
            (fresh / _SUMMARY).write_text(content + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(describe(self))}</pre>"


def check_result_destination(folder: Path) -> None:
    """Raise `InputError` unless a result may be written to `folder`."""
    check_destination(folder, "result", lambda existing: _read_summary(existing) is not None)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a folder that `Result.save` or the command line wrote."""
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
        return Result(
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
            scenarios=_read_netcdf(folder / "scenarios.nc"),
            tables=read_tables(folder),
            history=pd.read_csv(folder / "history.csv"),
        )
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{folder}: the result is incomplete or damaged ({error}); plan it again") from error


def _read_summary(folder: Path) -> dict[str, Any] | None:
    try:
        summary = json.loads((folder / _SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and "coplan_result" in summary else None


def _nested(values: pd.Series) -> dict[str, dict[str, int]]:
    nested: dict[str, dict[str, int]] = {}
    for (table, name), value in values.items():
        nested.setdefault(table, {})[name] = int(value)
    return nested


def _plain(value: Any) -> Any:
    """`value` in JSON's own types, which have no infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    labels = {dim: index.to_numpy(dtype=str) for dim, index in dataset.indexes.items() if dim != "year"}
    dataset.assign_coords(labels).to_netcdf(path, engine="netcdf4")


def _read_netcdf(path: Path) -> xr.Dataset:
    dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    return dataset.assign_coords({dim: index.astype(object) for dim, index in dataset.indexes.items() if dim != "year"})
