"""The planning reserve margin, worked out from the manual."""

import numpy as np
import pandas as pd

from coplan.uncertainty.scenarios import make_scenarios

from .inputs import Inputs
from .plans import units_in_service, years_of


def reserve_rule(case):
    """The MW needed in each year; and by table, over year and row, what one unit counts for."""
    mean = Inputs(case, make_scenarios(case, 1))
    demand = mean.firm_demand("power").sum(axis=-1, keepdims=True)
    peak = demand.max(axis=1, keepdims=True)
    needed = peak.clip(min=0).ravel() * (1 + case.reserve["margin"])

    def counted(table, size, available, gain):
        credit = mean.column(table, "capacity_credit")
        mw = np.where(np.isnan(credit), available, size * credit)
        mw = np.where(gain > 0, np.where(np.isnan(mw), np.inf, mw).clip(min=0) * np.where(gain > 0, gain, 1), 0.0)
        mw = np.where(demand == peak, mw, np.inf).min(axis=(1, 2))
        # A unit with no limit covers the whole need.
        return np.where(np.isinf(mw), needed[:, None], mw)

    size = mean.column("generators", "p_max_mw") * mean.by_year("power_capacity")
    converters = (
        mean.column("converters", "max_mw"),
        np.where(mean.passes_power_on, 0, mean.unit_range("converters")[1]),
    )
    at_a_bus = mean.places_of("power", "stores", "place").sum(axis=1)
    return needed, {
        "generators": counted("generators", size, mean.unit_range("generators")[1], 1.0),
        "converters": sum(counted("converters", *converters, gain) for gain in mean.power_yield()),
        "stores": counted("stores", mean.column("stores", "discharge_mw"), 0.0, at_a_bus),
    }


def keeps_the_reserve(case, plan):
    if "margin" not in case.reserve:
        return True
    needed, credits = reserve_rule(case)
    credited = sum((units_in_service(case, plan, table) * mw).sum(axis=1) for table, mw in credits.items())
    return bool((credited >= needed * (1 - 1e-7)).all())


def with_reserve_as_limits(case):
    """One limit on units for each year, which no longer follows the mean of the case's scenarios."""
    if "margin" not in case.reserve:
        return case
    needed, credits = reserve_rule(case)
    limits, terms = (rows.reset_index().to_dict("records") for rows in (case.limits, case.limit_terms))
    for number, year in enumerate(years_of(case)):
        limit = f"reserve {number}"
        limits.append({"name": limit, "min_total": needed[number], "in_year": year})
        for table, mw in credits.items():
            terms += [
                {"name": f"{limit} {table} {name}", "limit": limit, "table": table, "asset": name, "per_unit": own}
                for name, own in zip(getattr(case, table).index, mw[number], strict=True)
            ]
    limits, terms = (pd.DataFrame(rows, dtype=object) for rows in (limits, terms))
    return case.replace(reserve=None, limits=limits, limit_terms=terms)
