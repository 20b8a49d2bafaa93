"""Make datasets/new-england from the files of JPoNG. The dataset's README gives the reasons for each choice."""

from pathlib import Path

import numpy as np
import pandas as pd
from dataset import KM_PER_MILE, MWH_PER_MMBTU, Tables, annuity, hourly, numbered, rows, run

YEAR, BATTERY_HOURS = 2003, 4
MW_PER_MMBTU_A_DAY = MWH_PER_MMBTU / 24
STATES = ["MA", "ME", "VT", "NH", "RI", "CT"]
"""In the order of the availability files' columns."""
WEATHER = {"solar": "Solar", "onshore wind": "Wind_Onshore", "offshore wind": "Wind_Offshore"}
# Each carrier, with the row of Plant_params.csv that describes it.
EXISTING = {
    "ng": ("gas", "ng"),
    "hydro": ("hydro", "hydro"),
    "nuclear": ("nuclear", "nuclear"),
    "solar": ("solar", "solar"),
    "wind": ("onshore wind", "wind"),
    "wind_offshore": ("offshore wind", "wind"),
}
# Each carrier, with its rows in Plant_params.csv and in Regional_multipliers.csv.
CANDIDATES = {
    "gas turbine": ("OCGT", "CT"),
    "combined cycle": ("CCGT", "CC"),
    "gas with capture": ("CCGT-CCS", "CC-CCS"),
    "solar": ("solar-UPV", "solar-UPV"),
    "onshore wind": ("wind-new", "wind-new"),
    "offshore wind": ("wind-offshore-new", "wind-offshore-new"),
}
GAS_FIRED = ["gas", "gas turbine", "combined cycle", "gas with capture"]


class Source:
    """The source files, with names for the nodes that they number."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        other = self.read("Other_Parameters").rename(columns=lambda header: header.split(" ")[0])
        self.given, self.potential_mw = other.iloc[0], other.resource_avail
        self.buses, self.nodes = self.read("Power_Nodes"), self.read("NG_Nodes")
        self.buses["name"] = numbered(self.buses.State).str.replace(" ", "")
        self.nodes["name"] = self.nodes.County
        feeds = self.read("NG_AdjE_Nodes").melt(ignore_index=False).value.dropna().astype(int)
        self.buses["gas_node"] = pd.Series(self.nodes.name[feeds.index].to_numpy(), feeds.to_numpy())
        self.co2_t_per_mwh = self.given.NG_emission / MWH_PER_MMBTU

    def read(self, name: str, **how: object) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv", **how)

    def yearly(self, capital: pd.Series | float, years: float, upkeep: pd.Series | float) -> pd.Series:
        """The annual cost of what takes `capital` to build and `upkeep` in each year, in whole dollars."""
        return np.round(capital * annuity(self.given.WACC, years) + upkeep)


def places(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"name": table.name, "lon": -table.Lon.abs().round(4), "lat": table.Lat.round(4)})


def branches(names: pd.Series, table: pd.DataFrame, place: str, miles: pd.Series) -> pd.DataFrame:
    """What lines and pipes share. Candidates of one corridor are in the source's rows, and may each be built once."""
    start, end = (table[column].astype(int).map(names) for column in ("from_node", "to_node"))
    is_new = table.is_existing == 0
    return pd.DataFrame(
        {
            "name": numbered(start + "-" + end + np.where(is_new, " new", "")),
            f"from_{place}": start,
            f"to_{place}": end,
            "length_km": (miles * KM_PER_MILE).round(1),
            "existing": 1 - is_new,
            "max_new": 1 * is_new,
        }
    )


def lines(source: Source) -> pd.DataFrame:
    table, given = source.read("Transmission_Lines"), source.given
    mw_miles = table.maxFlow * table.length
    cost = source.yearly(
        mw_miles * given.trans_line_inv_cost, given.trans_line_lifetime, mw_miles * given.trans_line_FOM
    )
    made = branches(source.buses.name, table, "bus", table.length).assign(
        x_pu=(1 / table.susceptance).round(7),
        rating_mva=table.maxFlow.round(1),
        annual_cost=cost * (1 - table.is_existing),
    )
    # The source lists most candidates once in each direction. Those are two circuits of one row.
    corridor = pd.Series(map(frozenset, zip(made.from_bus, made.to_bus, strict=True)))[made.max_new > 0]
    made.loc[corridor.index, "max_new"] = corridor.map(corridor.value_counts())
    return made.drop(corridor.index[corridor.duplicated()])


def pipes(source: Source) -> pd.DataFrame:
    table, given = source.read("NG2NG_Pipelines").query("`Capacity (MMBtu)` > 0"), source.given
    miles = table["length (mile)"]
    cost = source.yearly(miles * given.pipeline_inv_cost, given.pipeline_lifetime, miles * given.pipeline_FOM)
    return branches(source.nodes.name, table, "node", miles).assign(
        max_flow_mw=(table["Capacity (MMBtu)"] * MW_PER_MMBTU_A_DAY).round(1),
        direction="forward",
        annual_cost=cost * (1 - table.is_existing),
    )


