"""Demand for any carrier: bids, and load shedding."""

import casadi

from coplan.case.derived import (
    bid_per_mwh,
    demand_factor,
    firm_demand_mw,
)
from coplan.case.schema import CARRIERS, COMPONENTS, TABLES
from coplan.physics.program import SHEDDING, Program, column


def add(program: Program, table: str) -> None:
    """Add one carrier's loads. Those with no price for lost load may be shed only in the last-resort variant."""
    carrier = COMPONENTS[table].carrier
    where, scenarios, base_mw = CARRIERS[carrier], program.scenarios, program.base_mw[carrier]
    loads, dim = getattr(program.case, table), TABLES[table].dim
    factors, nominal = program.flat(demand_factor(program.case, scenarios, carrier)), loads[where.column].to_numpy()
    factor, most = program.parameter(len(loads), factors), (factors * nominal).clip(min=0)
    declined = 0
    if carrier == "power" and loads.bid_per_mwh.notna().any():
        firm = program.flat(firm_demand_mw(program.case, scenarios))
        planned = factors * nominal - program.planned("load_bought_mw", firm)
        least, fullest = program.held("load_bought_mw", firm, factors * nominal)
        declined = program.variable(
            len(loads), factors * nominal - fullest, factors * nominal - least, planned, base_mw
        )
        most = firm.clip(min=0)
        bid = program.parameter(len(loads), program.flat(bid_per_mwh(program.case).fillna(0)))
        average = bid - column(loads.bid_slope) * (factor * column(nominal) - declined / 2)
        program.rates["operating"] += casadi.dot(average, declined)
        program.outputs["load_bought_mw"] = dim, factor * column(nominal) - declined
    price = program.case.lost_load.get(f"{carrier}_per_mwh")
    start = program.planned(where.unserved, 0.0)
    unserved = program.variable(len(loads), 0, 0 if price is None else most, start, base_mw, **{SHEDDING: (0, most)})
    served = factor * column(nominal) - declined - unserved
    program.inject(carrier, -served, loads[where.place])
    program.rates["forbidden" if price is None else "lost_load"] += casadi.sum1(unserved) * (
        1 if price is None else price
    )
    program.outputs |= {f"{dim}_mw": (dim, served), where.unserved: (dim, unserved)}
    if program.rules.ac and carrier == "power":
        mvar = factor * column(loads.q_mvar) - (declined + unserved) * column(
            (loads.q_mvar / loads.p_mw.where(loads.p_mw > 0)).fillna(0)
        )
        program.inject("reactive", -mvar, loads.bus)
        program.outputs["load_mvar"] = dim, mvar
