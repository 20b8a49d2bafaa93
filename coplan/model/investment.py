"""Builds, in whole units or continuous, with their cost and their budgets."""

from typing import Any

import numpy as np
import xarray as xr

from coplan.case import years
from coplan.case.components import is_continuous
from coplan.case.gases import conversions
from coplan.case.schema import ASSETS
from coplan.case.years import Builds
from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.expression import add_variables, total
from coplan.model.service import Service
from coplan.model.workspace import Workspace


def add_investment(work: Workspace, fixed: Builds | None) -> Expr:
    """Add `<table>_built`, the new units by each year, for every asset table. Returns what they cost.

    With `fixed`, the builds are given, and budgets do not apply.
    """
    case, spending, outlays, decisions = work.case, [work.one * 0], [], []
    for table in filter(work.has, ASSETS):
        rows = work.index(table)
        most = (years.most_builds(case, table) if fixed is None else fixed[table]).transpose(..., rows.name)
        least = years.least_builds(case, table) if fixed is None else most
        built, free = _add_builds(work, table, least, most), most > least
        fewest, new, serving = years.units_in_service(case, table, least), built, built
        if "year" in most.dims:
            new = built - _earlier(built, along(most.indexes["year"], np.arange(most.sizes["year"]) - 1))
            work.require(f"{table}_stay_built", new >= 0, free)
            work.require(f"{table}_built_in_time", new <= 0, free & years.too_late(case, table))
            ended = (~years.serving(case, table) & (most.year >= most.year.rename(year="built_year"))).sum("built_year")
            serving = built - _earlier(built, ended - 1) if ended.any() else built
        count = serving * (1.0 * free) + fewest.where(~free, years.old_units(case, table))
        highest = fewest + most - least
        highest = highest if fixed is not None else highest.clip(max=years.most_in_service(case, table))
        if table == "pipes" and conversions(case).any():
            count, fewest = _less_conversions(work, built, (least, most), count, fewest, free)
        work.service[table] = Service(work.model, rows, count, fewest, highest, is_continuous(case, table))
        decisions.append((built, least, most, free & ~is_continuous(case, table), table))
        spending.append((new * years.present_cost(case, table)).sum())
        outlays.append((new * years.outlay(case, table)).sum(rows.name))
        if fixed is None and table in case.budgets:
            yearly = (serving * years.annual_cost(case, table)).sum(rows.name)
            work.require(f"{table}_budget", yearly <= case.budgets[table])
    if fixed is None and outlays and (budget := case.years.budget).notna().any():
        limit = along(work.snapshots[0], budget)
        work.require("year_budget", total(outlays) <= limit.fillna(0), limit.notnull())
    for number, plan in enumerate(work.corrections.excluded if fixed is None else ()):
        _exclude(work, f"not_plan_{number + 1}", plan, decisions)
    return total(spending)


def _less_conversions(
    work: Workspace, built: Expr, limits: tuple[Any, Any], count: Expr, fewest: xr.DataArray, free: xr.DataArray
) -> tuple[Expr, xr.DataArray]:
    """The pipes in service and the least of those, once each conversion takes an old unit of the pipe that it names."""
    rows, source, old = work.index("pipes"), work.where("pipes", "converts"), years.old_units(work.case, "pipes")
    taken = collect(built, source, rows)
    work.require(
        "pipes_converted", taken <= work.data["pipes"].existing, along(rows, conversions(work.case).any(axis=0))
    )
    least, most = (old.copy(data=years.converted_units(work.case, "pipes", limit)) for limit in limits)
    # Where a row's own builds are settled, `count` is `fewest`, which lacks the conversions that are certain already.
    return count - taken * (1.0 * (old > 0)) + least * ~free, fewest + least - most


def _exclude(work: Workspace, name: str, plan: Builds, decisions: list[tuple]) -> None:
    """A no-good cut: some number of whole units must differ from `plan`."""
    differences = []
    for built, least, most, undecided, table in decisions:
        if undecided.any():
            given, coords = plan[table], [undecided.indexes[dim] for dim in undecided.dims]
            for side, sign, room in (("more", 1, given - least), ("fewer", -1, most - given)):
                possible, room = undecided & (room < most - least), room.where(undecided, 0)
                moved = add_variables(work.model, f"{name}_{table}_{side}", coords, 0, 1, possible, "binary")
                work.require(f"{name}_{table}_{side}", (built - given) * sign >= moved * (room + 1) - room, possible)
                differences.append(moved.sum())
    work.require(name, total(differences) >= 1)


def build_variables(builds: Builds) -> dict[str, xr.DataArray]:
    """A plan as the values of the variables that may hold it."""
    return {f"{table}_built{twin}": built for table, built in builds.items() if built.size for twin in ("", "_whole")}


def _add_builds(work: Workspace, table: str, least: xr.DataArray, most: xr.DataArray) -> Expr:
    """A linopy variable is of one kind throughout, so beside continuous rows the others have an integer twin."""
    coords, name = [most.indexes[dim] for dim in most.dims], f"{table}_built"
    whole = along(work.index(table), ~is_continuous(work.case, table))
    if whole.all():
        return add_variables(work.model, name, coords, least, most, kind="integer")
    built = add_variables(work.model, name, coords, least, most)
    if not (undecided := whole & (most > least)).any():
        return built
    twin = add_variables(work.model, f"{name}_whole", coords, least, most, undecided, kind="integer")
    work.require(f"{name}_whole", built == twin, undecided)
    return built * (1.0 * ~undecided) + twin


def _earlier(built: Expr, position: xr.DataArray) -> Expr:
    """Each row's builds by the year at `position`; none for -1."""
    return pick(built, "year", position.clip(min=0)) * (1.0 * (position >= 0))
