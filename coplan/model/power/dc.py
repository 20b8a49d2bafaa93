"""DC power flow, with losses or without, its exact sine form, and the transport model that drops its angles."""

import numpy as np
import xarray as xr

from coplan.case.derived import energised_buses, has_variable_rating, loss_conductance
from coplan.model.algebra import Expr, along, envelope, pick, tangent_points
from coplan.model.power.angles import add_angles
from coplan.model.power.ratings import keep_to_rating
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace


def add_dc(work: Workspace, scales: Scales) -> None:
    """Flow is the angle across a line over its reactance times its tap, as in MATPOWER."""
    lines, states, base = work.data["lines"], work.service["lines"].states, work.case.base_mva
    settings, rating, reactance = work.settings, circuit_limit_pu(work, scales), lines.x_pu * lines.tap
    flow = _add_circuit_flow(work, scales)
    turn, most_turn = flow * states.of_row(reactance), rating * abs(reactance)
    if settings.form != "milp":
        most_turn = np.arcsin(most_turn.clip(max=1))
        turn = _add_sine(work, turn, states.of_row(most_turn))
    add_angles(work, states.to_row(turn), most_turn)
    carry(work, states.to_row(flow * states.units) * base)
    if not (settings.has_losses or settings.loss_price):
        return

    # Angles are held as the flows that they would drive, which keeps the rows well scaled.
    top, drive = most_turn / abs(reactance), turn / states.of_row(reactance)
    squared = _add_square(work, drive, top, circuit_tangents(work, scales, top))
    loss = squared * states.of_row(along(states.rows, loss_conductance(work.case.lines)) * reactance**2)
    lost_mw = work.outputs["line_loss_mw"] = states.to_row(loss * states.units) * base
    if settings.has_losses:
        for end, sign in (("from", 1), ("to", -1)):
            work.inject("power", lost_mw * -0.5, work.where("lines", f"{end}_bus"))
            sent = flow * sign + loss * 0.5 <= states.share * states.of_row(rating)
            work.require(f"circuit_{end}_rating", sent, states.of_row(lines.rating_mva.notnull()))
            keep_to_rating(work, f"{end}_end", flow * sign + loss * 0.5)


def _add_circuit_flow(work: Workspace, scales: Scales) -> Expr:
    """The flow of one circuit in each state, in p.u."""
    states = work.service["lines"].states
    limited = states.of_row(work.data["lines"].rating_mva.notnull()) | (states.share_range[0] == 0)
    limit = states.of_row(circuit_limit_pu(work, scales)).where(limited, np.inf)
    flow = work.scaled_variable("circuit_pu", states.index, (-limit, limit), states.share, states.share_range)
    for name, sign in (("forward", 1), ("backward", -1)):
        work.watch(flow * sign, states.of_row(circuit_stand_in_pu(work, scales)))
        keep_to_rating(work, name, flow * sign)
    return flow


def _add_sine(work: Workspace, sine: Expr, most_turn: xr.DataArray) -> Expr:
    """Add the angle across each circuit, of which `sine` is the sine."""
    states = work.service["lines"].states
    turn = work.scaled_variable("circuit_turn", states.index, (-most_turn, most_turn), states.share, states.share_range)
    work.require("circuit_sine", work.curve("sin", "circuit_turn", states.index, -1, 1) == sine)
    return turn


def _add_square(work: Workspace, drive: Expr, top: xr.DataArray, points: xr.DataArray) -> Expr:
    """The square of each circuit's `drive`: exact in the nonlinear forms, and else bounded from below."""
    states = work.service["lines"].states
    magnitude, squared, segments = add_magnitude(work, top, points)
    for name, sign in (("forward", 1), ("backward", -1)):
        work.require(f"circuit_{name}", magnitude >= drive * sign)
    if work.settings.form != "milp":
        most = states.of_row(top)
        work.require("circuit_drive", work.variable("circuit_drive", states.index, -most, most) == drive)
        exact = work.curve("square", "circuit_drive", states.index, 0, most**2)
        work.require("circuit_square", exact >= squared)
        return exact
    width, slope = envelope(points, top)
    size, conductance = states.to_row(drive), along(states.rows, loss_conductance(work.case.lines))
    _fill_in_order(work, states.to_row(segments), size, width, top)
    worth = conductance * (work.data["lines"].x_pu * work.data["lines"].tap) ** 2 * work.case.base_mva

    def fictitious_mw(value: Expr) -> xr.DataArray:
        filled = (abs(value(size)) - (width.cumsum("tangent") - width)).clip(0, width)
        units = value(work.service["lines"].count)
        return (value(states.to_row(squared)) - (filled * slope).sum("tangent")) * worth * units

    work.outputs["line_invented_loss_mw"] = fictitious_mw
    return squared


