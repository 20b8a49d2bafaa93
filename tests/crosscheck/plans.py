"""Every plan of a case, and what it costs to build, worked out from the manual.

A plan is a sorted tuple of (table, name, year), one for each new unit. The year is None in a case with no years.
"""

import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd

from coplan.case.schema import ASSETS


def years_of(case):
    return [int(name) for name in case.years.index] or [None]


def build_years(case, table, name):
    earliest = getattr(case, table).earliest_year[name]
    return [year for year in years_of(case) if year is None or not year < earliest]


def all_plans(case):
    choices = []
    for table in ASSETS:
        for name, most in getattr(case, table).query("max_new > 0").max_new.items():
            units = [(table, name, year) for year in build_years(case, table, name)]
            choices.append([own for n in range(most + 1) for own in itertools.combinations_with_replacement(units, n)])
    return [tuple(sorted(itertools.chain(*choice))) for choice in itertools.product(*choices)]


def plan_of(result):
    rows = result.builds.to_dict("records")
    return tuple(sorted((row["table"], row["name"], row.get("year")) for row in rows for _ in range(row["count"])))


def as_builds(plan):
    """The table that `evaluate` takes."""
    rows = [(*unit, count) for unit, count in Counter(plan).items()]
    return pd.DataFrame(rows, columns=["table", "name", "year", "count"], dtype=object)


def present_worth(case):
    """What 1 $ a year, throughout each row of years, is worth in the first."""
    years = years_of(case)
    if years == [None]:
        return np.ones(1)
    last = case.years.duration.iloc[-1]
    if math.isnan(last):
        last = years[-1] - years[-2] if len(years) > 1 else 1
    periods = itertools.pairwise([*years, years[-1] + int(last)])
    return np.array([sum(_discount(case, year) for year in range(*period)) for period in periods])


def _discount(case, year):
    return 1.0 if year is None else (1 + case.discount_rate) ** (years_of(case)[0] - year)


def _asset(case, unit):
    return getattr(case, unit[0]).loc[unit[1]]


def _serves(case, unit):
    """In each year, whether a new unit is in service."""
    built, lifetime = unit[2], _asset(case, unit).lifetime_years
    return np.array([year is None or (built <= year and not year - built >= lifetime) for year in years_of(case)])


def _annual_cost(case, unit):
    asset = _asset(case, unit)
    if math.isnan(asset.capital_cost):
        return asset.annual_cost
    return asset.capital_cost / sum((1 + case.discount_rate) ** -age for age in range(int(asset.lifetime_years)))


def units_in_service(case, plan, table):
    """Over year and row."""
    rows = getattr(case, table)
    units = np.array([rows.existing * ~(rows.retire_year <= (year or -math.inf)) for year in years_of(case)], float)
    for unit in plan:
        if unit[0] == table:
            units[:, rows.index.get_loc(unit[1])] += _serves(case, unit)
    return units


def investment_cost(case, plan):
    total = 0.0
    for unit in plan:
        annuities = _annual_cost(case, unit) * (_serves(case, unit) @ present_worth(case))
        whole = _asset(case, unit).capital_cost * _discount(case, unit[2])
        if math.isnan(whole):
            total += annuities
        else:
            total += whole if case.horizon_end == "sunk" else min(annuities, whole)
    return total


def is_affordable(case, plan):
    for table, budget in case.budgets.items():
        if np.max(sum(_annual_cost(case, unit) * _serves(case, unit) for unit in plan if unit[0] == table)) > budget:
            return False
    for year, budget in zip(years_of(case), case.years.budget, strict=False):
        assets = [_asset(case, unit) for unit in plan if unit[2] == year]
        if sum(np.nan_to_num(asset.capital_cost) + asset.annual_cost for asset in assets) > budget:
            return False
    return True
