"""The planning reserve margin: the peak that it is measured from, and what each unit counts for."""

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import ports_of
from coplan.case.derived import firm_demand_mw, labelled
from coplan.case.flows import flow_range_mw, varied_gain
from coplan.case.schema import PLANTS, TABLES


def _demand_mw(case: Case, mean: xr.Dataset) -> xr.DataArray:
    return firm_demand_mw(case, mean).sum(["load", "scenario"])


def required_mw(case: Case, mean: xr.Dataset) -> xr.DataArray:
    """The credited capacity needed in each year, given the `mean` scenario."""
    return _demand_mw(case, mean).max("level").clip(min=0) * (1 + case.reserve["margin"])


def generates(case: Case, table: str) -> xr.DataArray:
    """Whether the power that each row gives is its own. That of a converter between buses was counted already."""
    passes_on = case.converters.input.str.startswith("bus:").to_numpy(bool) if table == "converters" else False
    return xr.ones_like(labelled(case, table).existing, bool) & ~np.asarray(passes_on)


def credited_mw(case: Case, mean: xr.Dataset) -> dict[str, xr.DataArray]:
    """By table, what one unit of each row counts for.

    That is its `capacity_credit` times its power, or with no credit what it can give at the peak. Without a credit, a
    store counts for nothing, since it may be empty then; and so does a converter that only passes power on.
    """
    demand, credited = _demand_mw(case, mean), dict[str, xr.DataArray]()
    at_peak, required = demand == demand.max("level"), required_mw(case, mean)
    for table, port in ports_of("power", PLANTS, "out"):
        rows, dim = labelled(case, table), TABLES[table].dim
        gain = varied_gain(case, mean, table, port).clip(min=0).broadcast_like(mean.probability)
        if not gain.any():
            continue

        def in_peak(size: xr.DataArray, gain: xr.DataArray = gain) -> xr.DataArray:
            mw = (size.fillna(float("inf")).clip(min=0).where(gain > 0, 0) * gain).isel(scenario=0, drop=True)
            return mw.broadcast_like(at_peak).where(at_peak).min("level")

        mw = in_peak(flow_range_mw(case, mean, table)[1]) if table != "stores" else xr.zeros_like(rows.existing, float)
        mw = mw * generates(case, table)
        if "capacity_credit" in rows:
            stated = in_peak(rows[PLANTS[table].high]).where(rows.capacity_credit > 0, 0) * rows.capacity_credit
            mw = xr.where(rows.capacity_credit.notnull(), stated, mw)
        # A unit with no limit covers the whole need.
        mw = xr.where(mw < float("inf"), mw, required).transpose(..., dim)
        credited[table] = credited.get(table, 0) + mw
    return credited
