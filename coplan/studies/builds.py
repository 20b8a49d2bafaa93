"""A plan as a table, and a planner's own plan read into one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from coplan.case import cells
from coplan.case.case import Case
from coplan.case.delimited import read_csv
from coplan.case.fields import Field, count, number, suggestion
from coplan.case.schema import ASSETS, Table
from coplan.case.tables import RawTable, header_key, read_columns
from coplan.errors import InputError, warn
from coplan.model.investment import Builds

BUILDS = Table(
    "builds",
    "build",
    "A plan.",
    (
        Field("table", "text", "The asset's table; needed only if two tables use its name."),
        count("count", "New units.", 1),
        number("annual_cost", "$/year", "Of all of them. Not read: the case's costs apply."),
    ),
)


def builds_table(case: Case, builds: Builds) -> pd.DataFrame:
    """One row for each asset that is built: table, name, count, and annual_cost of them all in $/year."""
    rows = [
        (table, name, int(units), units * getattr(case, table).annual_cost[name])
        for table, counts in builds.items()
        for name, units in counts[counts > 0].items()
    ]
    frame = pd.DataFrame(rows, columns=["table", "name", "count", "annual_cost"], dtype=object)
    return frame.astype({"count": int, "annual_cost": float})


def every_candidate(case: Case) -> Builds:
    """The plan that builds all that is on offer."""
    return {table: getattr(case, table).max_new for table in ASSETS}


def read_builds(case: Case, given: Any) -> Builds:
    """The new units of every asset row, from a table, a CSV file, a result or {table: {name: count}}."""
    problems: list[str] = []
    raw = _as_raw(getattr(given, "builds", given), problems)
    columns = read_columns(raw, BUILDS, problems)
    assets = {table: getattr(case, table) for table in ASSETS}
    names = {table: {cells.match_key(name): name for name in frame.index} for table, frame in assets.items()}
    builds = {table: pd.Series(0, index=frame.index) for table, frame in assets.items()}
    listed = set()
    for row, (table, typed, units) in enumerate(zip(columns["table"], columns["name"], columns["count"], strict=True)):
        tables, key = [header_key(table)] if table else list(ASSETS), cells.match_key(typed)
        if tables[0] not in ASSETS:
            problems.append(f"{raw.at(row, 'table')}: {table!r} holds no assets; {suggestion(table, ASSETS)}")
            continue
        found = [(table, names[table].get(key) if typed not in assets[table].index else typed) for table in tables]
        found = [(table, name) for table, name in found if name is not None]
        if len(found) == 1 and found[0] not in listed:
            table, name = found[0]
            listed.add(found[0])
            builds[table][name] = units
            if units > (most := assets[table].max_new[name]):
                problems.append(
                    f"{raw.at(row, 'count')}: {units} is above the max_new of {name!r} ({most}); raise that in {table}"
                )
        elif len(found) == 1:
            problems.append(f"{raw.at(row, 'name')}: {typed!r} is repeated; give its whole count in one row")
        elif found:
            problems.append(f"{raw.at(row, 'table')}: {typed!r} is in {found[0][0]} and {found[1][0]}; say which")
        elif typed:
            known = [name for table in tables for name in assets[table].index]
            problems.append(
                f"{raw.at(row, 'name')}: {typed!r} is not in {table or 'the case'}; {suggestion(typed, known)}"
            )
    if problems:
        raise InputError(problems)
    for table, budget in case.budgets.items():
        if (spent := builds[table] @ assets[table].annual_cost) > budget * (1 + 1e-9):
            warn(f"the plan spends {spent:,.0f} $ a year on {table}, over the budget of {budget:,.0f}")
    return builds


def _as_raw(given: Any, problems: list[str]) -> RawTable:
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        return read_csv(path / "builds.csv" if path.is_dir() else path, BUILDS.fields, problems)[0]
    if isinstance(given, Mapping):
        rows: list[tuple] = []
        for key, value in given.items():
            rows += [(key, *item) for item in value.items()] if hasattr(value, "items") else [("", key, value)]
        given = pd.DataFrame(rows, columns=["table", "name", "count"], dtype=object)
    if not isinstance(given, pd.DataFrame):
        raise InputError("builds: expected a table with the columns table, name and count, or {table: {name: count}}")
    return RawTable(given, "builds")
