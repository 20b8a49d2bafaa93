"""Draw continuous capacity, and when units must or may come."""

import math

from coplan.case.schema import ASSETS, COMPONENTS, TABLES


def draw_continuous(dice, tables, candidates):
    """Most of the candidates that can be, and a few other rows."""
    for table in (table for table in ASSETS if "continuous" in TABLES[table].fields):
        for row in tables[table]:
            offered = any(row is own for _, own in candidates)
            if not dice.chance(0.85 if offered else 0.1):
                continue
            row["continuous"] = 1
            if table in COMPONENTS and table != "stores":
                _give_a_size(dice, table, row)
            if row.get("existing") != 0 and dice.chance(0.5):
                row["existing"] = dice.between(0.2 if offered else 0.8, 1.4)
            if offered:
                row["max_new"] = dice.pick([math.inf, math.inf, row["max_new"], dice.between(0.2, 2.5)])
            if "largest_unit_mw" in row:
                row["largest_unit_mw"] = None


def _give_a_size(dice, table, row):
    high = COMPONENTS[table].high
    if row.get(high) is None:
        row[high] = dice.between(60, 150)
    if table == "links" and row["p_min_mw"] is None:
        row["p_min_mw"] = -row[high]


def draw_timing(dice, tables, candidates):
    years = [row["name"] for row in tables["years"]]
    for _, row in candidates:
        least = dice.between(0.1, min(row["max_new"], 1)) if row.get("continuous") else 1
        row["min_new"] = dice.maybe(0.45, least)
        if years and dice.chance(0.7):
            row["latest_year"] = row["earliest_year"] or years[0]
    for table in ASSETS if years else ():
        for row in tables[table]:
            if not row.get("retire_year"):
                row["start_year"] = dice.maybe(
                    0.4 if table in ("shifters", "upratings", "reservoirs") else 0.12, years[-1]
                )
    for row in tables["years"]:
        row["weight"] = dice.sometimes(0.4, 0.5, 6)


def empty_absent_stores(tables):
    """A store that is not there yet can hold nothing. If it has no limit on its power, it has no inflow either."""
    for row in tables["stores"]:
        if row.get("existing") == 0:
            row["initial_mwh"], row["min_mwh"] = row["initial_mwh"] and 0, None
            row["inflow_mw"] = row["discharge_mw"] and row["inflow_mw"]
