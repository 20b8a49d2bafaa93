"""Plants and demand in the exact problem, with true quadratic costs."""

from typing import Any

import casadi
import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import (
    bid_per_mwh,
    carbon_price_per_t,
    cost_pieces,
    demand_factor,
    firm_demand_mw,
    labelled,
    output_range_mw,
    reverses_with_loss,
)
from coplan.case.schema import CARRIERS, EMITTERS, TABLES
from coplan.case.slack import slack_generators
from coplan.physics.program import SHEDDING, Program, Rules, Sym, column, take


def _output(program: Program, table: str, name: str, low: Any, high: Any, unit: float) -> Sym:
    units = getattr(program.case, table).existing.to_numpy()
    low, high = (np.where(units > 0, np.asarray(limit, float), 0) * units for limit in (low, high))
    output = program.variable(len(units), low, high, program.planned(name, 0.0), unit)
    program.outputs[name] = TABLES[table].dim, output
    return output


def _running_cost(assets: pd.DataFrame, output: Sym, factor: Sym = 1) -> Sym:
    linear, square = column(assets.cost_per_mwh) * factor, column(assets.cost_per_mw2h / assets.existing.clip(lower=1))
    return assets.existing @ assets.cost_per_h + casadi.sum1(linear * output + square * output**2)


def add_plants(program: Program, scenarios: xr.Dataset, rules: Rules, gas_base_mw: float, price: float) -> None:
    """Add generators, DC lines, wells and heaters. `price` is a typical one, in $/MWh."""
    case, base, ac = program.case, program.case.base_mva, rules.ac
    generators, links, wells, heaters = case.generators, case.links, case.wells, case.heaters
    if len(generators):
        limits = map(
            program.flat, output_range_mw(case, scenarios, slack_generators(case) if rules.scheduled else None)
        )
        power = _output(program, "generators", "generator_mw", next(limits), next(limits), base)
        program.inject("power", power, generators.bus)
        program.inject("gas", -power * column((1 / generators.efficiency).fillna(0)), generators.gas_node)
        offers = program.parameter(1, program.flat(labelled(case, "levels").offer_factor))
        program.rates["operating"] += _running_cost(generators, power, offers)
        if ac:
            mvar = _output(program, "generators", "generator_mvar", generators.q_min_mvar, generators.q_max_mvar, base)
            program.inject("reactive", mvar, generators.bus)
        if len(case.cost_points):
            program.rates["operating"] += _piecewise_cost(program, power, base * price) * offers
    if len(links):
        forward, backward = _link_flows(program)
        flow, kept = forward - backward, column(1 - links.loss_fraction)
        program.outputs["link_mw"] = "link", flow
        program.inject("power", backward * kept - forward, links.from_bus)
        program.inject("power", forward * kept - backward - column(links.loss_mw * links.existing), links.to_bus)
        program.rates["operating"] += casadi.dot(column(links.cost_per_mwh), flow)
        for end in ("from", "to") if ac else ():
            mvar = _output(
                program, "links", f"link_{end}_mvar", links[f"q_{end}_min_mvar"], links[f"q_{end}_max_mvar"], base
            )
            program.inject("reactive", mvar, links[f"{end}_bus"])
    if len(wells):
        gas = _output(program, "wells", "well_mw", wells.min_mw, wells.max_mw, gas_base_mw)
        program.inject("gas", gas, wells.node)
        program.rates["operating"] += _running_cost(wells, gas)
    if len(heaters):
        heat = _output(program, "heaters", "heater_mw", 0, heaters.max_mw, base)
        program.inject("heat", heat, heaters.bus)
        program.inject("power", -heat / column(heaters.efficiency), heaters.bus.where(heaters.gas_node == "", ""))
        program.inject("gas", -heat / column(heaters.efficiency), heaters.gas_node)


def _link_flows(program: Program) -> tuple[Sym, Sym]:
    """The MW that each DC line sends forward and backward. With no loss to tell them apart, the first is signed."""
    links, base = program.case.links, program.case.base_mva
    two_way, planned = reverses_with_loss(links).to_numpy(), program.planned("link_mw", 0.0)
    limits = np.array([links.p_min_mw.fillna(-np.inf), links.p_max_mw.fillna(np.inf)])
    limits = np.where(links.existing > 0, limits, 0) * links.existing.to_numpy()
    low, high = np.where(two_way, limits.clip(min=0), limits)
    forward = program.variable(len(links), low, high, planned, base)
    low, high = np.where(two_way, (-limits[::-1]).clip(min=0), 0)
    backward = program.variable(len(links), low, high, -planned, base)
    # Sending both ways at once would burn power. A penalty on the product rules that out, and is then zero.
    program.rates["forbidden"] += casadi.dot(forward, backward) / base
    return forward, backward


def add_carbon(program: Program) -> None:
    """Add CO2 and its price. A cap spans snapshots, and is not part of this problem."""
    factors = {name: getattr(program.case, table).co2_t_per_mwh for table, name in EMITTERS.items()}
    if sources := [casadi.dot(column(own), program.outputs[name][1]) for name, own in factors.items() if own.any()]:
        program.outputs["co2_t_per_h"] = "", sum(sources)
        program.rates["operating"] += sum(sources) * carbon_price_per_t(program.case)


def _piecewise_cost(program: Program, power: Sym, unit: float) -> Sym:
    generators, pieces = program.case.generators, cost_pieces(program.case.cost_points)
    owner = generators.index.get_indexer(pieces.generator)
    curves, curve = np.unique(owner, return_inverse=True)
    cost = program.variable(len(curves), np.nan, np.nan, 0.0, unit)
    line = column(pieces.slope) * take(power, owner) + column(pieces.intercept * generators.existing.to_numpy()[owner])
    program.require(take(cost, curve) - line, 0, np.nan, unit)
    return casadi.sum1(cost)


def add_demand(program: Program, scenarios: xr.Dataset, carrier: str, ac: bool, base_mw: float) -> None:
    """Add one carrier's loads. Those with no price for lost load may be shed only in the last-resort variant."""
    where = CARRIERS[carrier]
    loads, dim = getattr(program.case, where.table), TABLES[where.table].dim
    if loads.empty:
        return
    factors, nominal = program.flat(demand_factor(program.case, scenarios, carrier)), loads[where.column].to_numpy()
    factor, most = program.parameter(len(loads), factors), (factors * nominal).clip(min=0)
    declined = 0
    if carrier == "power" and loads.bid_per_mwh.notna().any():
        firm = program.flat(firm_demand_mw(program.case, scenarios))
        planned = factors * nominal - program.planned("load_bought_mw", firm)
        declined, most = program.variable(len(loads), 0, factors * nominal - firm, planned, base_mw), firm.clip(min=0)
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
    if ac and carrier == "power":
        mvar = factor * column(loads.q_mvar) - (declined + unserved) * column(
            (loads.q_mvar / loads.p_mw.where(loads.p_mw > 0)).fillna(0)
        )
        program.inject("reactive", -mvar, loads.bus)
        program.outputs["load_mvar"] = dim, mvar
