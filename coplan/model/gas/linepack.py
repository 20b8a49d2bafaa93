"""Linepack: a pipe holds c·(p₁ + p₂)/2, which changes by its inflow less its outflow. Weymouth holds for their mean.

That needs each pressure p as well as its square. Planning relaxes their tie to its convex hull, which overstates what
the pipes can do. For a given plan, that tie and Weymouth's equation are instead linearised at its exact operation.
"""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import flow_range
from coplan.case.gases import linepack_constant, weymouth_constant
from coplan.case.periods import periods_of
from coplan.model.algebra import Expr, along, finite, pick, tangent
from coplan.model.expression import Expression
from coplan.model.gas.limits import GasLimits
from coplan.model.power.angles import slack_while_off
from coplan.model.workspace import Workspace


def exact_point(work: Workspace) -> xr.Dataset | None:
    """The operation at which the intact gas network is linearised, if any."""
    return work.corrections.linepack if work.intact is work else None


def add_plain_pressures(work: Workspace, limits: GasLimits, squared: Expr) -> Expr:
    """Add `pressure_bar`, and tie it to its square."""
    low, high, nodes = limits.low**0.5, limits.high**0.5, work.index("nodes")
    if (point := exact_point(work)) is not None:
        at, room = point.pressure_bar, (high - low) * point.attrs["trust"]
        pressure = work.variable("pressure_bar", nodes, np.maximum(at - room, low), np.minimum(at + room, high))
        work.require("pressure_linearised", squared == tangent(pressure, 1, at))
    else:
        pressure, count = work.variable("pressure_bar", nodes, low, high), max(work.settings.tangents, 2)
        points = low + (high - low) * along(pd.RangeIndex(count, name="tangent"), np.linspace(0, 1, count))
        work.require("pressure_tangents", squared >= tangent(pressure, 1, points), high > low)
        work.require("pressure_secant", squared <= pressure * (low + high) - low * high, high > low)
    work.outputs["pressure_bar"] = pressure
    return pressure


def add_linearised_flow(work: Workspace, limits: GasLimits, squared: Expr, point: xr.Dataset) -> Expr:
    """Add the pipes of one plan, with Weymouth's equation linearised at the `point`. Returns their flow in MW."""
    k, (least, most) = along(work.index("pipes"), weymouth_constant(work.case)), limits.unit_range("pipes")
    capacity = k * point.pipe_units
    at = (point.pipe_mw / capacity.where(capacity > 0)).fillna(0)
    # Round a loop, an error in one pipe's small drop moves much flow, so the room is a share of the flow itself.
    room = (abs(point.pipe_mw) + abs(point.pipe_mw).max("level") + 1) * (2 * point.attrs["trust"])
    ends = (
        (point.pipe_mw - room).clip(min=least * point.pipe_units),
        (point.pipe_mw + room).clip(max=most * point.pipe_units),
    )
    flow = work.variable("pipe_mw", work.index("pipes"), np.minimum(*ends), ends[1])
    start, end = (pick(squared, "node", work.where("pipes", column)) for column in ("from_node", "to_node"))
    drop = flow * (2 * abs(at) / capacity.where(capacity > 0, 1)) - at * abs(at)
    work.require("pipe_drop", start - end == drop, capacity > 0)
    return flow


def add_linepack(work: Workspace, limits: GasLimits, flow: Expr) -> None:
    """Add `pipe_linepack_mwh` at the end of each level, and take its rise half from each end."""
    held, step = _held_mwh(work, "pipe_pressure", limits, work.shared["pressure"]), work.data["levels"].step_hours
    if work.intact is work:
        rise = (held - work.previous(held)) / step
        work.rates["held_mwh"].append(held.sum("pipe"))
    else:
        # The pipes that are left start from the pressures before the outage. With no duration, the flow is steady.
        before, lasts = work.shared["before_outage"]
        begins = along(work.index("levels"), periods_of(work.case).is_first)
        pressure = Expression.of(before) * (1.0 * begins) + work.previous(work.shared["pressure"]) * (1.0 * ~begins)
        rise = (held - _held_mwh(work, "pipe_pressure_before", limits, pressure)) * (lasts / step)
    for column in ("from_node", "to_node"):
        work.inject("gas", rise * -0.5, work.where("pipes", column))
    ends = {"pipe_inflow_mw": flow + rise / 2, "pipe_outflow_mw": flow - rise / 2}
    least, most = (along(work.index("pipes"), limit) for limit in flow_range(work.case.pipes))
    for name, end in ends.items():
        work.require(f"{name}_min", end >= work.service["pipes"].count * finite(least), least > -np.inf)
        work.require(f"{name}_max", end <= work.service["pipes"].count * finite(most), most < np.inf)
    work.outputs |= {"pipe_linepack_mwh": held, **ends}


def _held_mwh(work: Workspace, name: str, limits: GasLimits, pressure: Expr) -> Expr:
    """Where the units are undecided, each state has its own copy of the mean pressure."""
    service, constant = work.service["pipes"], along(work.index("pipes"), linepack_constant(work.case))

    def mean(of_nodes: Expr) -> Expr:
        return (
            pick(of_nodes, "node", work.where("pipes", "from_node"))
            + pick(of_nodes, "node", work.where("pipes", "to_node"))
        ) / 2

    if (point := exact_point(work)) is not None:
        return mean(pressure) * (constant * point.pipe_units)
    undecided = (service.least < service.most).any(service.least.dims[:-1])
    held = mean(pressure) * (constant * service.most * ~undecided)
    if not undecided.any():
        return held
    states, low, high = service.states, mean(np.sqrt(limits.low)), mean(np.sqrt(limits.high))
    ends, scale = (states.of_row(low), states.of_row(high)), (states.share, states.share_range)
    in_state = work.scaled_variable(name, states.index, ends, *scale, states.of_row(undecided))
    rest = slack_while_off(work, "pipes", f"{name}_while_off", low, high)
    work.require(name, mean(pressure) == states.to_row(in_state) + rest, undecided)
    return held + states.to_row(in_state * states.units) * constant
