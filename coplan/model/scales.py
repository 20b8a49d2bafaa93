"""Sizes taken from the case, which stand in for the limits that it leaves empty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import demand_factor, demand_mw
from coplan.case.years import peak_case
from coplan.model.algebra import round_up

_LOSSES_AND_LOOPS = 2.0
"""AC losses and reactive loops can lift a flow above total demand, but not to double it in a working network."""


@dataclass(frozen=True)
class Scales:
    """`most_*` bounds any single flow. `typical_*` spreads tangents, and ignores candidates and scenarios,
    so that neither changes how the rest of the network is approximated.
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


def find_scales(case: Case, scenarios: xr.Dataset) -> Scales:
    """The scales of a case under its scenarios."""
    case = peak_case(case)
    peak = {
        carrier: abs(demand_mw(case, scenarios, carrier)).max(["level", "scenario"]).to_numpy()
        for carrier in ("power", "gas", "heat")
    }
    loads, buses, lines, generators, heaters = (
        case.loads,
        case.buses,
        case.lines,
        case.generators,
        case.heaters,
    )
    growth = demand_factor(case, scenarios, "power").to_numpy().max(initial=case.levels.factor.max())
    heat = peak["heat"].sum()
    circuits = (lines.existing + lines.max_new) * case.base_mva
    shift = lines.shift_deg.abs() + most_shift_deg(case)
    power = _LOSSES_AND_LOOPS * (
        np.hypot(loads.p_mw, loads.q_mvar).sum() * growth
        + heat / heaters.efficiency.to_numpy().min(initial=1)
        + (case.links[["p_min_mw", "p_max_mw"]].abs().max(axis=1) * _units(case.links)).sum()
        + np.hypot(buses.shunt_mw, buses.shunt_mvar).sum()
        + (-generators.p_min_mw.clip(upper=0) * _units(generators)).sum()
        + (circuits * (lines.b_pu.abs() + np.deg2rad(shift) / lines.x_pu.abs())).sum()
    )
    supply, use = _gas_at_nodes(case, peak["gas"], power, heat)
    burnt = (1 + case.compressors.fuel_fraction).prod()

    top = case.levels.factor.max()
    typical_power = (np.hypot(loads.p_mw, loads.q_mvar).sum() + case.heat_loads.demand_mw.sum()) * top
    typical_gas = case.gas_loads.demand_mw.abs().sum() * top + typical_power * (len(case.buses) > 0)
    typical_gas -= (case.wells.min_mw.clip(upper=0) * case.wells.existing).sum()
    return Scales(
        round_up(power),
        round_up(use.sum() * burnt),
        round_up(heat),
        round_up(typical_power),
        round_up(typical_gas),
        supply,
        use * burnt,
    )


def most_shift_deg(case: Case) -> pd.Series:
    """The most that phase shifters can add to the angle across each line."""
    shifters = case.shifters
    return (shifters.max_deg * _units(shifters)).groupby(shifters.line).sum().reindex(case.lines.index, fill_value=0.0)


def _units(assets: pd.DataFrame) -> pd.Series:
    return assets.existing + assets.max_new


def _gas_at_nodes(case: Case, peak_mw: np.ndarray, power_mw: float, heat_mw: float) -> tuple[pd.Series, pd.Series]:
    wells, loads, generators, heaters = case.wells, case.gas_loads, case.generators, case.heaters

    def at_nodes(amount: pd.Series, node: pd.Series) -> pd.Series:
        return amount.fillna(0).groupby(node).sum().reindex(case.nodes.index, fill_value=0.0)

    supply = at_nodes(wells.max_mw.fillna(np.inf).clip(lower=0) * _units(wells), wells.node)
    supply += at_nodes((loads.demand_mw < 0) * peak_mw, loads.node)
    use = at_nodes(-wells.min_mw.clip(upper=0) * _units(wells), wells.node)
    use += at_nodes((loads.demand_mw > 0) * peak_mw, loads.node)
    fired = (generators.p_max_mw.fillna(np.inf) * _units(generators)).clip(0, power_mw)
    use += at_nodes(fired / generators.efficiency, generators.gas_node)
    boiled = (heaters.max_mw.fillna(np.inf) * _units(heaters)).clip(0, heat_mw)
    use += at_nodes(boiled / heaters.efficiency, heaters.gas_node)
    return supply, use
