"""Whole-unit generator expansion on 118 buses, DC flow and 250 weighted snapshots, by coplan and by PyPSA."""

import time

import pandas as pd
import pypsa

import coplan
from coplan.case.derived import demand_mw
from coplan.uncertainty.scenarios import make_scenarios

GAS_PER_MWH, GAP = 7.7797, 1e-3

full = coplan.load_case("gas-electric-118")
plants = full.generators.query("p_max_mw > 0")
plants = plants.assign(cost_per_mwh=plants.cost_per_mwh + (GAS_PER_MWH / plants.efficiency).fillna(0), gas_node="")
no_gas = dict.fromkeys(["nodes", "pipes", "compressors", "wells", "gas_loads", "heat_loads", "heaters"])
case = full.replace(**no_gas, generators=plants, lines=full.lines.assign(max_new=0))
# Both get the same 50 scenarios. By default coplan would plan for all the draws.
case = case.replace(uncertainty={"reduction": "forward", "holdout": 0})
scenarios = make_scenarios(case)
plan = coplan.plan  # Imports are not timed, for either library.

started = time.perf_counter()
ours = plan(case, power="dc", gap=GAP, verify=False).total_cost
our_seconds = time.perf_counter() - started


def by_snapshot(values) -> pd.DataFrame:
    values = values.broadcast_like(demand_mw(case, scenarios, "power").isel(load=0, drop=True))
    table = values.transpose("level", "scenario", ...).to_numpy()
    return pd.DataFrame(table.reshape(-1, table.shape[-1]), columns=list(values.indexes[values.dims[-1]]))


started = time.perf_counter()
demand, lines, new = by_snapshot(demand_mw(case, scenarios, "power")), case.lines, plants.max_new > 0
network = pypsa.Network()
network.set_snapshots(demand.index)
network.snapshot_weightings["objective"] = (
    case.levels.hours.to_numpy()[:, None] * scenarios.probability.values
).ravel()
network.add("Bus", case.buses.index)
network.add(
    "Line", lines.index, bus0=lines.from_bus, bus1=lines.to_bus, x=lines.x_pu * lines.tap / 100, s_nom=lines.rating_mva
)
network.add("Load", case.loads.index, bus=case.loads.bus, p_set=demand)
network.add(
    "Generator",
    plants.index,
    bus=plants.bus,
    p_nom=plants.p_max_mw * plants.existing,
    p_nom_extendable=new,
    p_nom_mod=plants.p_max_mw * new,
    p_nom_max=plants.p_max_mw * (plants.existing + plants.max_new),
    capital_cost=plants.annual_cost / plants.p_max_mw,
    marginal_cost=plants.cost_per_mwh,
    p_max_pu=by_snapshot(scenarios.generator_factor),
)
shed = {"p_nom": 1, "p_max_pu": demand.add_suffix(" shed"), "marginal_cost": case.lost_load["power_per_mwh"]}
network.add("Generator", case.loads.index + " shed", bus=case.loads.bus.to_numpy(), **shed)
network.optimize(solver_name="highs", io_api="direct", solver_options={"mip_rel_gap": GAP, "time_limit": 600})
their_seconds = time.perf_counter() - started
print(
    f"coplan {ours / 1e6:,.2f} M$ in {our_seconds:.1f} s; PyPSA {pypsa.__version__} {network.objective / 1e6:,.2f} M$ "
    f"in {their_seconds:.1f} s ({their_seconds / our_seconds:.1f}×)"
)
