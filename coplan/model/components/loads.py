"""Demand for any carrier: what is bought at a price, and what goes unserved."""

import numpy as np
import xarray as xr

from coplan.case.derived import bid_per_mwh, demand_factor, demand_mw, firm_demand_mw, highest_level_factor, worth_per_h
from coplan.case.schema import CARRIERS, COMPONENTS, TABLES
from coplan.model.algebra import Expr, finite
from coplan.model.quadratic import add_square_cost
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add one carrier's loads. `<load>_unserved_mw` may be above zero only if lost load has a price."""
    carrier = COMPONENTS[table].carrier
    where, reactive = CARRIERS[carrier], work.settings.has_voltages
    dim, at = TABLES[table].dim, work.where(table, where.place)
    demand = firm = wanted = demand_mw(work.case, work.scenarios, carrier)
    if carrier == "power" and work.case.loads.bid_per_mwh.notna().any():
        firm = firm_demand_mw(work.case, work.scenarios)
        wanted = _add_bids(work, firm, demand)
    price = work.case.lost_load.get(f"{carrier}_per_mwh")
    unserved = work.variable(where.unserved, work.index(table), 0, 0 if price is None else firm.clip(min=0))
    work.inject(carrier, unserved - wanted, at)
    work.rates["lost_load"].append(unserved * (price or 0))
    work.outputs[f"{dim}_mw"] = -unserved + wanted
    work.outputs[where.unserved] = unserved
    if reactive and carrier == "power":
        loads = work.data[table]
        nominal = demand_factor(work.case, work.scenarios, carrier) * loads.q_mvar
        forgone = unserved if wanted is demand else unserved + demand - wanted
        served = forgone * -finite(loads.q_mvar / loads.p_mw) + nominal
        work.inject("reactive", -served, at)
        work.outputs["load_mvar"] = served


def _add_bids(work: Workspace, least: xr.DataArray, most: xr.DataArray) -> Expr:
    """Add `load_bought_mw`. What a consumer forgoes by buying less than its most is an operating cost."""
    bid, slope = bid_per_mwh(work.case).fillna(0), work.data["loads"].bid_slope
    bought = work.outputs["load_bought_mw"] = work.variable("load_bought_mw", work.index("loads"), least, most)
    loads, factor = work.data["loads"], highest_level_factor(work.case, "power")
    # Even spacing stops where the bid has fallen to nothing, so that a placeholder limit wastes no tangent.
    low, high = factor * loads.p_min_mw, factor * loads.p_mw
    sated = np.maximum(bid / slope.where(slope > 0), np.maximum(low, high / 1024))
    spread, reach = (low, np.fmin(high, sated)), (least.min("scenario"), most.max("scenario"))
    square = add_square_cost(work, "loads", bought, work.one, slope / 2, spread, reach)
    work.rates["operating"].append(bought * -bid + square + worth_per_h(work.case, most))
    return bought
