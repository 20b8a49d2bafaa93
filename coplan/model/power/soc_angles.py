"""What the cone relaxation can keep of the voltage angles: their limits, parallel lines, and the sum round each loop.

Across a line, V·V'·sin θ and V·V'·cos θ are linear in the relaxation's variables. McCormick envelopes tie θ to them.
See Kocuk, Dey and Sun, Operations Research 64 (2016).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse import csgraph

from coplan.case.topology import branch_ends
from coplan.model.algebra import Expr, along, finite, pick
from coplan.model.power.angles import slack_while_off
from coplan.model.scales import most_shift_deg
from coplan.model.workspace import Workspace

Range = tuple[xr.DataArray, xr.DataArray]
_WIDEST_SINE = 0.7
"""Beyond it, an envelope says next to nothing."""
_SLACK = 1e-9


@dataclass(frozen=True)
class Circuits:
    """One circuit of each state, in p.u. The ranges and limits are over rows."""

    p: Expr
    q: Expr
    current_squared: Expr
    mean_voltage_squared: Expr
    near_range: Range
    far_range: Range
    most_flow: xr.DataArray
    most_current_squared: xr.DataArray


def tighten_by_angles(work: Workspace, circuits: Circuits) -> None:
    """Add the valid inequalities that come from angles."""
    lines, states = work.data["lines"], work.service["lines"].states
    r, x = states.of_row(lines.r_pu), states.of_row(lines.x_pu)
    sine = circuits.p * x - circuits.q * r
    cosine = circuits.mean_voltage_squared - circuits.current_squared * ((r**2 + x**2) / 2)
    turned = along(states.rows, most_shift_deg(work.case))
    low, high = lines.angle_min_deg - lines.shift_deg - turned, lines.angle_max_deg - lines.shift_deg + turned
    # A half-plane holds all the angles of a range that is no wider than 180 degrees.
    limited = states.of_row(high - low <= 180)
    for name, limit, sign in (("min", low, -1), ("max", high, 1)):
        angle = states.of_row(np.deg2rad(finite(limit)))
        work.require(f"circuit_angle_{name}", (sine * np.cos(angle) - cosine * np.sin(angle)) * sign <= 0, limited)
    _tie_parallel_lines(work, circuits, sine, cosine, turned == 0)
    _close_loops(work, circuits, sine, cosine, turned == 0)


def _tie_parallel_lines(work: Workspace, circuits: Circuits, sine: Expr, cosine: Expr, plain: xr.DataArray) -> None:
    """Lines between the same two buses, with no phase shifter, share the imaginary part of V·V'*."""
    lines, service, (start, end) = work.data["lines"], work.service["lines"], branch_ends(work.case, "lines")
    used = (plain & (service.ever > 0)).to_numpy()
    pair = pd.MultiIndex.from_arrays([np.minimum(start, end), np.maximum(start, end)]).factorize()[0]
    several = np.bincount(pair, used) > 1
    if not (tied := along(service.rows, used & several[pair])).any():
        return
    pairs, states, shift = pd.RangeIndex(len(several), name="bus_pair"), service.states, np.deg2rad(lines.shift_deg)
    product = states.to_row(sine) * np.cos(shift) + states.to_row(cosine) * np.sin(shift)
    most = np.sqrt(circuits.near_range[1] * circuits.far_range[1]) * lines.tap
    common = pick(
        work.variable("bus_pair_sine", pairs, mask=along(pairs, several)), "bus_pair", along(service.rows, pair)
    )
    slack = slack_while_off(work, "lines", "line_open_sine", -most, most)
    work.require(
        "line_parallel", common * along(service.rows, np.sign(end - start)) == product * lines.tap + slack, tied
    )


def _close_loops(work: Workspace, circuits: Circuits, sine: Expr, cosine: Expr, plain: xr.DataArray) -> None:
    """Angles add up to zero round each loop that is too short for them to add up to a whole turn."""
    lines, service = work.data["lines"], work.service["lines"]
    least, most = (np.sqrt(near * far) for near, far in zip(circuits.near_range, circuits.far_range, strict=True))
    least, impedance = least.clip(min=1e-9), np.hypot(lines.r_pu, lines.x_pu)
    top = circuits.most_flow * impedance
    acute = circuits.most_current_squared * impedance**2 < circuits.near_range[0] + circuits.far_range[0]
    bounded = _everywhere(plain & acute & (top < _WIDEST_SINE * least))
    widest, shift = np.arcsin((top / least).where(bounded, 0)), np.deg2rad(lines.shift_deg)
    span = (widest + abs(shift)).max(set(widest.dims) - {"line"})
    looped, reach = _short_loops(work, bounded.to_numpy() & (service.ever.to_numpy() > 0), span.to_numpy())
    if not looped.any():
        return
    states, of = service.states, service.states.of_row
    turn = work.variable("circuit_turn", states.index, mask=of(looped))
    top, bend = of(top.where(looped, 0)), of(widest - np.sin(widest) + _SLACK)
    small, large, centre = of(1 / most), of(1 / least), of((least + most) / 2)
    # Lines below and above 1/(V·V'), which lies between `small` and `large`.
    below = states.share * (2 / centre) - circuits.mean_voltage_squared / centre**2
    above = states.share * (small + large) - cosine * (small * large)
    for side, sign in (("max", 1), ("min", -1)):
        planes = (
            sine * (sign * large) + (states.share * large - below) * top,
            sine * (sign * small) + (above - states.share * small) * top,
        )
        for number, plane in enumerate(planes):
            work.require(f"circuit_turn_{side}_{number}", turn * sign <= plane + states.share * bend, of(looped))
    angle = work.variable("angle_rad", work.index("buses"))
    across = pick(angle, "bus", work.where("lines", "from_bus")) - pick(angle, "bus", work.where("lines", "to_bus"))
    slack = slack_while_off(work, "lines", "line_open_angle", -reach, reach)
    work.require("line_angle", across == states.to_row(turn) + service.on * shift + slack, looped)


def _everywhere(mask: xr.DataArray) -> xr.DataArray:
    return mask.all(set(mask.dims) - {"line"})


def _short_loops(work: Workspace, usable: np.ndarray, span: np.ndarray) -> tuple[xr.DataArray, xr.DataArray]:
    """A tree that is always in service, with the lines that close a short loop; and how far apart their ends can be."""
    service, (start, end), size = work.service["lines"], branch_ends(work.case, "lines"), len(work.index("buses"))
    firm = pd.DataFrame({"start": np.minimum(start, end), "end": np.maximum(start, end), "span": span + _SLACK})
    firm = firm[usable & (service.always.to_numpy() > 0)].sort_values("span").drop_duplicates(["start", "end"])
    graph = sparse.csr_array((firm.span, (firm.start.astype(np.int32), firm.end.astype(np.int32))), shape=(size, size))
    part = csgraph.connected_components(graph, directed=False)[1]
    roots = np.unique(part, return_index=True)[1]
    depth, parent, _ = csgraph.dijkstra(graph, False, roots, return_predecessors=True, min_only=True)
    in_tree = np.zeros(len(span), dtype=bool)
    in_tree[firm.index[(parent[firm.start] == firm.end) | (parent[firm.end] == firm.start)]] = True
    reach = depth[start] + depth[end]
    closing = usable & ~in_tree & (part[start] == part[end]) & (reach + span < 2 * np.pi)
    return along(service.rows, closing | (in_tree & closing.any())), along(service.rows, reach)
