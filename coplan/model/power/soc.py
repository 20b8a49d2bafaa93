"""The second-order cone relaxation of AC flow, as an LP: every row holds at every exact operating point.

With the flow (p, q) and the squared voltage w at the middle of a series impedance, the squared current is
(p² + q²)/w. The relaxation asks only that it be no less, and tangents stand for that cone and for the ratings' circles.
See Jabr, IEEE Transactions on Power Systems 21 (2006), and Farivar and Low, the same, 28 (2013).
"""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.model.algebra import Expr, along, finite, pick, tangent, tangent_points
from coplan.model.power.angles import slack_while_off
from coplan.model.power.dc import carry
from coplan.model.power.ratings import keep_to_rating
from coplan.model.power.soc_angles import Circuits, tighten_by_angles
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace

_SIDES, _TANGENTS = 32, 6
"""Of the polygon and the tangents that every line has. `Corrections.cones` adds others where they matter."""


def add_soc(work: Workspace, scales: Scales, squared: Expr) -> None:
    """Add the lines. Each state has its own copy of one circuit's flows and voltages, scaled by its share."""
    lines, states, base = work.data["lines"], work.service["lines"].states, work.case.base_mva
    r, x, half_b = (states.of_row(value) for value in (lines.r_pu, lines.x_pu, lines.b_pu / 2))
    (near, near_range), (far, far_range) = (_add_end_voltage(work, squared, end) for end in ("from", "to"))
    most_flow, most_current = _most_flow_pu(work, near_range, far_range)

    parts = {name: work.variable(f"circuit_{name}", states.index, lower=0) for name in ("p+", "p-", "q+", "q-")}
    p, q = parts["p+"] - parts["p-"], parts["q+"] - parts["q-"]
    work.require("circuit_voltage_drop", near - far == (p * r + q * x) * 2)
    # A circuit that may be out needs a limit of a moderate size, to carry nothing while it is.
    stand_in = xr.where(states.share_range[0] == 0, scales.most_power_mw / base, np.inf)
    scale = states.share, states.share_range
    top = np.minimum(states.of_row(most_flow), stand_in)
    magnitude = work.scaled_variable("circuit_magnitude", states.index, (0.0, top), *scale)
    top = np.minimum(states.of_row(most_current), 4 * stand_in**2)
    current = work.scaled_variable("circuit_current_squared", states.index, (0.0, top), *scale)
    work.watch(magnitude, stand_in.where(stand_in < states.of_row(most_flow), np.inf))
    work.watch(current, top.where(top < states.of_row(most_current), np.inf))

    facing = along(pd.RangeIndex(_SIDES // 4 + 1, name="side"), np.linspace(0, np.pi / 2, _SIDES // 4 + 1))
    extent = (parts["p+"] + parts["p-"]) * np.cos(facing).round(12) + (parts["q+"] + parts["q-"]) * np.sin(facing)
    work.require("circuit_polygon", extent <= magnitude)
    middle = (near + far) / 2 - current * ((r**2 + x**2) / 4)
    spread = most_flow.clip(max=scales.typical_power_mw / base)
    points = states.of_row(tangent_points(spread, spread, _TANGENTS))
    work.require("circuit_cone", current >= tangent(magnitude, middle, points))

    sent = {
        "from": (p + current * (r / 2), q + current * (x / 2) - near * half_b),
        "to": (-p + current * (r / 2), -q + current * (x / 2) - far * half_b),
    }
    keep_to_rating(
        work,
        "magnitude",
        magnitude - states.share * states.of_row(abs(lines.b_pu) * (near_range[1] + far_range[1]) / 4),
    )
    circuits = states.units * base
    carry(work, states.to_row(p * circuits))
    for end, (_, mvar) in sent.items():
        at = work.where("lines", f"{end}_bus")
        work.inject("power", states.to_row(current * (r * circuits / -2)), at)
        work.inject("reactive", states.to_row(mvar * -circuits), at)
    if (cones := work.corrections.cones) is not None:
        _add_fitted_tangents(work, cones.sel(level=work.index("levels")), (p, q, current, middle), sent)
    tighten_by_angles(work, Circuits(p, q, current, (near + far) / 2, near_range, far_range, most_flow, most_current))
    work.outputs["line_mvar"] = states.to_row(q * circuits)
    work.outputs["line_absorbed_mvar"] = states.to_row(current * (x * circuits))
    work.outputs["line_loss_mw"] = states.to_row(current * (r * circuits))


def _add_end_voltage(work: Workspace, squared: Expr, end: str) -> tuple[Expr, tuple[xr.DataArray, xr.DataArray]]:
    """The squared voltage at one end of each state's series impedance, and its range for each row."""
    buses, service, at = work.data["buses"], work.service["lines"], work.where("lines", f"{end}_bus")
    states, tap = service.states, work.data["lines"].tap ** 2 if end == "from" else 1.0
    low, high = (pick(limit**2, "bus", at) / tap for limit in (buses.v_min_pu, buses.v_max_pu))
    limits = states.of_row(low), states.of_row(high)
    in_state = work.scaled_variable(f"circuit_{end}_voltage", states.index, limits, states.share, states.share_range)
    rest = slack_while_off(work, "lines", f"line_open_{end}_voltage", low, high)
    work.require(
        f"line_{end}_voltage", pick(squared, "bus", at) / tap == states.to_row(in_state) + rest, service.ever > 0
    )
    return in_state, (low, high)


def _most_flow_pu(work: Workspace, *ranges: tuple[xr.DataArray, xr.DataArray]) -> tuple[xr.DataArray, xr.DataArray]:
    """True limits on one circuit's apparent power at mid-line and its squared current, from its rating and voltages."""
    lines = work.data["lines"]
    rating, half_b = lines.rating_mva.fillna(np.inf) / work.case.base_mva, abs(lines.b_pu) / 2
    (near_low, near_high), (far_low, far_high) = ((np.sqrt(low), np.sqrt(high)) for low, high in ranges)
    current = (near_high + far_high) / np.hypot(lines.r_pu, lines.x_pu)
    for low, high in ((near_low, near_high), (far_low, far_high)):
        current = np.minimum(current, rating / low.clip(min=1e-9) + half_b * high)
    flow = np.minimum(current * (near_high + far_high) / 2, rating + half_b * (near_high**2 + far_high**2) / 2)
    return flow, current**2


def _add_fitted_tangents(
    work: Workspace, cones: xr.Dataset, circuit: tuple[Expr, ...], sent: dict[str, tuple[Expr, Expr]]
) -> None:
    states, (p, q, current, middle) = work.service["lines"].states, circuit
    at_p, at_q = states.of_row(cones.p), states.of_row(cones.q)
    touching = tangent(p, middle, finite(at_p)) + tangent(q, middle, finite(at_q))
    work.require("circuit_fitted_cone", current >= touching, at_p.notnull())
    rating = states.of_row(finite(work.data["lines"].rating_mva)) / work.case.base_mva
    rated = states.of_row(work.data["lines"].rating_mva.notnull())
    for end, (mw, mvar) in sent.items():
        facing = states.of_row(cones[f"{end}_facing"])
        extent = mw * finite(np.cos(facing)) + mvar * finite(np.sin(facing))
        work.require(f"circuit_{end}_rating", extent <= states.share * rating, facing.notnull() & rated)
        keep_to_rating(work, f"{end}_end", extent, mask=facing.notnull())