def wells(source: Source) -> pd.DataFrame:
    nodes, given = source.nodes, source.given
    capacity = nodes["inj_capacity (MMBtu/day)"]
    entries = pd.DataFrame({"node": nodes.name, "max_mw": (capacity * MW_PER_MMBTU_A_DAY).round(1)})[capacity > 0]
    leaving = source.read("NG2NG_Pipelines").query("is_existing == 1").groupby("from_node")["Capacity (MMBtu)"].sum()
    # Where today's pipes carry no more than the supply, they limit the sum of both gases.
    shared = entries[leaving[entries.index].to_numpy() <= capacity[entries.index]]
    return rows(
        *(
            at.assign(
                name=at.node + " " + gas, cost_per_mwh=round(price / MWH_PER_MMBTU, 4), co2_t_per_mwh=round(co2, 6)
            )
            for at, gas, price, co2 in (
                (entries, "natural gas", given.NG_price, source.co2_t_per_mwh),
                (shared, "low-carbon gas", given.LCDF_price, 0.0),
            )
        )
    )


def plants(source: Source) -> pd.DataFrame:
    """Every plant as a generator. A candidate's unit is 1 MW."""
    buses, kinds = source.buses, source.read("Plant_params", index_col=0)
    fleet = source.read("Plants_Nodes").query("type in @EXISTING")
    carrier, kind = zip(*fleet.type.map(EXISTING), strict=True)
    existing = buses.loc[fleet.node_id.astype(int)].assign(
        carrier=carrier, kind=kind, p_max_mw=fleet.Pmax.round(1).to_numpy(), existing=1
    )
    multipliers, new = source.read("Regional_multipliers", index_col=0), []
    for carrier, (kind, regional) in CANDIDATES.items():
        sites, costs = buses[buses.Offshore_wind_allowed > 0] if carrier == "offshore wind" else buses, kinds.loc[kind]
        capital = 1000 * costs["CAPEX($/kw) (2035)"] * sites.State.map(multipliers.loc[regional])
        cost = source.yearly(capital, costs["Lifetime (year)"], 1000 * costs["FOM ($/kW-yr)"])
        new.append(sites.assign(carrier=carrier, kind=kind, p_max_mw=1.0, existing=0, max_new=np.inf, annual_cost=cost))
    made = rows(existing, *new)
    data = kinds.loc[made.kind].set_axis(made.index)
    heat_rate, burns_gas = data["Heat Rate  (MMBtu/MWh)"], made.carrier.isin(GAS_FIRED)
    is_nuclear = made.carrier == "nuclear"
    return pd.DataFrame(
        {
            "name": made.name + np.where(made.existing, " ", " new ") + made.carrier,
            "bus": made.name,
            "carrier": made.carrier,
            "p_min_mw": (made.p_max_mw * data["Minimum stable output (%)"]).round(2).where(is_nuclear),
            "p_max_mw": made.p_max_mw,
            "profile": (made.carrier + " " + made.State).where(made.carrier.isin(list(WEATHER))),
            "cost_per_mwh": (data["VOM ($/MWh)"] + is_nuclear * heat_rate * source.given.Uranium_price).round(4),
            "gas_node": made.gas_node.where(burns_gas),
            "efficiency": (1 / (heat_rate * MWH_PER_MMBTU)).round(5).where(burns_gas),
            "existing": made.existing,
            "max_new": made.max_new,
            "continuous": 1 - made.existing,
            "annual_cost": made.annual_cost,
        }
    )


def with_capture(source: Source, generators: pd.DataFrame) -> pd.DataFrame:
    """Plants with capture as converters, which may take up CO2. Their figures are for each MW of gas."""
    rate = source.read("Plant_params", index_col=0).loc["CCGT-CCS", "Carbon capture rate"]
    return generators[["name", "carrier", "efficiency", "existing", "max_new", "continuous", "annual_cost"]].assign(
        input="node:" + generators.gas_node,
        output="bus:" + generators.bus,
        max_mw=(1 / generators.efficiency).round(6),
        cost_per_mwh=(generators.cost_per_mwh * generators.efficiency).round(4),
        co2_t_per_mwh=round(-rate * source.co2_t_per_mwh, 6),
    )


def batteries(source: Source) -> pd.DataFrame:
    data, buses = source.read("Storage_params", index_col=0).loc["Li-ion"], source.buses.name
    capital, upkeep = (data[f"power {cost}"] + BATTERY_HOURS * data[f"energy {cost}"] for cost in ("capex", "FOM"))
    return pd.DataFrame(
        {
            **{"name": buses + " battery", "place": "bus:" + buses, "carrier": "battery"},
            **{"energy_mwh": BATTERY_HOURS, "charge_mw": 1, "discharge_mw": 1},
            "charge_efficiency": data["charging efficiency"],
            "discharge_efficiency": data["discharging efficiency"],
            "standing_loss": data["self-discharge"],
            **{"existing": 0, "max_new": np.inf, "continuous": 1},
            "annual_cost": source.yearly(capital, data.lifetime, upkeep),
        }
    )


