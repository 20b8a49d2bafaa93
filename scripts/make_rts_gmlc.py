"""Make datasets/rts-gmlc from NREL's files. The dataset's README gives the reasons for each choice."""

from pathlib import Path

import numpy as np
import pandas as pd
from dataset import KM_PER_MILE, Tables, annuity, hourly, rows, run

YEAR, T_PER_LB = 2020, 0.45359237e-3
CARRIERS = {
    "Coal": "coal",
    "Gas CC": "combined cycle",
    "Gas CT": "gas turbine",
    "Nuclear": "nuclear",
    "Oil CT": "oil",
    "Oil ST": "oil",
    "Hydro": "hydro",
    "Solar PV": "solar",
    "Solar RTPV": "rooftop solar",
    "Wind": "onshore wind",
    "Sync_Cond": "condenser",
}
SERIES = {"hydro": "hydro", "solar": "pv", "rooftop solar": "rtpv", "onshore wind": "wind"}
LIMITS = {"p_max_mw": "PMax MW", "q_min_mvar": "QMin MVAR", "q_max_mvar": "QMax MVAR"}
VOLTAGE_PU = {"v_min_pu": 0.95, "v_max_pu": 1.05}

# The candidates are ours. For 1 MW: the capital cost in $, the upkeep in $/year, and the life in years.
INTEREST = 0.07
COSTS = {
    "solar": (672_000, 15_000, 30),
    "onshore wind": (808_000, 35_000, 30),
    "gas turbine": (780_000, 21_000, 30),
    "battery": (672_000, 16_780, 15),
}
BATTERY_HOURS, BATTERY_EFFICIENCY = 4, 0.92
MOST_NEW_MW, MVAR_PER_MW = 1000, 0.33
"""At a site; and an inverter's range either way, at a power factor of 0.95."""


def read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv")


def series(folder: Path, name: str) -> pd.DataFrame:
    return read(folder, f"DAY_AHEAD_{name}").drop(columns=["Year", "Month", "Day", "Period"])


def buses(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"Bus ID": "name", "MW Shunt G": "shunt_mw", "MVAR Shunt B": "shunt_mvar", "BaseKV": "base_kv"}
    made = table[list(columns)].rename(columns=columns)
    return made.assign(**VOLTAGE_PU, lon=table.lng.round(4), lat=table.lat.round(4))


def lines(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"UID": "name", "From Bus": "from_bus", "To Bus": "to_bus", "R": "r_pu", "X": "x_pu", "B": "b_pu"}
    columns |= {"Tr Ratio": "tap", "Cont Rating": "rating_mva", "LTE Rating": "emergency_mva"}
    return table[list(columns)].rename(columns=columns).assign(length_km=(table.Length * KM_PER_MILE).round(1))


def links(table: pd.DataFrame) -> pd.DataFrame:
    made = table[["UID", "From Bus", "To Bus"]].set_axis(["name", "from_bus", "to_bus"], axis=1)
    return made.assign(p_min_mw=-table["MW Load"], p_max_mw=table["MW Load"])


