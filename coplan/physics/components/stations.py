"""Compressors and valves: branches that set a pressure ratio, whatever their flow."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.derived import flow_range
from coplan.case.gases import has_pressures
from coplan.case.schema import TABLES
from coplan.physics.gas import connect_branch, end_positions
from coplan.physics.program import REVERSIBLE, SHEDDING, Program, Sym, column, take


def add(program: Program, table: str) -> None:
    """Add `compressor_mw` or `valve_mw`."""
    connect_branch(program, table, _add_stations(program, table, program.base_mw["gas"]))


def _add_stations(program: Program, table: str, base_mw: float) -> Sym:
    """Each runs in the mode that the linear model chose; in the other variants compressors may turn round."""
    stations, dim = getattr(program.case, table), TABLES[table].dim
    size, units = len(stations), stations.existing.to_numpy()
    least, most = (np.where(units > 0, limit.to_numpy(), 0) * units for limit in flow_range(stations))
    fuel = stations.get("fuel_fraction", pd.Series(0.0, index=stations.index)).to_numpy()
    low, high, either = (
        stations.ratio_min.to_numpy(),
        stations.ratio_max.to_numpy(),
        (stations.direction == "either").to_numpy(),
    )
    planned = program.planned(f"{dim}_mw", np.zeros((1, size)))
    passive = (low == 1) & (high == 1) & (fuel == 0)
    # Gas transport chooses no modes, so there a valve that carries nothing is taken as closed.
    idle = (np.abs(planned) < 1e-6) * np.asarray(stations.get("can_close", 0))
    closed = (program.planned(f"{dim}_closed", idle) > 0.5) | (units == 0)
    back = (program.planned(f"{dim}_reversed", planned < -1e-6) > 0.5) & ~closed & ~passive
    ahead = ~back & ~closed
    free = ~closed & either & (low == 1) & ~passive & (fuel == 0) & (least < 0)

    def both(value: Any, when_free: Any) -> dict[str, Any]:
        limits = tuple(np.where(free, loose, tight) for tight, loose in zip(value, when_free, strict=True))
        return {"low": value[0], "high": value[1], REVERSIBLE: limits, SHEDDING: limits}

    flow_low = np.where(closed, 0, np.where(back | passive, least, least.clip(min=0)))
    flow_high = np.where(closed, 0, np.where(back, most.clip(max=0), most))
    flow = program.variable(size, start=planned, unit=base_mw, **both((flow_low, flow_high), (least, most)))
    if has_pressures(program.case):
        inlet, outlet = (take(program.states["pressure_squared"], at) for at in end_positions(program, table))
        modes = (
            (inlet, outlet, low, high, ahead),
            (outlet, inlet, np.where(either, low, 1), np.where(either, high, 1), back),
        )
        for source, target, smallest, largest, active in modes:
            floor, fixed = np.where(active, 0, np.nan), smallest == largest
            limits = both((floor, np.where(fixed, floor, np.nan)), (np.nan, np.nan))
            program.require(target - column(smallest**2) * source, **limits)
            capped = np.where(fixed | np.isnan(largest), np.nan, 0)
            limits = both((floor + capped, np.nan), (capped, np.nan))
            program.require(column(np.nan_to_num(largest) ** 2) * source - target, **limits)
        # Left free, a compressor raises the pressure in whichever direction the gas flows.
        program.require(flow / base_mw * (outlet - inlet), **both((np.nan, np.nan), (0, np.nan)))

    if table == "compressors":
        at_start = flow * program.parameter(size, fuel * ahead)
        at_end = -flow * program.parameter(size, fuel * (back & either))
        program.inject("gas", -at_start, stations.from_node)
        program.inject("gas", -at_end, stations.to_node)
        program.outputs["compressor_fuel_mw"] = dim, at_start + at_end
    return flow
