"""Sizes taken from everything in a case that can draw or inject: where tangents lie, and stand-ins for empty limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.derived import level_factor
from coplan.case.schema import CARRIERS, TABLES
from coplan.case.years import peak_case
from coplan.model.algebra import round_up

_LOSSES_AND_LOOPS = 2.0
"""AC losses and reactive loops can lift a flow above total demand, but not to double it in a working network."""
_SERIES_CAPACITORS = 8.0
"""A loop with a negative reactance in it can carry several times the demand."""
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
    typical_power_mw: float
    typical_gas_mw: float
    gas_supply_mw: pd.Series
    """The most that each node can give."""
    gas_use_mw: pd.Series
    """The most that each node can take."""
    widening: float
    """The factor on every stand-in limit."""


def find_scales(case: Case, scenarios: xr.Dataset, widening: float = 1.0) -> Scales:
    """The scales of a case under its scenarios."""
    case = peak_case(case)
    peak = {
        carrier: _peak_factor(case, carrier) * scenarios[f"{TABLES[where.table].dim}_factor"].to_numpy().max(axis=0)
        for carrier, where in CARRIERS.items()
    }
    heat = case.heat_loads.demand_mw.to_numpy() @ peak["heat"] * _MARGIN
    pumped = -case.generators.p_min_mw.to_numpy().clip(max=0) @ _units(case.generators)
    drawn = _apparent_mva(case, peak["power"], pumped) + heat / case.heaters.efficiency.to_numpy().min(initial=1)
    loop_mw, gain = _power_loops(case)
    power = round_up((drawn + loop_mw) * gain * widening)
    supply, use = _gas_at_nodes(case, peak["gas"], power, heat)
    use *= (1 + case.compressors.fuel_fraction).prod()
    gas = round_up(use.sum() * _MARGIN * widening)
    return Scales(power, gas, round_up(heat), *_typical_mw(case), supply, use, widening)


@once_per_case
def most_shift_deg(case: Case) -> pd.Series:
    """The most that phase shifters can add to the angle across each line."""
    shifters = case.shifters
    return (shifters.max_deg * _units(shifters)).groupby(shifters.line).sum().reindex(case.lines.index, fill_value=0.0)


def _units(assets: pd.DataFrame) -> np.ndarray:
    return assets.existing.to_numpy() + assets.max_new.to_numpy()


@once_per_case
def _peak_factor(case: Case, carrier: str) -> np.ndarray:
    """Each load's factor in the level where that is highest."""
    return level_factor(case, CARRIERS[carrier].table).max("level").to_numpy()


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
    buses, generators, links = case.buses, case.generators, case.links

    def forced_mvar(assets: pd.DataFrame, prefix: str) -> float:
        least, most = assets[f"{prefix}_min_mvar"].to_numpy(), assets[f"{prefix}_max_mvar"].to_numpy()
        return np.fmax(np.fmax(least, -most), 0) @ _units(assets)

    mw = buses.shunt_mw.clip(lower=0).sum()
    mvar = buses.shunt_mvar.abs().sum() + forced_mvar(generators, "q")
    return (
        mw + links.loss_mw.to_numpy().clip(min=0) @ _units(links),
        mvar + forced_mvar(links, "q_from") + forced_mvar(links, "q_to"),
    )


@once_per_case
def _power_loops(case: Case) -> tuple[float, float]:
    """The MVA that can flow with no demand, and by how much losses and loops can multiply any flow."""
    lines, links = case.lines, case.links
    shift = np.deg2rad(lines.shift_deg.abs() + most_shift_deg(case))
    loop_mva = (lines.b_pu.abs() + shift / lines.x_pu.abs()) @ _units(lines) * case.base_mva
    limits = links[["p_min_mw", "p_max_mw"]].abs()
    loop_mva += limits.max(axis=1).fillna(0) @ _units(links)
    if (limits.isna().any(axis=1) & ((links.cost_per_mwh != 0) | (links.loss_fraction != 0))).any():
        # It may pay to run such a link for its own sake, as far as the lines can carry its flow back.
        loop_mva += lines.rating_mva.fillna(0) @ _units(lines)
    gain = _LOSSES_AND_LOOPS / (1 - links.loss_fraction).clip(0.01, 1).prod()
    return loop_mva, gain * (_SERIES_CAPACITORS if (lines.x_pu < 0).any() else 1.0)


