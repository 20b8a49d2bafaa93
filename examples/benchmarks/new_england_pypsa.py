"""new-england by coplan and by PyPSA: python examples/benchmarks/new_england_pypsa.py [HOURS]

So many hours from the start of the coldest day stand for the year. The PyPSA model is written from the dataset's CSV
files, with no code of coplan's. PyPSA cannot add a circuit to a DC network, so two new lines are taken as built, and
the others as not on offer. Pipes are whole, and all else is as in the dataset.
"""

import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
import pypsa

import coplan

FOLDER = Path(__file__).resolve().parents[2] / "datasets" / "new-england"
COLDEST_DAY, NEW_LINES, GAP = "2003-02-16", ["MA1-MA3 new", "MA3-MA4 new"], 1e-6


def read(table):
    return pd.read_csv(FOLDER / f"{table}.csv", index_col=0)


def by_coplan(hours):
    case = coplan.load_case("new-england")
    kept = case.levels.index[case.levels.index >= COLDEST_DAY][:hours]
    lines = case.lines.assign(existing=case.lines.existing + case.lines.index.isin(NEW_LINES), max_new=0)
    case = case.replace(levels=case.levels.loc[kept].assign(hours=8760 / hours), lines=lines)
    return coplan.plan(case, days=0, gap=GAP, method="direct").total_cost


def sized(rows, size):
    """PyPSA's attributes for rows whose unit has a `size`. It charges for what exists too."""
    most = rows.max_new.fillna(0) + rows.existing
    return {
        **dict.fromkeys(("p_nom", "p_nom_min"), size * rows.existing),
        "p_nom_max": size * most,
        "p_nom_extendable": most > rows.existing,
        "capital_cost": rows.annual_cost.fillna(0) / size,
    }


def add_demand(network, profiles, lost_load):
    for table, place, column in (("loads", "bus", "p_mw"), ("gas_loads", "node", "demand_mw")):
        rows = read(table)
        demand = profiles[rows.profile].set_axis(rows.index, axis=1) * rows[column]
        price = lost_load["power_per_mwh" if table == "loads" else "gas_per_mwh"]
        network.add("Load", rows.index, bus=rows[place], p_set=demand)
        network.add("Generator", rows.index, bus=rows[place], p_nom=1, p_max_pu=demand, marginal_cost=price)


def add_plants(network, profiles):
    plants, capture, wells = read("generators"), read("converters"), read("wells")
    fired, free = plants[plants.gas_node.notna()], plants[plants.gas_node.isna()]
    network.add(
        "Generator",
        free.index,
        bus=free.bus,
        p_min_pu=free.p_min_mw.fillna(0) / free.p_max_mw,
        p_max_pu=profiles.assign(always=1)[free.profile.fillna("always")].set_axis(free.index, axis=1),
        marginal_cost=free.cost_per_mwh,
        **sized(free, free.p_max_mw),
    )
    network.add("Generator", wells.index, bus=wells.node, p_nom=wells.max_mw, marginal_cost=wells.cost_per_mwh)
    ends = {"bus0": fired.gas_node, "bus1": fired.bus, "marginal_cost": fired.cost_per_mwh * fired.efficiency}
    network.add(
        "Link", fired.index, efficiency=fired.efficiency, **ends, **sized(fired, fired.p_max_mw / fired.efficiency)
    )
    ends = {"bus0": capture.input.str[5:], "bus1": capture.output.str[4:], "marginal_cost": capture.cost_per_mwh}
    network.add("Link", capture.index, efficiency=capture.efficiency, **ends, **sized(capture, capture.max_mw))


def add_stores(network):
    stores = read("stores")
    network.add(
        "StorageUnit",
        stores.index,
        bus=stores.place.str.partition(":")[2],
        max_hours=stores.energy_mwh / stores.discharge_mw,
        p_min_pu=-stores.charge_mw / stores.discharge_mw,
        efficiency_store=stores.charge_efficiency,
        efficiency_dispatch=stores.discharge_efficiency,
        standing_loss=stores.standing_loss,
        cyclic_state_of_charge=True,
        **sized(stores, stores.discharge_mw),
    )


def add_yearly_rules(network, cap_t):
    model, limits, plants = network.model, read("limits").max_total, read("generators")
    weight = network.snapshot_weightings.objective.iloc[0]

    def total(variable, factors):
        return (model[variable].sel(name=factors.index.to_list()) * factors.rename_axis("name").to_xarray()).sum()

    captured = total("Link-p", -read("converters").co2_t_per_mwh * weight)
    emitted = total("Generator-p", read("wells").co2_t_per_mwh * weight)
    hydro = total("Generator-p", plants.query("carrier == 'hydro'").existing * weight)
    model.add_constraints(emitted - captured <= cap_t, name="CO2 cap")
    model.add_constraints(captured <= limits["CO2 storage"], name="CO2 storage")
    model.add_constraints(hydro <= limits["hydro energy"], name="hydro energy")
    for carrier in ("solar", "onshore wind", "offshore wind"):
        own = plants[plants.carrier == carrier]
        room = limits[f"{carrier} potential"] - own.p_max_mw @ own.existing
        model.add_constraints(total("Generator-p_nom", own.query("existing == 0").p_max_mw) <= room, name=carrier)


def by_pypsa(hours):
    settings = tomllib.loads((FOLDER / "case.toml").read_text(encoding="utf-8"))
    profiles, lines, pipes = read("profiles").loc[COLDEST_DAY:].head(hours), read("lines"), read("pipes")
    lines, network = lines[(lines.existing > 0) | lines.index.isin(NEW_LINES)], pypsa.Network()
    network.set_snapshots(profiles.index)
    network.snapshot_weightings["objective"] = 8760 / hours
    network.add("Bus", read("buses").index)
    network.add("Bus", read("nodes").index, carrier="gas")
    network.add("Line", lines.index, bus0=lines.from_bus, bus1=lines.to_bus, x=lines.x_pu / 100, s_nom=lines.rating_mva)
    whole = {"p_nom_mod": pipes.max_flow_mw * pipes.max_new, **sized(pipes, pipes.max_flow_mw)}
    network.add("Link", pipes.index, bus0=pipes.from_node, bus1=pipes.to_node, **whole)
    add_demand(network, profiles, settings["lost_load"])
    add_plants(network, profiles)
    add_stores(network)
    network.optimize(
        extra_functionality=lambda network, _: add_yearly_rules(network, settings["carbon"]["cap_t"]),
        solver_name="highs",
        solver_options={"mip_rel_gap": GAP, "output_flag": False},
        include_objective_constant=True,
    )
    return network.objective


if __name__ == "__main__":
    for name, optimum in (("coplan", by_coplan), (f"PyPSA {pypsa.__version__}", by_pypsa)):
        started = time.perf_counter()
        cost = optimum(int(sys.argv[1]) if sys.argv[1:] else 72)
        print(f"{name}: {cost:,.0f} $ a year, in {time.perf_counter() - started:.0f} s", flush=True)
