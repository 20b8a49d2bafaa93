"""Demand for power, gas and heat, and the part of it that goes unserved."""

from coplan.case.derived import demand_factor, demand_mw
from coplan.case.schema import CARRIERS, TABLES
from coplan.model.algebra import finite
from coplan.model.workspace import Workspace


def add_demand(work: Workspace, carrier: str, reactive: bool) -> None:
    """Add one carrier's loads. `<load>_unserved_mw` may be above zero only if lost load has a price."""
    table, place = CARRIERS[carrier].table, CARRIERS[carrier].place
    dim, at = TABLES[table].dim, work.where(table, place)
    demand = demand_mw(work.case, work.scenarios, carrier)
    price = work.case.lost_load.get(f"{carrier}_per_mwh")
    unserved = work.variable(f"{dim}_unserved_mw", work.index(table), 0, 0 if price is None else demand.clip(min=0))
    work.inject(carrier, unserved - demand, at)
    work.rates["lost_load"].append(unserved.sum(dim) * (price or 0))
    work.outputs[f"{dim}_mw"] = demand - unserved
    work.outputs[f"{dim}_unserved_mw"] = unserved
    if reactive and carrier == "power":
        loads = work.data[table]
        wanted = demand_factor(work.case, work.scenarios, carrier) * loads.q_mvar
        served = wanted - unserved * finite(loads.q_mvar / loads.p_mw)
        work.inject("reactive", -served, at)
        work.outputs["load_mvar"] = served
