"""A plan as a table, and a planner's own plan read into one."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case import years
from coplan.case.case import Case
from coplan.case.checks import find_assets
from coplan.case.delimited import read_csv
from coplan.case.derived import year_index
from coplan.case.fields import Field, number
from coplan.case.gases import conversions
from coplan.case.raw import RawTable
from coplan.case.reserve import credited_mw, required_mw
from coplan.case.schema import ASSETS, TABLES, Table
from coplan.case.tables import read_columns
from coplan.case.words import listing
from coplan.case.years import Builds
from coplan.errors import InputError, warn
from coplan.uncertainty.scenarios import mean_of_case

BUILDS = Table(
    "builds",
    "build",
    "A plan.",
    (
        Field("table", "text", "The asset's table; needed only if two tables use its name."),
        number("count", "", "New units; a fraction only of continuous capacity.", 1, low=0),
        number("annual_cost", "$/year", "Of all of them. Not read: the case's costs apply."),
        number("year", "year", "When they are built. Empty: as early as they may be."),
        number("present_cost", "$", "Not read either."),
    ),
)


def builds_table(case: Case, builds: Builds) -> pd.DataFrame:
    """One row for each asset that is built: table, name, count, and annual_cost of them all in $/year.

    Over several years there is a row for each `year` in which it is built, with its `present_cost` in $.
    """
    columns = ["table", "name", "count", "annual_cost", *(["year"] if len(case.years) else [])]
    columns += ["present_cost"] if len(case.years) or case.horizon_end == "sunk" else []
    rows = []
    for table, built in builds.items():
        if built.any():
            new = years.built_in(built)
            costs = {"annual_cost": years.annual_cost(case, table), "present_cost": years.present_cost(case, table)}
            listed = xr.Dataset({"count": new, **{key: new * cost for key, cost in costs.items()}}).to_dataframe(
                new.dims
            )
            listed = listed[listed["count"] > 0].reset_index().rename(columns={TABLES[table].dim: "name"})
            rows += listed.assign(table=table)[columns].to_numpy(object).tolist()
    frame = pd.DataFrame(rows, columns=columns, dtype=object)
    whole = ("year", *["count"] * all(count % 1 == 0 for count in frame["count"]))
    return frame.astype({key: int if key in whole else float for key in columns[2:]})


def investment_cost(table: pd.DataFrame) -> float:
    """What a table of builds adds to the objective."""
    return float(table.get("present_cost", table.annual_cost).sum())


def every_candidate(case: Case) -> Builds:
    """The plan that builds all that is on offer, as early as it can."""
    return {table: years.most_builds(case, table).transpose(..., TABLES[table].dim) for table in ASSETS}


def read_builds(case: Case, given: Any, budgeted: bool = True) -> Builds:
    """A plan from a table, a CSV file, a result, {table: {name: count}} or {table: {name: {year: count}}}."""
    problems: list[str] = []
    raw = _as_raw(getattr(given, "builds", given), problems)
    columns = read_columns(raw, BUILDS, problems)
    assets = find_assets({table: getattr(case, table).index for table in ASSETS}, columns, "name", raw, problems)
    most, horizon, listed = every_candidate(case), list(year_index(case)), set()
    builds = {table: xr.zeros_like(limit) for table, limit in most.items()}
    for row, (asset, units, year) in enumerate(zip(assets, columns["count"], columns["year"], strict=True)):
        if asset is None:
            continue
        table, name = asset
        at: dict[str, Any] = {TABLES[table].dim: name}
        if math.isnan(units):
            continue
        if units % 1 and not getattr(case, table).get("continuous", {}).get(name):
            problems.append(f"{raw.at(row, 'count')}: {units:g} is not a whole number")
            continue
        if not math.isnan(year) and year not in horizon:
            remedy = (
                f"use one of {listing(map(str, horizon))}" if horizon else "the case has no years table; leave it empty"
            )
            problems.append(f"{raw.at(row, 'year')}: {year:g} is outside the horizon; {remedy}")
            continue
        if horizon:
            first = horizon[int((most[table].sel(at) > 0).to_numpy().argmax())]
            year = first if math.isnan(year) else int(year)
            at["year"] = slice(year, None)
            if year < first and units:
                problems.append(
                    f"{raw.at(row, 'year')}: {year} is before the earliest_year of {name!r}; use {first} or later"
                )
                continue
        if horizon and units and year > getattr(case, table).latest_year[name]:
            problems.append(f"{raw.at(row, 'year')}: {year} is after the latest_year of {name!r}; use an earlier one")
            continue
        if (key := (*asset, year if horizon else 0)) in listed:
            problems.append(f"{raw.at(row, 'name')}: {name!r} is repeated; give its whole count in one row")
            continue
        listed.add(key)
        builds[table].loc[at] += np.array(units).astype(builds[table].dtype)
        if (count := float(builds[table].sel(at).max())) > (limit := getattr(case, table).max_new[name]) * (1 + 1e-12):
            problems.append(
                f"{raw.at(row, 'count')}: {count:g} is above the max_new of {name!r} ({limit:g}); raise that in {table}"
            )
    converted = np.atleast_2d(builds["pipes"])[-1] @ conversions(case)
    for name in case.pipes.index[converted > case.pipes.existing]:
        problems.append(f"{raw.place}: converts more units of {name!r} than exist; lower the counts")
    if problems:
        raise InputError(problems)
    if budgeted:
        _warn_of_budgets(case, builds)
        for shortfall in shortfalls(case, builds):
            warn(f"the plan {shortfall}")
    return builds


def yearly_spending(case: Case, table: str, builds: xr.DataArray) -> float:
    """The annual cost of a table's new units, in the year when it is highest."""
    new = (
        years.units_in_service(case, table, builds)
        - years.old_units(case, table)
        + years.converted_units(case, table, builds)
    )
    return float((new * years.annual_cost(case, table)).sum(TABLES[table].dim).max())


