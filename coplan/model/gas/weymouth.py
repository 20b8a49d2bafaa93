"""Weymouth flow in pipes, in squared pressures.

A pipe's `drive` is its flow over its k, in bar: the drop in squared pressure is drive × |drive|. Pipes
between the same two nodes, a corridor, share one drive and one direction, and so split flow as physics does.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.gases import has_pressures, weymouth_constant
from coplan.errors import InputError
from coplan.model.algebra import Expr, along, collect, pick, tangent, tangent_points
from coplan.model.corrections import padded
from coplan.model.gas.limits import GasLimits
from coplan.model.power.angles import slack_while_off
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace


def add_pressures(work: Workspace, limits: GasLimits) -> Expr:
    """Add `pressure_squared`, in bar²."""
    if not has_pressures(work.case):
        raise InputError(
            "setting gas: weymouth needs the pipes' k_mw_per_bar, or both length_km and diameter_mm; give those, or "
            "set gas to transport"
        )
    squared = work.variable("pressure_squared", work.index("nodes"), limits.low, limits.high)
    work.watch(squared, limits.high.where(work.data["nodes"].p_max_bar.isnull(), np.inf))
    work.outputs["pressure_bar"] = lambda value: np.sqrt(value(squared).clip(min=0))
    return squared


def add_weymouth(work: Workspace, scales: Scales, limits: GasLimits, squared: Expr) -> Expr:
    """Add the pipes, and return their flow in MW."""
    service = work.service["pipes"]
    states, rows = service.states, service.rows
    start, end = work.where("pipes", "from_node"), work.where("pipes", "to_node")
    k = along(rows, weymouth_constant(work.case))
    least_drop = pick(limits.low, "node", start) - pick(limits.high, "node", end)
    most_drop = pick(limits.high, "node", start) - pick(limits.low, "node", end)
    reach = -np.sqrt((-least_drop).clip(min=0)), np.sqrt(most_drop.clip(min=0))
    corridors = _Corridors(work, reach, limits, k)

    # A piece is one state of one pipe, flowing one way.
    pieces, state, sign = corridors.pieces()
    row = pick(states.row, str(states.index.name), state)
    units = pick(states.units, str(states.index.name), state)
    low, high = (pick(bound, "pipe", row) for bound in corridors.drive_range)
    forward, backward = (pick(bound / k, "pipe", row) / units for bound in limits.passable("pipes"))
    top = xr.where(sign > 0, np.minimum(high, forward), np.minimum(-low, backward))
    bottom = xr.where(sign > 0, low, -high).clip(min=0)

    share = work.variable("pipe_piece_share", pieces, 0, 1.0 * (top >= bottom))
    work.require("pipe_piece_share", collect(share, state, states.index) == states.share)
    corridors.choose_directions(share, row, sign)
    drive = work.variable("pipe_drive", pieces, 0, top.clip(min=0))
    drop = work.variable("pipe_drop", pieces, lower=0)
    work.require("pipe_drive_max", drive <= share * top)
    work.require("pipe_drive_min", drive >= share * bottom, bottom > 0)
    points = tangent_points(_spread(work, scales, reach, k, row, sign), top, work.settings.tangents)
    useful = points.shift(tangent=1, fill_value=0) < top
    work.require("pipe_tangents", drop >= tangent(drive, share, points), useful)
    if work.corrections.tangents:
        added = pick(padded(work.corrections.tangents, rows, "added_tangent"), "pipe", row)
        work.require("pipe_added_tangents", drop >= tangent(drive, share, added.fillna(0)), added.notnull())
    if work.corrections.breaks:
        widest = np.maximum(-corridors.drive_range[0], corridors.drive_range[1])
        _break_secants(work, collect(drive, row, rows), collect(drop, row, rows), widest)
    work.require("pipe_secant", drop <= drive * (top + bottom) - share * (top * bottom))

    slack = slack_while_off(work, "pipes", "pipe_closed_drop", least_drop, most_drop)
    across = pick(squared, "node", start) - pick(squared, "node", end)
    work.require("pipe_drop", across == collect(drop * sign, row, rows) + slack, service.most > 0)
    if _has_mixed_directions(work):
        for name, ends, way in (("forward", (start, end), sign > 0), ("backward", (end, start), sign < 0)):
            _keep_ends_in_range(
                work, name, limits, squared, ends, *(collect(v * way, row, rows) for v in (share, drop))
            )
    corridors.share_drive(collect(drive * sign, row, rows), reach)

    flow = work.variable("pipe_mw", rows)
    work.require("pipe_flow", flow == collect(drive * (sign * units), row, rows) * k)
    return flow


def _has_mixed_directions(work: Workspace) -> bool:
    """Whether a pipe may take any mix of its two directions. With linepack, exact physics settles them afterwards."""
    return work.settings.directions == "relaxed" or work.settings.linepack


def _keep_ends_in_range(
    work: Workspace, name: str, limits: GasLimits, squared: Expr, ends: tuple[Any, Any], share: Expr, drop: Expr
) -> None:
    """One direction's drop must fit within the pressure limits by itself, whatever the other's cancels of it.

    Whole-number directions imply this. For shares of both, it makes the convex hull include the pressures.
    """
    inlet, outlet = (pick(squared, "node", at) for at in ends)
    low, high = ([pick(limit, "node", at) for at in ends] for limit in (limits.low, limits.high))
    work.require(f"pipe_{name}_inlet", inlet - low[0] >= drop + share * (low[1] - low[0]))
    work.require(f"pipe_{name}_outlet", -outlet + high[1] >= drop + share * (high[1] - high[0]))


def _break_secants(work: Workspace, drive: Expr, drop: Expr, top: Any) -> None:
    """Hold the drop under the chords between a pipe's breaks. That takes a binary for each, in every snapshot."""
    breaks = padded(work.corrections.breaks, work.index("pipes"), "chord").drop_vars("chord")
    chords = pd.RangeIndex(breaks.sizes["chord"] + 1, name="chord")
    ends = breaks.pad(chord=(0, 1)).fillna(top).clip(max=top).assign_coords(chord=chords)
    starts, broken = ends.shift(chord=1, fill_value=0), breaks.notnull().any("chord")
    width, over = ends - starts, [work.index("pipes"), chords]
    part = work.variable("pipe_chord", over, 0, width, broken)
    later = broken & (width > 0) & (starts > 0)
    entered, before = work.binary("pipe_in_chord", over, later), along(chords, np.maximum(chords - 1, 0))
    work.require("pipe_chord_entered", part <= entered * width, later)
    work.require("pipe_chord_filled", pick(part, "chord", before) >= entered * pick(width, "chord", before), later)
    work.require("pipe_chord_drive", part.sum("chord") == drive, broken)
    work.require("pipe_chord_drop", drop <= (part * (starts + ends)).sum("chord"), broken)


