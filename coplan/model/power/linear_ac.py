"""Linear AC flow, in squared voltages w and the flow (p, q) at the middle of each series impedance."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.model.algebra import Expr, along, finite, pick, tangent
from coplan.model.power.angles import add_angles, slack_while_off
from coplan.model.power.dc import (
    add_magnitude,
    carry,
    circuit_limit_pu,
    circuit_stand_in_pu,
    circuit_tangents,
    energised,
)
from coplan.model.power.ratings import keep_to_rating
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace


def add_voltages(work: Workspace) -> Expr:
    """Add `voltage_squared`, in p.u., and the shunts that depend on it."""
    buses, live = work.data["buses"], energised(work)
    margin = work.corrections.voltage_margin_pu * (work.intact is work)
    lowest = buses.v_min_pu + ((buses.v_max_pu - buses.v_min_pu) / 4).clip(max=margin)
    squared = work.variable("voltage_squared", work.index("buses"), lowest**2, buses.v_max_pu**2)
    work.inject("power", squared * (-buses.shunt_mw * live))
    work.inject("reactive", squared * (buses.shunt_mvar * live))
    work.outputs["voltage_pu"] = lambda value: np.sqrt(value(squared).clip(min=0))
    return squared


def add_linear_ac(work: Workspace, scales: Scales, squared: Expr) -> None:
    """Add the lines: voltage drop, angle, losses, charging and rating."""
    lines, service, base = work.data["lines"], work.service["lines"], work.case.base_mva
    states, rating = service.states, circuit_limit_pu(work, scales)
    start, end = work.where("lines", "from_bus"), work.where("lines", "to_bus")
    points = circuit_tangents(work, scales, rating)
    loss, angle, rerating = map(work.corrections.line_factor, ("loss", "angle", "rating"))
    rating = rating * rerating
    p, q, current_squared = _add_circuit_flows(work, rating, points)
    turns = along(pd.RangeIndex(8, name="side"), np.arange(8) * np.pi / 4)
    # Between two of these directions, a flow is up to 8% larger than either shows.
    work.watch(p * np.cos(turns) + q * np.sin(turns), states.of_row(circuit_stand_in_pu(work, scales)) * 0.92)
    r, x = states.of_row(lines.r_pu), states.of_row(lines.x_pu)

    # The corners of the polygon lie outside the rating's circle.
    most_drop = rating * np.hypot(lines.r_pu, lines.x_pu) / np.cos(np.pi / work.settings.sides) * angle
    turn, known = states.to_row(p * x - q * r) * angle, work.corrections.lines
    if known is not None:
        rise, most_rise = _voltage_rise(work, known, squared)
        turn, most_drop = turn - rise * known.turn, most_drop + most_rise * abs(known.turn)
    add_angles(work, turn, most_drop)

    low, high = work.data["buses"].v_min_pu ** 2, work.data["buses"].v_max_pu ** 2
    end_range = pick(low, "bus", end), pick(high, "bus", end)
    least = pick(low, "bus", start) / lines.tap**2 - end_range[1]
    most = pick(high, "bus", start) / lines.tap**2 - end_range[0]
    drop, at_end = (p * r + q * x) * 2, pick(squared, "bus", end)
    slack = slack_while_off(work, "lines", "line_open_voltage", least, most)
    across = pick(squared, "bus", start) / lines.tap**2 - at_end
    work.require("line_voltage_drop", across == states.to_row(drop) + slack, service.most > 0)

    mw = carry(work, states.to_row(p * states.units) * base)
    mvar = states.to_row(q * states.units) * base
    if known is not None and known.pinned.any():
        # Where overstating the current pays, it is tied to its tangent at the exact operating point.
        at_p, at_q, pinned = (states.of_row(known[name]) for name in ("p", "q", "pinned"))
        tied = tangent(p, states.share, at_p) + tangent(q, states.share, at_q)
        current_squared = current_squared * (1.0 * ~pinned) + tied * (1.0 * pinned)
    heating = work.variable("line_current_squared", service.rows)
    heated = states.to_row(current_squared * states.units) * loss
    work.require("line_current_squared", heating == (heated if known is None else heated - rise * known.heating))
    half_loss, half_absorbed = heating * (lines.r_pu * base / 2), heating * (lines.x_pu * base / 2)
    charging = _add_charging(work, at_end, end_range, drop)
    for name, at, sign, charge in zip(("from", "to"), (start, end), (-1, 1), charging, strict=True):
        delivered_mvar = mvar * sign - half_absorbed + charge
        work.inject("power", -half_loss, at)
        work.inject("reactive", delivered_mvar, at)
        if known is not None:
            # The rating's own tangent, at this end and at the power factor that exact physics found.
            facing: Any = known[f"{name}_facing"]
            extent = (mw * sign - half_loss) * finite(np.cos(facing)) + delivered_mvar * finite(np.sin(facing))
            rated = facing.notnull() & lines.rating_mva.notnull()
            work.require(f"line_{name}_rating", extent <= service.count * finite(lines.rating_mva), rated)
            each = states.of_row(extent) / (states.units * base)
            keep_to_rating(
                work, f"{name}_end", each, mask=states.of_row(facing.notnull()) & (states.share_range[0] > 0)
            )
    work.outputs["line_mvar"] = mvar
    work.outputs["line_absorbed_mvar"] = half_absorbed * 2
    work.outputs["line_loss_mw"] = half_loss * 2


def _voltage_rise(work: Workspace, known: xr.Dataset, squared: Expr) -> tuple[Expr, xr.DataArray]:
    """How far each line's squared voltage is above its exact operating point, as a share, and a bound on that.

    It is zero for a line that may be out of service.
    """
    firm, buses = 1.0 * (work.service["lines"].least > 0), work.data["buses"]
    ends, most = [], xr.DataArray(0.0)
    for name in ("from", "to"):
        at, there = work.where("lines", f"{name}_bus"), known[f"{name}_squared"]
        ends.append((pick(squared, "bus", at) / there - 1) * (firm / 2))
        most = most + pick(buses.v_max_pu**2 - buses.v_min_pu**2, "bus", at) / there * (firm / 2)
    return ends[0] + ends[1], most


def _add_circuit_flows(work: Workspace, rating: xr.DataArray, points: xr.DataArray) -> tuple[Expr, Expr, Expr]:
    """One circuit's p and q in each state, and a lower estimate of p² + q².

    A polygon turns (p, q) into a magnitude, so one set of tangents serves both signs of both.
    """
    states, sides = work.service["lines"].states, work.settings.sides
    parts = {name: work.variable(f"circuit_{name}", states.index, lower=0) for name in ("p+", "p-", "q+", "q-")}
    magnitude, squared, _ = add_magnitude(work, rating, points)
    facing = along(pd.RangeIndex(sides // 4 + 1, name="side"), np.linspace(0, np.pi / 2, sides // 4 + 1))
    extent = (parts["p+"] + parts["p-"]) * np.cos(facing).round(12) + (parts["q+"] + parts["q-"]) * np.sin(facing)
    work.require("circuit_polygon", extent <= magnitude)
    keep_to_rating(work, "magnitude", magnitude, work.corrections.line_factor("rating"))
    return parts["p+"] - parts["p-"], parts["q+"] - parts["q-"], squared


def _add_charging(
    work: Workspace, at_end: Expr, end_range: tuple[xr.DataArray, xr.DataArray], drop: Expr
) -> tuple[Expr, Expr]:
    """The Mvar that charging injects at the start and at the end: units × b/2 × w."""
    lines, service = work.data["lines"], work.service["lines"]
    states, charged = service.states, (lines.b_pu != 0) & (service.ever > 0)
    if not charged.any():
        return 0, 0
    limits = states.of_row(end_range[0]), states.of_row(end_range[1])
    in_state = work.scaled_variable(
        "circuit_end_voltage", states.index, limits, states.share, states.share_range, states.of_row(charged)
    )
    rest = slack_while_off(work, "lines", "line_open_end_voltage", *end_range)
    work.require("line_end_voltage", at_end == states.to_row(in_state) + rest, charged)
    half = states.units * states.of_row(lines.b_pu) * work.case.base_mva / 2
    return states.to_row((in_state + drop) * half), states.to_row(in_state * half)
