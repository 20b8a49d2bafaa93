"""Sizes taken from everything in a case that can draw or inject: where tangents lie, and stand-ins for empty limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.components import gain, injection_range, is_continuous, most_units, places_at, ports_of, unit_limits
from coplan.case.derived import highest_level_factor, nominal_demand_mw
from coplan.case.schema import CARRIERS, COMPONENTS, PLANTS, TABLES
from coplan.case.years import peak_case
from coplan.model.algebra import round_up

_LOSSES_AND_LOOPS = 2.0
"""AC losses and reactive loops can lift a flow above total demand, but not to double it in a working network."""
_SERIES_CAPACITORS = 8.0
"""A loop with a negative reactance in it can carry several times the demand."""
_CONVERSION_AND_CHARGING = 4.0
"""A converter's input, or a store's power, seldom exceeds this multiple of all demand."""
_PLACEHOLDER_MW = 9999.0
_LEAST_SHARE = 1 / 1024
_MARGIN = 1.01
"""A stand-in limit that demand just reaches would distort the prices."""


@dataclass(frozen=True)
class Scales:
    """`most_*` stands in for the empty limit of any single flow, and tangents reach that far.

    `typical_*` places the tangents. It ignores the plan and the draws, so that all of those meet the same curves.
    """

    most_power_mw: float
    most_gas_mw: float
    most_heat_mw: float
    most_other_mw: float
    """For stores, converters and sources, whatever their carrier."""
    typical_power_mw: float
    typical_gas_mw: float
    gas_supply_mw: pd.Series
    """The most that each node can give."""
    gas_use_mw: pd.Series
    """The most that each node can take."""
    widening: float
    """The factor on every stand-in limit."""

    def most_mw(self, carrier: str) -> float:
        """The stand-in limit of any flow of a carrier."""
        return getattr(self, f"most_{carrier}_mw")

    def typical_mw(self, carrier: str) -> float:
        """The typical demand for a carrier. That for power includes heat."""
        return self.typical_gas_mw if carrier in ("gas", "other") else self.typical_power_mw


def find_scales(case: Case, scenarios: xr.Dataset, widening: float = 1.0) -> Scales:
    """The scales of a case under its scenarios."""
    case = peak_case(case)
    peak = {
        carrier: _peak_factor(case, carrier) * scenarios[f"{TABLES[where.table].dim}_factor"].to_numpy().max(axis=0)
        for carrier, where in CARRIERS.items()
    }
    demand = {
        c: getattr(case, where.table)[where.column].to_numpy().clip(min=0) @ peak[c] for c, where in CARRIERS.items()
    }
    # Plants draw one carrier to give another, so each scale bounds what they draw of the next.
    most = {"other": round_up(max(sum(demand.values()), 1.0) * _CONVERSION_AND_CHARGING * widening)}
    heat_drawn = _drawn_mw(case, "heat", most, demand)
    if heat_drawn or any((gain(case, table, port) < 0).any() for table, port in ports_of("heat")):
        heat_drawn = max(heat_drawn, 1.0) * widening
    heat = most["heat"] = (demand["heat"] + heat_drawn) * _MARGIN
    loop_mw, multiple = _power_loops(case)
    drawn = _apparent_mva(case, peak["power"], _drawn_mw(case, "power", most, demand))
    power = most["power"] = round_up((drawn + loop_mw) * multiple * widening)
    supply, use = _gas_at_nodes(case, peak["gas"], most, demand)
    use *= (1 + case.compressors.fuel_fraction).prod()
    gas = round_up(use.sum() * _MARGIN * widening)
    return Scales(power, gas, round_up(heat), most["other"], *_typical_mw(case), supply, use, widening)


@once_per_case
def most_shift_deg(case: Case) -> pd.Series:
    """The most that phase shifters can add to the angle across each line."""
    shifters = case.shifters
    return (
        (shifters.max_deg * most_units(case, "shifters"))
        .groupby(shifters.line)
        .sum()
        .reindex(case.lines.index, fill_value=0.0)
    )


@once_per_case
def _peak_factor(case: Case, carrier: str) -> np.ndarray:
    """Each load's factor in the level where that is highest."""
    return highest_level_factor(case, carrier).max("level").to_numpy()


@once_per_case
def _useful_units(case: Case, table: str) -> np.ndarray:
    """`most_units`, but of continuous capacity no more than would serve all demand."""
    units = most_units(case, table)
    if not (continuous := is_continuous(case, table)).any():
        return units
    size = np.abs(unit_limits(case, table, COMPONENTS[table])).max(axis=0).clip(min=1e-9)
    return np.where(continuous, np.minimum(units, nominal_demand_mw(case) / size), units)


def _apparent_mva(case: Case, factor: np.ndarray, plants_mw: float) -> float:
    """All that the buses can draw, with a `factor` on each load, while plants consume `plants_mw`."""
    loads, (mw, mvar) = case.loads, _other_draws(case)
    return float(
        np.hypot(
            loads.p_mw.to_numpy().clip(min=0) @ factor + mw + plants_mw, abs(loads.q_mvar.to_numpy()) @ factor + mvar
        )
    )


@once_per_case
def _other_draws(case: Case) -> tuple[float, float]:
    """The MW and Mvar that shunts and DC lines draw, and the Mvar that plants must give or take."""
    buses = case.buses
    mw = buses.shunt_mw.clip(lower=0).sum() + case.links.loss_mw.to_numpy().clip(min=0) @ _useful_units(case, "links")
    mvar = buses.shunt_mvar.abs().sum()
    for table, port in ports_of("reactive", COMPONENTS, "out"):
        least, most = unit_limits(case, table, port)
        mvar += np.fmax(np.fmax(least, -most), 0) @ _useful_units(case, table)
    return mw, mvar


