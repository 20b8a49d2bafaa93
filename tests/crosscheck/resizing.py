"""Rewrites, as in `rewrites`, of what is sized freely, committed, or follows in time."""

import numpy as np
import pandas as pd

from coplan.case.schema import ASSETS, COMMITTABLE, TABLES

from .inputs import periods_in
from .pipes import mwh_per_bar
from .problem import RAMPS
from .rewrites import scaled, with_the_same_scenarios
from .trial import require

_OF_A_UNIT = ("MW", "Mvar", "MVA", "MWh", "MW/h", "$/h", "$/year", "$")
_OF_THE_ROW = ("inflow_mw", "min_mwh", "max_mwh", "initial_mwh", "initial_mw")


def continuous_in_other_units(problem, dice, planned):
    """A row with units k times smaller, and k times as many. Tangents to a square are spread by the unit's size."""
    case = problem.case
    rows = [
        (table, row)
        for table in ASSETS
        for _, row in getattr(case, table).iterrows()
        if row.get("continuous") and not row.get("cost_per_mw2h") and row.name not in set(case.cost_points.generator)
    ]
    require(rows and not (problem.constraint and problem.constraint.is_on_builds))
    (table, row), factor = dice.pick(rows), dice.pick([0.25, 7, 100])
    # The largest unit covers the losses.
    require(table != "generators" or (problem.setting("security"), problem.setting("dispatch")) == ("none", "free"))
    cells = {
        field.name: row[field.name] / factor
        for field in TABLES[table].columns
        if field.unit in _OF_A_UNIT and field.name not in _OF_THE_ROW
    }
    cells |= {column: row[column] * factor for column in ("existing", "min_new", "max_new")}
    problem = with_the_same_scenarios(problem, planned)
    terms = problem.case.limit_terms
    terms["per_unit"] /= np.where((terms["table"] == table) & (terms.asset == row.name), factor, 1)
    return problem.with_cells(table, row.name, **cells).with_parts(limit_terms=terms)


def cluster_as_separate_rows(problem, dice, planned):
    """Two units with no ramps, which nothing else names.

    In a cycle, a cluster's units may take turns from one run to the next, so there they have no least times.
    """
    case = problem.case
    require(problem.setting("security") == "none" and problem.setting("dispatch") == "free")
    problem = with_the_same_scenarios(problem, planned)
    named = {*problem.case.limit_terms.asset, *case.cost_points.generator, getattr(problem.constraint, "name", "")}
    rows = [
        (table, row)
        for table in COMMITTABLE
        for name, row in getattr(case, table).query("committable > 0 and existing == 2 and max_new == 0").iterrows()
        if name not in named
        and row[RAMPS].isna().all()
        and not (np.isnan(row.initial_hours) and row.min_up_hours + row.min_down_hours)
    ]
    require(rows)
    table, row = dice.pick(rows)
    problem = problem.with_cells(table, row.name, existing=1).with_row(table, "twin", **{**row, "existing": 1})
    for owner in ("levels", "scenarios"):
        if (own := f"{table}:{row.name}") in (frame := getattr(problem.case, owner)):
            problem = problem.with_parts(**{owner: frame.assign(**{f"{table}:twin": frame[own]})})
    return problem


def time_stretched(problem, dice, planned):
    """Every step is k times as long, and so is all that is measured in time. The periods then run less often."""
    case, factor = problem.case, dice.pick([0.25, 5])
    require(problem.links_levels and (len(case.sequence) or (case.stores.cycle == "period").all()))
    require("standing_loss_profile" not in case.stores)
    parts = {"levels": scaled(case.levels, ["step_hours"], factor)}
    for table in COMMITTABLE:
        longer = ["min_up_hours", "min_down_hours", "initial_hours", "start_cost", "stop_cost"]
        parts[table] = scaled(scaled(getattr(case, table), longer, factor), RAMPS[:2], 1 / factor)
    parts["contingencies"] = scaled(case.contingencies, ["duration_hours"], factor)
    parts["pipes"] = case.pipes.assign(linepack_mwh_per_bar=mwh_per_bar(case) * factor)
    stores = scaled(case.stores, ["energy_mwh", "min_mwh", "max_mwh", "initial_mwh"], factor)
    stores["standing_loss"] = 1 - (1 - stores.standing_loss) ** (1 / factor)
    parts["stores"] = scaled(stores, ["holding_cost_per_mwh_h"], 1 / factor)
    return problem.with_parts(**parts, reservoirs=scaled(case.reservoirs, ["energy_mwh"], factor))


def periods_rotated(problem, dice, planned):
    """A cycle may begin at any of its levels."""
    case = problem.case
    require(case.levels.period.any() and case.stores.initial_mwh.isna().all() and (case.stores.cycle == "period").all())
    require(all(getattr(case, table).initial_hours.isna().all() for table in COMMITTABLE))
    order = np.concatenate([np.roll(levels, 1) for levels in dice.shuffled(periods_in(case).values())])
    return problem.with_parts(levels=case.levels.iloc[order])


def demand_in_a_profile(problem, dice, planned):
    """A load's own column of the levels becomes its profile."""
    levels = problem.case.levels
    own = [column.split(":") for column in levels if "loads:" in column]
    own = [(table, name) for table, name in own if not getattr(problem.case, table).profile[name]]
    require(own)
    table, name = dice.pick(own)
    factors = levels.pop(f"{table}:{name}").fillna(1.0)
    profiles = pd.concat([problem.case.profiles.reindex(levels.index), factors.rename("own")], axis=1)
    return problem.with_parts(levels=levels, profiles=profiles).with_cells(table, name, profile="own")


RESIZINGS = (continuous_in_other_units, cluster_as_separate_rows, time_stretched, periods_rotated, demand_in_a_profile)
