"""Whole-number builds, their cost and their budgets."""

import numpy as np
import xarray as xr

from coplan.case import years
from coplan.case.schema import ASSETS
from coplan.case.years import Builds
from coplan.model.algebra import Expr, along, pick
from coplan.model.expression import add_variables, total
from coplan.model.service import Service
from coplan.model.workspace import Workspace


def add_investment(work: Workspace, fixed: Builds | None) -> Expr:
    """Add `<table>_built`, the new units by each year, for every asset table. Returns what they cost.

    With `fixed`, the builds are given, and budgets do not apply.
    """
    case, spending, outlays = work.case, [work.one * 0], []
    for table in filter(work.has, ASSETS):
        rows = work.index(table)
        most = (years.most_builds(case, table) if fixed is None else fixed[table]).transpose(..., rows.name)
        least = most * 0 if fixed is None else most
        coords = [most.indexes[dim] for dim in most.dims]
        built = add_variables(work.model, f"{table}_built", coords, least, most, kind="integer")
        fewest, new, serving = years.units_in_service(case, table, least), built, built
        if "year" in most.dims:
            new = built - _earlier(built, along(most.indexes["year"], np.arange(most.sizes["year"]) - 1))
            work.require(f"{table}_stay_built", new >= 0, most > least)
            ended = (~years.serving(case, table) & (most.year >= most.year.rename(year="built_year"))).sum("built_year")
            serving = built - _earlier(built, ended - 1) if ended.any() else built
        count = serving * (1.0 * (most > least)) + fewest
        work.service[table] = Service(work.model, rows, count, fewest, fewest + most - least)
        spending.append((new * years.present_cost(case, table)).sum())
        outlays.append((new * years.outlay(case, table)).sum(rows.name))
        if fixed is None and table in case.budgets:
            yearly = (serving * years.annual_cost(case, table)).sum(rows.name)
            work.require(f"{table}_budget", yearly <= case.budgets[table])
    if fixed is None and outlays and (budget := case.years.budget).notna().any():
        limit = along(work.snapshots[0], budget)
        work.require("year_budget", total(outlays) <= limit.fillna(0), limit.notnull())
    return total(spending)


def _earlier(built: Expr, position: xr.DataArray) -> Expr:
    """Each row's builds by the year at `position`; none for -1."""
    return pick(built, "year", position.clip(min=0)) * (1.0 * (position >= 0))