def _spread(
    work: Workspace,
    scales: Scales,
    reach: tuple[xr.DataArray, xr.DataArray],
    k: xr.DataArray,
    row: xr.DataArray,
    sign: xr.DataArray,
) -> xr.DataArray:
    """The drive over which each piece's `tangents` are spread. It depends on no other pipe, plant or well."""
    unlimited = work.data["nodes"].p_max_bar.isnull()
    spreads = []
    for by_pressure, inlet in zip((-reach[0], reach[1]), ("to_node", "from_node"), strict=True):
        spread = by_pressure.where(~pick(unlimited, "node", work.where("pipes", inlet)), scales.typical_gas_mw / k)
        spreads.append(pick(np.fmin(spread, work.data["pipes"].max_flow_mw / k), "pipe", row))
    return xr.where(sign > 0, spreads[1], spreads[0])


class _Corridors:
    """The pipes grouped by their two nodes."""

    def __init__(
        self, work: Workspace, reach: tuple[xr.DataArray, xr.DataArray], limits: GasLimits, k: xr.DataArray
    ) -> None:
        self.work, self.service = work, work.service["pipes"]
        rows = self.service.rows
        start, end = (work.where("pipes", column).to_numpy() for column in ("from_node", "to_node"))
        number = pd.MultiIndex.from_arrays([np.minimum(start, end), np.maximum(start, end)]).factorize()[0]
        first = np.unique(number, return_index=True)[1]
        self.index = rows[first].rename("corridor")
        self.of_row = along(rows, number)
        self.facing = along(rows, np.where(start == start[first][number], 1, -1))

        least, most = limits.unit_range("pipes")
        self.drive_range = (least / k).clip(min=reach[0]), (most / k).clip(max=reach[1])
        along_corridor = self.drive_range[1].where(self.facing > 0, -self.drive_range[0]) > 0
        against_corridor = self.drive_range[1].where(self.facing < 0, -self.drive_range[0]) > 0
        self.may_run = {1: self._open(along_corridor), -1: self._open(against_corridor)}
        self.may_run[1] = self.may_run[1] | ~self.may_run[-1]

    def _open(self, allowed: xr.DataArray) -> xr.DataArray:
        """Corridors in which some pipe allows a direction, and none that is always in service forbids it."""
        number, size = self.of_row.to_numpy(), len(self.index)
        some = np.bincount(number, allowed & (self.service.ever > 0), size) > 0
        forbidden = np.bincount(number, ~allowed & (self.service.always > 0), size) > 0
        return along(self.index, some & ~forbidden)

    def pieces(self) -> tuple[pd.Index, xr.DataArray, xr.DataArray]:
        """The labels of the pieces, the state of each, and its sign as its own pipe counts flow."""
        states = self.service.states
        corridor, facing = states.of_row(self.of_row).to_numpy(), states.of_row(self.facing).to_numpy()
        chosen = {way: np.flatnonzero(may.to_numpy()[corridor]) for way, may in self.may_run.items()}
        state = np.concatenate(list(chosen.values()))
        sign = np.concatenate([way * facing[members] for way, members in chosen.items()])
        labels = [f"{name} {'+' if way > 0 else '-'}" for name, way in zip(states.index[state], sign, strict=True)]
        index = pd.Index(labels, name="pipe_piece", dtype=object)
        return index, along(index, state), along(index, sign)

    def choose_directions(self, share: Expr, row: xr.DataArray, sign: xr.DataArray) -> None:
        """Add `corridor_forward`: 1 if gas flows as the corridor's first pipe is listed."""
        two_way = self.may_run[1] & self.may_run[-1]
        if two_way.any():
            work, name = self.work, "corridor_forward"
            chosen = (
                work.variable(name, self.index, 0, 1, two_way)
                if _has_mixed_directions(work)
                else work.choice(name, self.index, two_way)
            )
            forward = pick(chosen, "corridor", self.of_row)
            way, rows = sign * pick(self.facing, "pipe", row), self.service.rows
            needed = pick(two_way, "corridor", self.of_row) & (self.service.most > 0)
            self.work.require("pipe_forward", collect(share * (way > 0), row, rows) <= forward, needed)
            self.work.require("pipe_backward", collect(share * (way < 0), row, rows) <= 1 - forward, needed)

    def share_drive(self, drive: Expr, reach: tuple[xr.DataArray, xr.DataArray]) -> None:
        """Give all pipes in service in a corridor the same drive."""
        in_use = self.service.ever > 0
        several = along(self.index, np.bincount(self.of_row, in_use, len(self.index)) > 1)
        if several.any():
            common = self.work.variable("corridor_drive", self.index, mask=several)
            slack = slack_while_off(self.work, "pipes", "pipe_closed_drive", *reach)
            shared_drive = pick(common, "corridor", self.of_row) * self.facing
            needed = pick(several, "corridor", self.of_row) & (self.service.most > 0)
            self.work.require("pipe_parallel", shared_drive == drive + slack, needed)