@once_per_case
def _power_loops(case: Case) -> tuple[float, float]:
    """The MVA that can flow with no demand, and by how much losses and loops can multiply any flow."""
    lines, links = case.lines, case.links
    shift = np.deg2rad(lines.shift_deg.abs() + most_shift_deg(case))
    loop_mva = (lines.b_pu.abs() + shift / lines.x_pu.abs()) @ most_units(case, "lines") * case.base_mva
    limits = links[["p_min_mw", "p_max_mw"]].abs()
    loop_mva += limits.max(axis=1).fillna(0) @ _useful_units(case, "links")
    if (limits.isna().any(axis=1) & ((links.cost_per_mwh != 0) | (links.loss_fraction != 0))).any():
        # It may pay to run such a link for its own sake, as far as the lines can carry its flow back.
        loop_mva += lines.rating_mva.fillna(0) @ most_units(case, "lines")
    multiple = _LOSSES_AND_LOOPS / (1 - links.loss_fraction).clip(0.01, 1).prod()
    return loop_mva, multiple * (_SERIES_CAPACITORS if (lines.x_pu < 0).any() else 1.0)


@once_per_case
def _typical_mw(case: Case) -> tuple[float, float]:
    """The mean demand for power and for gas at the peak, each rounded up to a power of two."""
    factor = {carrier: _peak_factor(case, carrier) * _scenario_magnitude(case, carrier) for carrier in CARRIERS}
    loads = case.loads
    # A bid falls to nothing at bid / slope, whatever the load's limit.
    sated = (loads.bid_per_mwh / loads.bid_slope / loads.p_mw).where(loads.p_mw > 0).to_numpy()
    bought = np.fmin(factor["power"], np.maximum(sated, factor["power"] * _LEAST_SHARE))
    power = _apparent_mva(case, bought, _consumed_mw(case, "power"))
    power += case.heat_loads.demand_mw.to_numpy() @ factor["heat"]
    power += case.point_loads.demand_mw.to_numpy().clip(min=0) @ factor["other"]
    gas = case.gas_loads.demand_mw.clip(lower=0) @ factor["gas"] + _consumed_mw(case, "gas")
    return round_up(power), round_up(gas + power)


def _consumed_mw(case: Case, carrier: str) -> float:
    """What plants consume as negative output. The limit of a grid tie, or of 9,999 MW, counts for little."""
    consumed = 0.0
    for table, port in PLANTS.items():
        if port.carrier == carrier:
            least, most = unit_limits(case, table, port)
            share = np.where((most <= 0) & (-least < _PLACEHOLDER_MW), 1, _LEAST_SHARE)
            consumed += np.fmax(np.fmax(-most, -least * share), 0) @ _useful_units(case, table)
    return consumed


def _most_output(case: Case, table: str, most: dict[str, float], demand: dict[str, float]) -> float:
    """A bound on a plant's output: its carrier's scale if that is known yet, else its limits, else the demand."""
    port = PLANTS[table]
    limit = injection_range(case, table, port)[1].sum()
    return most.get(port.carrier, limit if np.isfinite(limit) else demand[port.carrier])


def _drawn_mw(case: Case, carrier: str, most: dict[str, float], demand: dict[str, float]) -> float:
    """All that plants can draw of a carrier."""
    drawn = 0.0
    for table, port in ports_of(carrier):
        output = _most_output(case, table, most, demand)
        taken = injection_range(case, table, port, output)[0].sum()
        shared = port.direction == "in" or port.prefix
        drawn += min(taken, output * abs(gain(case, table, port)).max(initial=0)) if shared else taken
    return drawn


def _scenario_magnitude(case: Case, carrier: str) -> np.ndarray | float:
    """Each load's mean factor in the case's own scenarios, to the nearest power of four: 1 for any usual table."""
    scenarios, table = case.scenarios, CARRIERS[carrier].table
    if scenarios.empty:
        return 1.0
    given = scenarios.reindex(columns=[f"{table}:{name}" for name in getattr(case, table).index]).to_numpy(float)
    factors = np.where(np.isnan(given), scenarios[[carrier]].to_numpy(), given)
    weights = scenarios.probability.fillna(1.0).to_numpy()
    return 4 ** np.round(np.log2((weights @ factors / weights.sum()).clip(min=1e-9)) / 2)


def _gas_at_nodes(
    case: Case, factor: np.ndarray, most: dict[str, float], demand: dict[str, float]
) -> tuple[pd.Series, pd.Series]:
    """The most that each node can give, and take."""
    nodes, loads = case.nodes.index, case.gas_loads

    def at_nodes(amount: np.ndarray, node: pd.Series | np.ndarray) -> np.ndarray:
        at = nodes.get_indexer(node)
        return np.bincount(at[at >= 0], amount[at >= 0], len(nodes))

    taken = loads.demand_mw.to_numpy() * factor
    supply, use = at_nodes(-taken.clip(max=0), loads.node), at_nodes(taken.clip(min=0), loads.node)
    for table, port in ports_of("gas") if len(nodes) else ():
        places = places_at(case, table, port)
        supply = supply + at_nodes(injection_range(case, table, port)[1], places)
        use = use + at_nodes(injection_range(case, table, port, _most_output(case, table, most, demand))[0], places)
    return pd.Series(supply, nodes, dtype=float), pd.Series(use, nodes, dtype=float)
