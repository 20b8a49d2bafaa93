"""Rules for a whole year: the reserve margin, least shares of generation, and the planner's own limits."""

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import ports_of
from coplan.case.flows import varied_gain
from coplan.case.operation_checks import carriers_of
from coplan.case.reserve import credited_mw, generates, required_mw
from coplan.case.schema import COMPONENTS, TABLES
from coplan.model.algebra import Expr, along, collect, finite, pick, positions
from coplan.model.expression import total
from coplan.model.workspace import Workspace
from coplan.uncertainty.scenarios import mean_of_case


def add_reserve_margin(work: Workspace, case: Case) -> None:
    """Require enough credited capacity in each year. It is for the case's mean, whichever scenarios the model has.

    `case` has all the levels, even if the model has fewer hours.
    """
    if "margin" in work.case.reserve:
        mean = mean_of_case(case)
        credited = [
            (work.service[table].count * mw).sum(TABLES[table].dim) for table, mw in credited_mw(case, mean).items()
        ]
        work.require("reserve_margin", total([work.one, *credited]) >= required_mw(case, mean) + 1)


def add_shares(work: Workspace) -> None:
    """Require that the chosen carriers give their least share of the expected generation."""
    if not work.has("shares"):
        return
    case, shares, surplus = work.case, work.data["shares"], []
    for table, port in ports_of("power", filter(work.has, ("generators", "converters")), "out"):
        rows = getattr(case, table)
        # A sink is a generator too, but what it takes is no generation.
        counts = along(work.index(table), ~(rows[COMPONENTS[table].high] <= 0)) & generates(case, table)
        gives = varied_gain(case, work.scenarios, table, port).clip(min=0) * counts
        if gives.any():
            chosen = [[word.lower() in carriers_of(cell) for word in rows.carrier] for cell in case.shares.carriers]
            weight = xr.DataArray(chosen, [work.index("shares"), work.index(table)]) - shares.min_share
            surplus.append(_mean_over_levels(work, work.outputs[port.flow] * gives * weight).sum(TABLES[table].dim))
    applies = ~(shares.earliest_year > work.years.year) if work.years else None
    if surplus:
        work.require("least_share", (total(surplus) * work.scenarios.probability).sum("scenario") >= 0, applies)


def _mean_over_levels(work: Workspace, rate: Expr) -> Expr:
    hours = work.data["levels"].hours
    return (rate * (hours / hours.sum())).sum("level")


def add_limits(work: Workspace) -> None:
    """Keep each limit's sum of yearly energies and units in service within its bounds."""
    if not work.has("limits"):
        return
    limits, terms, rows = work.data["limits"], work.data["limit_terms"], work.index("limits")
    owner, hours, probability = (
        work.where("limit_terms", "limit"),
        work.data["levels"].hours,
        work.scenarios.probability,
    )
    # Sums of energy are divided by the hours, which keeps their rows on the scale of the others.
    scale = xr.where(collect(abs(terms.per_mwh), owner, rows).const > 0, 1 / float(hours.sum()), 1.0)
    parts = [work.one.over({index.name: index for index in (*work.snapshots, rows) if index.name != "level"}) * 0]
    for table in np.unique(terms.table):
        dim, own = TABLES[table].dim, terms.table == table
        at, into = positions(work.index(table), terms.asset).where(own, 0), owner.where(own, -1)
        parts.append(collect(pick(work.service[table].count, dim, at) * terms.per_unit, into, rows))
        if (own & (terms.per_mwh != 0)).any():
            flow = pick(work.outputs[COMPONENTS[table].flow], dim, at) * work.varied("limit_terms", "per_mwh")
            parts.append(collect(flow * hours, into, rows).sum("level"))
    amount, span = total(parts) * scale, work.years.get("span_years")
    for column, sign in (("min_total", -1), ("max_total", 1)):
        bound = work.varied("limits", column)
        bound = finite(bound.weighted(hours).mean("level") if "level" in bound.dims else bound) * scale
        for holds_for in ("mean", "each"):
            chosen = (limits.holds_for == holds_for) & limits[column].notnull()
            yearly, whole = (amount - bound) * sign, None
            if span is not None:
                whole = ((amount * span - bound * (span / span.sum())) * sign).sum("year")
                chosen, of_all = chosen & (limits.over == "year"), chosen & (limits.over == "horizon")
                chosen = chosen & (limits.in_year.isnull() | (limits.in_year == work.years.year))
            for name, excess, mask in (("year", yearly, chosen), ("horizon", whole, None if whole is None else of_all)):
                if excess is not None:
                    excess = (excess * probability).sum("scenario") if holds_for == "mean" else excess
                    work.require(f"limit_{column}_{holds_for}_{name}", excess + work.one <= 1, mask)