def _warn_of_budgets(case: Case, builds: Builds) -> None:
    for table, budget in case.budgets.items():
        if (spent := yearly_spending(case, table, builds[table])) > budget * (1 + 1e-9):
            warn(f"the plan spends {spent:,.0f} $ a year on {table}, over the budget of {budget:,.0f}")
    if case.years.budget.notna().any():
        outlays = [(years.built_in(built) * years.outlay(case, t)).sum(TABLES[t].dim) for t, built in builds.items()]
        for (year, budget), spent in zip(case.years.budget.items(), np.sum(outlays, axis=0), strict=True):
            if spent > budget * (1 + 1e-9):
                warn(f"the plan commits {spent:,.0f} $ in year {year}, over the budget of {budget:,.0f}")


def shortfalls(case: Case, builds: Builds) -> Iterator[str]:
    """Where a plan builds less than it must."""
    for table, built in builds.items():
        if (short := (built < years.least_builds(case, table) - 1e-9).any(built.dims[:-1])).any():
            yield f"builds less than the min_new of {listing(getattr(case, table).index[short.to_numpy()])}"
    if "margin" in case.reserve:
        mean = mean_of_case(case)
        credited = sum(
            (years.units_in_service(case, table, builds[table]) * mw).sum(TABLES[table].dim)
            for table, mw in credited_mw(case, mean).items()
        )
        required = required_mw(case, mean)
        if (required - credited > 1e-6 * required).any():
            yield f"is {float((required - credited).max()):,.1f} MW short of the reserve margin"


def _as_raw(given: Any, problems: list[str]) -> RawTable:
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        return read_csv(path / "builds.csv" if path.is_dir() else path, BUILDS.fields, problems)[0]
    if isinstance(given, Mapping):
        rows: list[tuple] = []
        for key, value in given.items():
            rows += [(key, *item) for item in value.items()] if hasattr(value, "items") else [("", key, value)]
        staged = [
            (*row[:2], *stage)
            for row in rows
            for stage in (row[2].items() if hasattr(row[2], "items") else [(None, row[2])])
        ]
        given = pd.DataFrame(staged, columns=["table", "name", "year", "count"], dtype=object)
    if not isinstance(given, pd.DataFrame):
        raise InputError("builds: expected a table with the columns table, name and count, or {table: {name: count}}")
    return RawTable(given, "builds")