def thermal(units: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The committable plants, with identical units at a bus in one row; and their cost points."""
    mw = units.filter(regex="^Output_pct_[0-3]").to_numpy() * units[["PMax MW"]].to_numpy()
    mmbtu = (np.diff(mw, prepend=0) * units.filter(regex="^HR_(avg_0|incr_[1-3])").to_numpy() / 1000).cumsum(axis=1)
    price, ramp = units["Fuel Price $/MMBTU"], units["Ramp Rate MW/Min"] * 60
    # A ramp that spans the whole range of output within an hour limits nothing.
    ramp = ramp.where(ramp < units["PMax MW"] - units["PMin MW"]).round(1)
    made = pd.DataFrame(
        {
            "bus": units["Bus ID"],
            "carrier": units.carrier,
            "p_min_mw": units["PMin MW"],
            **{column: units[source] for column, source in LIMITS.items()},
            "cost_per_mwh": units.VOM,
            "co2_t_per_mwh": (mmbtu[:, -1] / mw[:, -1] * units["Emissions CO2 Lbs/MMBTU"] * T_PER_LB).round(4),
            **{"ramp_up_mw_per_h": ramp, "ramp_down_mw_per_h": ramp, "committable": 1},
            "start_cost": (units["Start Heat Hot MBTU"] * price + units["Non Fuel Start Cost $"]).round(),
            "stop_cost": units["Non Fuel Shutdown Cost $"],
            "min_up_hours": units["Min Up Time Hr"],
            "min_down_hours": units["Min Down Time Hr"],
        }
    )
    curves = pd.DataFrame(np.hstack([mw, mmbtu * price.to_numpy()[:, None]]).round(3), units.index)
    kind = pd.concat([made, curves], axis=1).astype(str).agg(tuple, axis=1)
    made = made.assign(name=units["GEN UID"], existing=kind.map(kind.value_counts()))[~kind.duplicated()]
    points = curves.loc[made.index].to_numpy().reshape(len(made), 2, -1)
    owners = made.name.repeat(points.shape[2])
    cost_points = pd.DataFrame(
        {
            "name": owners + "_" + owners.groupby(owners).cumcount().astype(str),
            "generator": owners,
            "p_mw": points[:, 0].ravel(),
            "cost_per_h": points[:, 1].ravel(),
        }
    )
    return made, cost_points


def variable(folder: Path, units: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Wind, solar, hydro and condensers, each kind at a bus as one row; and their profiles."""
    units = units.assign(name=units["Bus ID"].astype(str) + "_" + units["Unit Type"])
    sites = units.groupby("name", sort=False)
    made = sites.agg(
        bus=("Bus ID", "first"), carrier=("carrier", "first"), **{c: (s, "sum") for c, s in LIMITS.items()}
    )
    mw = pd.concat([series(folder, name) for name in SERIES.values()], axis=1)
    mw = mw.T.groupby(units.set_index("GEN UID").name, sort=False).sum().T
    made["profile"] = made.index.where(made.index.isin(mw.columns))
    return made.reset_index(), mw / made.p_max_mw[mw.columns]


def stores(folder: Path, units: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The battery, and the solar thermal plant as a store with an inflow; and the profile of that."""
    volume = read(folder, "storage").query("position == 'head'").set_index("GEN UID")["Max Volume GWh"]
    inflow, units = series(folder, "Natural_Inflow"), units.set_index("GEN UID", drop=False)
    efficiency = (units["Storage Roundtrip Efficiency"].replace(0, 100) / 100) ** 0.5
    made = pd.DataFrame(
        {
            "name": units["GEN UID"],
            "place": "bus:" + units["Bus ID"].astype(str),
            "carrier": units.Category.map({"CSP": "solar thermal", "Storage": "battery"}),
            "energy_mwh": volume[units.index] * 1000,
            "charge_mw": units["Pump Load MW"],
            "discharge_mw": units["PMax MW"],
            **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), efficiency.round(4)),
            "inflow_mw": inflow.max(),
            "inflow_mw_profile": units["GEN UID"].where(units.index.isin(inflow.columns)),
            **{column: units[LIMITS[column]] for column in ("q_min_mvar", "q_max_mvar")},
            "cost_per_mwh": units.VOM,
            "existing": 1,
        }
    )
    return made, inflow / inflow.max()


def new(carrier: str, at: pd.Series) -> pd.DataFrame:
    """Candidates of any size at some buses, in units of 1 MW."""
    capital, upkeep, life = COSTS[carrier]
    return pd.DataFrame({"name": at.astype(str) + " new " + carrier, "carrier": carrier}).assign(
        q_min_mvar=-MVAR_PER_MW,
        q_max_mvar=MVAR_PER_MW,
        existing=0,
        max_new=MOST_NEW_MW,
        continuous=1,
        annual_cost=round(capital * annuity(INTEREST, life) + upkeep),
    )


def candidates(table: pd.DataFrame, plants: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Generators and batteries: beside each wind farm, and at each area's largest solar plant and largest load."""
    area = table.set_index("Bus ID").Area
    solar = plants[plants.carrier == "solar"]
    sites = rows(
        plants[plants.carrier == "onshore wind"], solar.loc[solar.p_max_mw.groupby(solar.bus.map(area)).idxmax()]
    )
    centres = table["Bus ID"][table.groupby("Area")["MW Load"].idxmax()]
    renewable = (new(kind, at.bus).assign(bus=at.bus, profile=at.profile) for kind, at in sites.groupby("carrier"))
    running = plants.query("carrier == 'gas turbine'").co2_t_per_mwh.mean().round(4)
    turbines = new("gas turbine", centres).assign(bus=centres, co2_t_per_mwh=running)
    at = pd.concat([sites.bus, centres], ignore_index=True).drop_duplicates()
    batteries = new("battery", at).assign(
        place="bus:" + at.astype(str),
        energy_mwh=BATTERY_HOURS,
        **dict.fromkeys(("charge_mw", "discharge_mw"), 1),
        **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), BATTERY_EFFICIENCY),
    )
    return rows(*renewable, turbines).assign(p_max_mw=1), batteries


def demand(folder: Path, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An area's buses share its demand in proportion to their nominal loads."""
    loaded, mw = table[table["MW Load"] > 0], series(folder, "regional_Load").rename(columns=int)
    columns = {"bus": "Bus ID", "p_mw": "MW Load", "q_mvar": "MVAR Load"}
    made = pd.DataFrame({"name": loaded["Bus Name"], **{column: loaded[source] for column, source in columns.items()}})
    shapes = mw / loaded.groupby("Area")["MW Load"].sum()
    return made.assign(profile="area " + loaded.Area.astype(str)), shapes.add_prefix("area ")


def make(folder: Path) -> Tables:
    table, units = read(folder, "bus"), read(folder, "gen")
    units["carrier"] = units.Category.map(CARRIERS)
    burns, is_store = units["Fuel Price $/MMBTU"] > 0, units.carrier.isna()
    (committed, cost_points), (others, available) = thermal(units[burns]), variable(folder, units[~burns & ~is_store])
    (storage, inflow), (loads, shapes) = stores(folder, units[is_store]), demand(folder, table)
    plants = rows(committed, others)
    generators, batteries = candidates(table, plants)
    turbines = cost_points[cost_points.generator.isin(plants.name[plants.carrier == "gas turbine"])]
    at_full_output = turbines.groupby("generator").last()
    cost = round((at_full_output.cost_per_h / at_full_output.p_mw).mean(), 2)
    generators["cost_per_mwh"] = cost * (generators.carrier == "gas turbine")
    return {
        "buses": buses(table),
        "lines": lines(read(folder, "branch")),
        "links": links(read(folder, "dc_branch")),
        "generators": rows(plants, generators),
        "cost_points": cost_points,
        "loads": loads,
        "stores": rows(storage, batteries),
        "profiles": hourly(pd.concat([shapes, available, inflow], axis=1), YEAR),
    }


if __name__ == "__main__":
    run("rts-gmlc", "NOTICE.md", make)
