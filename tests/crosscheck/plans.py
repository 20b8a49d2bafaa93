"""Every plan of a case, and what it costs to build, worked out from the manual.

A plan is a sorted tuple of (table, name, year, size): one of size 1 for each new unit, or for continuous capacity one
for each year's addition. The year is None in a case with no years.
"""

import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd

from coplan.case.schema import ASSETS

_ROUNDING = 1e-7
"""Continuous capacity fills a budget to within the solver's tolerance."""


def years_of(case):
    return [int(name) for name in case.years.index] or [None]


def build_years(case, table, name):
    row = getattr(case, table).loc[name]
    return [year for year in years_of(case) if year is None or not (year < row.earliest_year or year > row.latest_year)]


def is_continuous(case, table, name):
    return bool(getattr(case, table).loc[name].get("continuous"))


def _candidates(case):
    return [(table, row) for table in ASSETS for _, row in getattr(case, table).query("max_new > 0").iterrows()]


def continuous_candidates(case):
    return [(table, row.name) for table, row in _candidates(case) if row.get("continuous")]


def all_plans(case):
    """Of continuous capacity, only the least, and a whole unit or else the most."""
    choices = []
    for table, row in _candidates(case):
        units = [(table, row.name, year, 1) for year in build_years(case, table, row.name)]
        if row.get("continuous"):
            sizes = sorted({row.min_new, min(max(row.min_new, 1), row.max_new)})
            choices.append([((*units[0][:3], size),) if size else () for size in sizes])
        else:
            counts = range(int(row.max_new - row.min_new) + 1)
            more = [own for count in counts for own in itertools.combinations_with_replacement(units, count)]
            choices.append([(*units[:1] * int(row.min_new), *own) for own in more])
    return [tuple(sorted(itertools.chain(*choice))) for choice in itertools.product(*choices)]


def plan_of(result):
    plan = []
    for row in result.builds.to_dict("records"):
        unit = row["table"], row["name"], row.get("year")
        plan += [(*unit, row["count"])] if is_continuous(result.case, *unit[:2]) else [(*unit, 1)] * int(row["count"])
    return tuple(sorted(plan))


def size_in(plan, table, name, years=None):
    """How much of a row a plan builds: in all, or in some `years`."""
    return sum(unit[3] for unit in plan if unit[:2] == (table, name) and (years is None or unit[2] in years))


def as_builds(plan):
    """The table that `evaluate` takes."""
    counts = Counter()
    for unit in plan:
        counts[unit[:3]] += unit[3]
    rows = [(*unit, count) for unit, count in counts.items()]
    return pd.DataFrame(rows, columns=["table", "name", "year", "count"], dtype=object)


def spans(case):
    """How many years each row of years lasts."""
    years = years_of(case)
    if years == [None]:
        return np.ones(1, dtype=int)
    last = case.years.duration.iloc[-1]
    if math.isnan(last):
        last = years[-1] - years[-2] if len(years) > 1 else 1
    return np.array([*np.diff(years), last], dtype=int)


def present_worth(case):
    """What 1 $ a year, throughout each row of years, is worth in the first."""
    if case.years.empty:
        return np.ones(1)
    rows = zip(years_of(case), spans(case), strict=True)
    worth = [sum(_discount(case, year) for year in range(first, first + span)) for first, span in rows]
    return np.where(case.years.weight.isna(), worth, case.years.weight)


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
    years = [year or math.nan for year in years_of(case)]
    units = np.array([rows.existing * ~((rows.retire_year <= y) | (rows.start_year > y)) for y in years], float)
    for unit in plan:
        if unit[0] == table:
            units[:, rows.index.get_loc(unit[1])] += _serves(case, unit) * unit[3]
    for year, own in zip(years_of(case), units, strict=True) if table == "pipes" else ():
        for name, count in converted(case, plan, year).items():
            # A unit stays converted after its new life has ended, and does not retire with the old ones.
            row = rows.loc[name]
            own[rows.index.get_loc(name)] -= 0 if year and row.retire_year <= year else count
    return units


def converted(case, plan, year=None):
    """By pipe, the existing units that a plan has given to another gas: by a `year`, or in all."""
    counts = Counter()
    for table, name, built, size in plan:
        if table == "pipes" and (source := case.pipes.converts[name]) and (year is None or built <= year):
            counts[source] += size
    return counts


def converts_too_much(case, plan):
    return any(count > case.pipes.existing[name] for name, count in converted(case, plan).items())


def can_be_there(case, table):
    """Over year and row, whether any plan has a unit in service."""
    rows = getattr(case, table).query("max_new > 0").index
    every = [(table, name, year, 1) for name in rows for year in build_years(case, table, name)]
    return units_in_service(case, every, table) > 0


def investment_cost(case, plan):
    total = 0.0
    for unit in plan:
        annuities = _annual_cost(case, unit) * (_serves(case, unit) @ present_worth(case))
        whole = _asset(case, unit).capital_cost * _discount(case, unit[2])
        if math.isnan(whole):
            total += annuities * unit[3]
        else:
            total += (whole if case.horizon_end == "sunk" else min(annuities, whole)) * unit[3]
    return total


def is_affordable(case, plan):
    for table, budget in case.budgets.items():
        yearly = sum(_annual_cost(case, unit) * _serves(case, unit) * unit[3] for unit in plan if unit[0] == table)
        if np.max(yearly) > budget * (1 + _ROUNDING):
            return False
    for year, budget in zip(years_of(case), case.years.budget, strict=False):
        assets = [(_asset(case, unit), unit[3]) for unit in plan if unit[2] == year]
        outlay = sum((np.nan_to_num(asset.capital_cost) + asset.annual_cost) * size for asset, size in assets)
        if outlay > budget * (1 + _ROUNDING):
            return False
    return True


def is_on_offer(case, plan):
    """Whether it builds each row's `min_new` at once, and no more than its `max_new`, in the years allowed."""
    if converts_too_much(case, plan):
        return False
    for table, row in _candidates(case):
        years, built = build_years(case, table, row.name), size_in(plan, table, row.name)
        if size_in(plan, table, row.name, years[:1]) < row.min_new - _ROUNDING:
            return False
        if built > min(row.max_new, size_in(plan, table, row.name, years)) + _ROUNDING:
            return False
    return True
