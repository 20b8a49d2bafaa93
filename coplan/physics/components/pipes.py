"""The Weymouth equation, and linepack. A pipe may flow either way in every snapshot."""

import casadi
import numpy as np
import pandas as pd

from coplan.case.derived import flow_range, labelled
from coplan.case.gases import has_pressures, linepack_constant, weymouth_constant
from coplan.physics.gas import connect_branch, end_positions, pressure_base_bar
from coplan.physics.program import Program, Sym, column, take


def add(program: Program, table: str) -> None:
    """Add `pipe_mw`. In a case with no pressures, only a pipe's capacity limits it."""
    if not has_pressures(program.case):
        pipes = program.case.pipes
        least, most = ((limit * pipes.existing).to_numpy() for limit in flow_range(pipes))
        flow = program.variable(len(pipes), least, most, program.planned("pipe_mw", 0.0), program.base_mw["gas"])
        return connect_branch(program, table, flow)
    start, end = end_positions(program, table)
    bar = pressure_base_bar(program.case.nodes)
    flow = _add_pipes(program, program.states["pressure_squared"], start, end, bar)
    connect_branch(program, table, flow)
    if program.rules.linepack:
        _add_linepack(program, flow, start, end)


def _add_linepack(program: Program, flow: Sym, start: np.ndarray, end: np.ndarray) -> None:
    """`flow` is the mean of a pipe's inflow and outflow, and their difference fills it."""
    case, pressure = program.case, program.outputs["pressure_bar"][1]
    pipes, step = case.pipes, program.flat(labelled(case, "levels").step_hours)
    constant = (linepack_constant(case).where(pipes.existing > 0, 0) * pipes.existing).to_numpy()
    held, given = (take(pressure, start) + take(pressure, end)) * column(constant / 2), np.full(len(pipes), np.nan)
    if program.rules.held is not None:
        before = program.planned("pressure_bar", None)
        given = np.where(program.flat(program.windows.opens), (before[:, start] + before[:, end]) * constant / 2, given)
    rise = (held - program.previous(held, given)) / program.numbers(step)
    for nodes in (pipes.from_node, pipes.to_node):
        program.inject("gas", -rise / 2, nodes)
    flows = {"pipe_linepack_mwh": held, "pipe_inflow_mw": flow + rise / 2, "pipe_outflow_mw": flow - rise / 2}
    least, most = ((limit.where(pipes.existing > 0) * pipes.existing).to_numpy() for limit in flow_range(pipes))
    for name in ("pipe_inflow_mw", "pipe_outflow_mw"):
        program.require(flows[name], least, most, program.base_mw["gas"])
    program.outputs |= {name: ("pipe", value) for name, value in flows.items()}


def _add_pipes(program: Program, squared: Sym, start: np.ndarray, end: np.ndarray, bar: float) -> Sym:
    """Parallel pipes share one variable, flow over k: one each would be indeterminate at zero flow."""
    pipes = program.case.pipes
    k, units, sign = weymouth_constant(program.case).to_numpy() * bar, pipes.existing.to_numpy(), np.sign(end - start)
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
