"""Linear AC flow, in squared voltages w and the flow (p, q) at the middle of each series impedance."""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.model.algebra import Expr, along, envelope, pick, tangent, tangent_points
from coplan.model.angles import add_angles, slack_while_off
from coplan.model.power_dc import carry, circuit_limit_pu, energised
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace


def add_voltages(work: Workspace) -> Expr:
    """Add `voltage_squared`, in p.u., and the shunts that depend on it."""
    buses, live = work.data["buses"], energised(work)
    squared = work.variable("voltage_squared", work.index("buses"), buses.v_min_pu**2, buses.v_max_pu**2)
    work.inject("power", squared * (-buses.shunt_mw * live))
    work.inject("reactive", squared * (buses.shunt_mvar * live))
    work.outputs["voltage_pu"] = lambda value: np.sqrt(value(squared).clip(min=0))
    return squared


def add_linear_ac(work: Workspace, scales: Scales, squared: Expr) -> None:
    """Add the lines: voltage drop, angle, losses, charging and rating."""
    lines, service, base = work.data["lines"], work.service["lines"], work.case.base_mva
    states, rating = service.states, circuit_limit_pu(work, scales)
    start, end = work.where("lines", "from_bus"), work.where("lines", "to_bus")
    spread = np.minimum(rating, scales.typical_power_mw / base)
    loss, angle, rerating = map(work.corrections.line_factor, ("loss", "angle", "rating"))
    rating = rating * rerating
    p, q, current_squared = _add_circuit_flows(work, states.of_row(rating), states.of_row(spread))
    r, x = states.of_row(lines.r_pu), states.of_row(lines.x_pu)

    # The corners of the polygon lie outside the rating's circle.
    most_drop = rating * np.hypot(lines.r_pu, lines.x_pu) / np.cos(np.pi / work.settings.sides)
    most_drop = most_drop * angle
    add_angles(work, states.to_row(p * x - q * r) * angle, most_drop.max(set(most_drop.dims) - {"line"}))

    low, high = work.data["buses"].v_min_pu ** 2, work.data["buses"].v_max_pu ** 2
    end_range = pick(low, "bus", end), pick(high, "bus", end)
    least = pick(low, "bus", start) / lines.tap**2 - end_range[1]
    most = pick(high, "bus", start) / lines.tap**2 - end_range[0]
    drop, at_end = (p * r + q * x) * 2, pick(squared, "bus", end)
    slack = slack_while_off(work, "lines", "line_open_voltage", least, most)
    across = pick(squared, "bus", start) / lines.tap**2 - at_end
    work.require("line_voltage_drop", across == states.to_row(drop) + slack, service.most > 0)

    carry(work, states.to_row(p * states.units) * base)
    mvar = states.to_row(q * states.units) * base
    if (known := work.corrections.lines) is not None and known.pinned.any():
        # Where overstating the current pays, it is tied to its tangent at the exact operating point.
        at_p, at_q, pinned = (states.of_row(known[name]) for name in ("p", "q", "pinned"))
        tied = tangent(p, states.share, at_p) + tangent(q, states.share, at_q)
        current_squared = current_squared * (1.0 * ~pinned) + tied * (1.0 * pinned)
    heating = work.variable("line_current_squared", service.rows)
    work.require("line_current_squared", heating == states.to_row(current_squared * states.units) * loss)
    half_loss, half_absorbed = heating * (lines.r_pu * base / 2), heating * (lines.x_pu * base / 2)
    charging = _add_charging(work, at_end, end_range, drop)
    for at, sign, charge in zip((start, end), (-1, 1), charging, strict=True):
        work.inject("power", -half_loss, at)
        work.inject("reactive", mvar * sign - half_absorbed + charge, at)
    work.outputs["line_mvar"] = mvar
    work.outputs["line_absorbed_mvar"] = half_absorbed * 2
    work.outputs["line_loss_mw"] = half_loss * 2


def _add_circuit_flows(work: Workspace, rating: xr.DataArray, spread: xr.DataArray) -> tuple[Expr, Expr, Expr]:
    """One circuit's p and q in each state, and a lower estimate of p² + q².

    A polygon turns (p, q) into a magnitude, so one set of tangents serves both signs of both. They
    enter as bounded segments, which cost the simplex method far less than a row each.
    """
    states, sides = work.service["lines"].states, work.settings.sides
    parts = {name: work.variable(f"circuit_{name}", states.index, lower=0) for name in ("p+", "p-", "q+", "q-")}
    width, slope = envelope(tangent_points(spread, work.settings.tangents), rating)
    over = [states.index, width.indexes["tangent"]]
    segments = work.scaled_variable("circuit_segment", over, (0.0, width), states.share, states.share_range)
    magnitude = work.variable("circuit_magnitude", states.index)
    work.require("circuit_magnitude", magnitude == segments.sum("tangent"))

    facing = along(pd.RangeIndex(sides // 4 + 1, name="side"), np.linspace(0, np.pi / 2, sides // 4 + 1))
    extent = (parts["p+"] + parts["p-"]) * np.cos(facing).round(12) + (parts["q+"] + parts["q-"]) * np.sin(facing)
    work.require("circuit_polygon", extent <= magnitude)
    return parts["p+"] - parts["p-"], parts["q+"] - parts["q-"], (segments * slope).sum("tangent")


def _add_charging(
    work: Workspace, at_end: Expr, end_range: tuple[xr.DataArray, xr.DataArray], drop: Expr
) -> tuple[Expr, Expr]:
    """The Mvar that charging injects at the start and at the end: units × b/2 × w."""
    lines, service = work.data["lines"], work.service["lines"]
    states, charged = service.states, (lines.b_pu != 0) & (service.most > 0)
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