@once_per_case
def _typical_mw(case: Case) -> tuple[float, float]:
    """The mean demand for power and for gas at the peak, each rounded up to a power of two."""
    factor = {carrier: _peak_factor(case, carrier) * _scenario_magnitude(case, carrier) for carrier in CARRIERS}
    loads, generators, wells = case.loads, case.generators, case.wells
    # A bid falls to nothing at bid / slope, whatever the load's limit.
    sated = (loads.bid_per_mwh / loads.bid_slope / loads.p_mw).where(loads.p_mw > 0).to_numpy()
    bought = np.fmin(factor["power"], np.maximum(sated, factor["power"] * _LEAST_SHARE))
    power = _apparent_mva(case, bought, _consumed_mw(generators, "p_"))
    power += case.heat_loads.demand_mw.to_numpy() @ factor["heat"]
    gas = case.gas_loads.demand_mw.clip(lower=0) @ factor["gas"] + _consumed_mw(wells, "")
    return round_up(power), round_up(gas + power)


def _consumed_mw(plants: pd.DataFrame, prefix: str) -> float:
    """What plants consume. The limit of a grid tie, or one of 9,999 MW, is a placeholder and counts for little."""
    least, most = (plants[f"{prefix}{side}_mw"].to_numpy() for side in ("min", "max"))
    share = np.where((most <= 0) & (-least < _PLACEHOLDER_MW), 1, _LEAST_SHARE)
    return float(np.fmax(np.fmax(-most, -least * share), 0) @ _units(plants))


def _scenario_magnitude(case: Case, carrier: str) -> np.ndarray | float:
    """Each load's mean factor in the case's own scenarios, to the nearest power of four: 1 for any usual table."""
    scenarios, table = case.scenarios, CARRIERS[carrier].table
    if scenarios.empty:
        return 1.0
    given = scenarios.reindex(columns=[f"{table}:{name}" for name in getattr(case, table).index]).to_numpy(float)
    factors = np.where(np.isnan(given), scenarios[[carrier]].to_numpy(), given)
    weights = scenarios.probability.fillna(1.0).to_numpy()
    return 4 ** np.round(np.log2((weights @ factors / weights.sum()).clip(min=1e-9)) / 2)


def _gas_at_nodes(case: Case, factor: np.ndarray, power_mw: float, heat_mw: float) -> tuple[pd.Series, pd.Series]:
    nodes, wells, loads, generators, heaters = (
        case.nodes.index,
        case.wells,
        case.gas_loads,
        case.generators,
        case.heaters,
    )
    if nodes.empty:
        return pd.Series(dtype=float), pd.Series(dtype=float)

    def at_nodes(amount: np.ndarray, node: pd.Series) -> np.ndarray:
        at = nodes.get_indexer(node)
        return np.bincount(at[at >= 0], np.asarray(amount)[at >= 0], len(nodes))

    def most(assets: pd.DataFrame, column: str) -> np.ndarray:
        return np.where(_units(assets) > 0, assets[column].fillna(np.inf).clip(lower=0), 0) * _units(assets)

    demand = loads.demand_mw.to_numpy() * factor
    supply = at_nodes(most(wells, "max_mw"), wells.node) + at_nodes(-demand.clip(max=0), loads.node)
    use = at_nodes(-wells.min_mw.to_numpy().clip(max=0) * _units(wells), wells.node)
    use = use + at_nodes(demand.clip(min=0), loads.node)
    use = use + at_nodes(most(generators, "p_max_mw").clip(max=power_mw) / generators.efficiency, generators.gas_node)
    use = use + at_nodes(most(heaters, "max_mw").clip(max=heat_mw) / heaters.efficiency, heaters.gas_node)
    return pd.Series(supply, nodes, dtype=float), pd.Series(use, nodes, dtype=float)