def _fill_in_order(work: Workspace, segments: Expr, drive: Expr, width: xr.DataArray, top: xr.DataArray) -> None:
    """On lines that showed fictitious losses, binaries tie the segments to the flow."""
    levels, rows, steps = work.index("levels"), work.index("lines"), width.indexes["tangent"]
    caught = work.corrections.tied("lines", levels, rows)
    if not caught.any():
        return
    backward, magnitude = work.binary("line_backward", [rows], caught), segments.sum("tangent")
    work.require("line_forward_size", magnitude <= drive + backward * (2 * top), caught)
    work.require("line_backward_size", magnitude <= (1 - backward) * (2 * top) - drive, caught)
    later, before = caught & along(steps, steps > 0) & (width > 0), along(steps, np.maximum(steps - 1, 0))
    entered = work.binary("line_in_segment", [rows, steps], later)
    work.require("line_segment_entered", segments <= entered * width, later)
    filled = pick(segments, "tangent", before) >= entered * pick(width, "tangent", before)
    work.require("line_segment_filled", filled, later)


def add_magnitude(work: Workspace, top: xr.DataArray, points: xr.DataArray) -> tuple[Expr, Expr, Expr]:
    """A size up to `top` for each state's circuit, a lower estimate of its square, and the segments of both.

    `top` and the tangents' `points` are over rows. The tangents enter as bounded segments: those cost the simplex
    method far less than a row each.
    """
    states = work.service["lines"].states
    width, slope = map(states.of_row, envelope(points, top))
    over = [states.index, width.indexes["tangent"]]
    segments = work.scaled_variable("circuit_segment", over, (0.0, width), states.share, states.share_range, width > 0)
    magnitude = work.variable("circuit_magnitude", states.index)
    work.require("circuit_magnitude", magnitude == segments.sum("tangent"))
    return magnitude, (segments * slope).sum("tangent"), segments


def add_transport(work: Workspace, scales: Scales) -> None:
    """Flow is free within the ratings."""
    rating, service = work.data["lines"].rating_mva, work.service["lines"]
    if has_variable_rating(work.case).any():
        carry(work, service.states.to_row(_add_circuit_flow(work, scales) * service.states.units) * work.case.base_mva)
        return
    _connect(work, work.output("lines", "line_mw", -rating, rating, scales.most_power_mw))


def add_constant_shunts(work: Workspace) -> None:
    """Without voltages, a shunt draws what it would at 1 p.u."""
    work.inject("power", -work.data["buses"].shunt_mw * energised(work))


def energised(work: Workspace) -> xr.DataArray:
    """Buses that a source of power can reach."""
    return along(work.index("buses"), energised_buses(work.case))


def circuit_limit_pu(work: Workspace, scales: Scales) -> xr.DataArray:
    """A finite bound on the flow of one circuit: its rating, or else all the power in the case."""
    return work.data["lines"].rating_mva.fillna(scales.most_power_mw) / work.case.base_mva


def circuit_stand_in_pu(work: Workspace, scales: Scales) -> xr.DataArray:
    """The flow of one circuit up to which its stand-in limit and its tangents hold; infinite if its rating is less."""
    rating = work.data["lines"].rating_mva
    return (
        rating.copy(data=np.where(rating.data < scales.most_power_mw, np.inf, scales.most_power_mw))
        / work.case.base_mva
    )


def circuit_tangents(work: Workspace, scales: Scales, top: xr.DataArray) -> xr.DataArray:
    """The flows in p.u. at which a circuit's losses get tangents. They are the same after an outage."""
    base = work.case.base_mva
    spread = np.fmin(work.intact.data["lines"].rating_mva, scales.typical_power_mw) / base
    return tangent_points(spread, top.clip(max=scales.most_power_mw / base), work.settings.tangents)


def carry(work: Workspace, flow_mw: Expr) -> Expr:
    """Add `line_mw`, equal to `flow_mw`, to the balances at both ends."""
    flow = work.variable("line_mw", work.index("lines"))
    work.require("line_flow", flow == flow_mw)
    work.outputs["line_mw"] = flow
    _connect(work, flow)
    return flow


def _connect(work: Workspace, flow: Expr) -> None:
    work.inject("power", -flow, work.where("lines", "from_bus"))
    work.inject("power", flow, work.where("lines", "to_bus"))
