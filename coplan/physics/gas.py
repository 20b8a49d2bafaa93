"""Weymouth's equation as an equality, with compressors and valves."""

from typing import Any

import casadi
import numpy as np
import pandas as pd

from coplan.case.derived import flow_range, weymouth_constant
from coplan.case.schema import TABLES
from coplan.physics.program import REVERSIBLE, SHEDDING, Program, Sym, column, take


def pressure_base_bar(nodes: pd.DataFrame) -> float:
    """The pressure of 1 p.u.: the highest limit of any node."""
    return float(max(np.nan_to_num(nodes.p_max_bar.max()), nodes.p_min_bar.max()) or 70.0)


def add_gas_network(program: Program, base_mw: float) -> None:
    """Add pressures and every link. Pipes may flow either way in every snapshot."""
    nodes = program.case.nodes
    base = pressure_base_bar(nodes) ** 2
    guess = program.planned("pressure_bar", nodes.p_max_bar.fillna(base**0.5).to_numpy()) ** 2
    squared = program.variable(len(nodes), nodes.p_min_bar**2, nodes.p_max_bar**2, guess, base)
    program.outputs["pressure_bar"] = "node", casadi.sqrt(squared)
    for table in ("pipes", "compressors", "valves"):
        links = getattr(program.case, table)
        if len(links):
            start, end = nodes.index.get_indexer(links.from_node), nodes.index.get_indexer(links.to_node)
            if table == "pipes":
                flow = _add_pipes(program, squared / base, start, end, base**0.5)
            else:
                flow = _add_stations(program, table, take(squared, start) / base, take(squared, end) / base, base_mw)
            program.inject("gas", -flow, links.from_node)
            program.inject("gas", flow, links.to_node)
            program.outputs[f"{TABLES[table].dim}_mw"] = TABLES[table].dim, flow


def _add_pipes(program: Program, squared: Sym, start: np.ndarray, end: np.ndarray, bar: float) -> Sym:
    """Parallel pipes share one variable, flow over k: one each would be indeterminate at zero flow."""
    pipes = program.case.pipes
    k, units, sign = weymouth_constant(pipes).to_numpy() * bar, pipes.existing.to_numpy(), np.sign(end - start)
    pairs, corridor = np.unique(np.sort([start, end], axis=0), axis=1, return_inverse=True)
    least, most = (limit.to_numpy() / k for limit in flow_range(pipes))
    low = pd.Series(np.where(units > 0, np.where(sign > 0, least, -most), -np.inf)).groupby(corridor).max()
    high = pd.Series(np.where(units > 0, np.where(sign > 0, most, -least), np.inf)).groupby(corridor).min()
    capacity = np.bincount(corridor, k * units)
    planned = pd.DataFrame(np.transpose(program.planned("pipe_mw", np.zeros((1, len(k)))) * sign))
    guess = planned.groupby(corridor).sum().to_numpy().T / np.where(capacity > 0, capacity, 1)
    drive = program.variable(len(capacity), low.where(capacity > 0, 0), high.where(capacity > 0, 0), guess)
    mismatch = take(squared, pairs[0]) - take(squared, pairs[1]) - drive * casadi.fabs(drive)
    zero = np.where(capacity > 0, 0, np.nan)
    program.require(mismatch, zero, zero)
    return take(drive, corridor) * column(sign * k * units)


def _add_stations(program: Program, table: str, inlet: Sym, outlet: Sym, base_mw: float) -> Sym:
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