def lng_stores(source: Source) -> pd.DataFrame:
    """Each at the nearest of the nodes that it serves. More of it may be built, in the same proportions."""
    sites, nodes = source.read("SVL_data"), source.nodes
    tank, vaporiser = (row for _, row in source.read("SVL_params").iterrows())
    own = sites.loc[nodes.SVL].set_axis(nodes.index)
    distance = np.hypot(nodes.Lat - own.Lat, (nodes.Lon - own.Lon) * np.cos(np.radians(own.Lat)))
    capital, upkeep = (tank[c] * sites["Storage-cap"] + vaporiser[c] * sites["Vap-cap"] for c in ("capex", "FOM"))
    return pd.DataFrame(
        {
            "name": sites.County + " LNG",
            "place": "node:" + distance.groupby(nodes.SVL).idxmin().map(nodes.name),
            "carrier": "LNG",
            "energy_mwh": (sites["Storage-cap"] * MWH_PER_MMBTU).round(),
            "charge_mw": (sites["Liq-cap"] * MW_PER_MMBTU_A_DAY).round(1),
            "discharge_mw": (sites["Vap-cap"] * MW_PER_MMBTU_A_DAY).round(1),
            "charge_efficiency": tank.eff_ch,
            "discharge_efficiency": vaporiser.eff_disCh,
            "standing_loss": tank.BOG / 24,
            **{"existing": 1, "max_new": np.inf, "continuous": 1},
            "annual_cost": source.yearly(capital, source.given.SVL_lifetime, upkeep),
        }
    )


def limits(source: Source, generators: pd.DataFrame, converters: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The region's potential of each resource in MW, its hydro energy in MWh, and its room for CO2 in t a year."""
    most = dict(zip(["solar", "onshore wind", "offshore wind"], source.potential_mw, strict=False))
    sized, hydro = generators[generators.carrier.isin(list(most))], generators[generators.carrier == "hydro"]
    terms = rows(
        pd.DataFrame({"limit": sized.carrier + " potential", "asset": sized.name, "per_unit": sized.p_max_mw}),
        pd.DataFrame({"limit": "hydro energy", "asset": hydro.name, "per_mwh": 1}),
        pd.DataFrame({"limit": "CO2 storage", "asset": converters.name, "per_mwh": -converters.co2_t_per_mwh}),
    )
    totals = {f"{carrier} potential": mw for carrier, mw in most.items()} | {
        "hydro energy": source.read("Plant_params", index_col=0).loc["hydro", "Max yearly gen capacity (MWh)"],
        "CO2 storage": source.given.carbon_storage_cap,
    }
    return pd.DataFrame({"name": list(totals), "max_total": totals.values()}), terms.assign(name=terms.asset)


def demand(source: Source) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The loads and the gas loads at their peaks, and their profiles. A state's gas loads have one shape."""
    power = source.read(f"Electricity_Load_MX_BaseYear{YEAR}", index_col=0).set_axis(source.buses.name, axis=1)
    gas = (
        source.read(f"NG_Load_MX_BaseYear{YEAR}", index_col=0).set_axis(source.nodes.name, axis=1) * MW_PER_MMBTU_A_DAY
    )
    gas = gas.loc[gas.index.repeat(24), gas.any()].reset_index(drop=True)
    state = source.nodes.set_index("name").State[gas.columns]
    by_state = gas.T.groupby(state).sum().T
    loads = pd.DataFrame({"bus": power.columns, "p_mw": power.max().to_numpy(), "profile": "power " + power.columns})
    gas_loads = pd.DataFrame({"node": gas.columns, "demand_mw": gas.max().round(2), "profile": "gas " + state})
    shapes = [(power / power.max()).add_prefix("power "), (by_state / by_state.max()).add_prefix("gas ")]
    return (
        loads.assign(name=loads.bus + " demand"),
        gas_loads.assign(name=gas_loads.node + " demand"),
        pd.concat(shapes, axis=1),
    )


def make(folder: Path) -> Tables:
    source = Source(folder)
    generators, (loads, gas_loads, shapes) = plants(source), demand(source)
    captures = generators.carrier == "gas with capture"
    generators, converters = generators[~captures], with_capture(source, generators[captures])
    weather = (
        source.read(f"AvailabilityFactors_{file}_{YEAR}").set_axis(STATES, axis=1).add_prefix(f"{carrier} ")
        for carrier, file in WEATHER.items()
    )
    available = pd.concat(weather, axis=1)
    tables = {
        "buses": places(source.buses),
        "lines": lines(source),
        "generators": generators,
        "loads": loads,
        "nodes": places(source.nodes),
        "pipes": pipes(source),
        "wells": wells(source),
        "gas_loads": gas_loads,
        "converters": converters,
        "stores": rows(batteries(source), lng_stores(source)),
        **dict(zip(("limits", "limit_terms"), limits(source, generators, converters), strict=True)),
    }
    profiles = pd.concat([shapes, available.loc[:, available.columns.isin(generators.profile)]], axis=1)
    return {**tables, "profiles": hourly(profiles, YEAR)}


if __name__ == "__main__":
    run("new-england", "LICENSE", make)
