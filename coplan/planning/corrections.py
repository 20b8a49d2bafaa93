"""Correct the linear model at the operating point that exact physics found, as in successive linear programming.

Lines get factors on their losses, angles and ratings. Pipes get further tangents, and breakpoints in their secants.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled, shifter_lines
from coplan.case.gases import weymouth_constant
from coplan.case.profiles import profile_range
from coplan.case.years import Builds, by_year, units_in_service
from coplan.model.algebra import along, pick, positions
from coplan.model.corrections import Corrections, Points
from coplan.planning.commitment import commitment_of
from coplan.results.outcomes import UNSERVED_MW

_LOADED = 0.5
"""Below this share of its rating, a line's operating point says little about its limit."""
_RATING_MARGIN = 0.002
_LOSS_MARGIN = 0.02
"""Tangents understate a square, by about this much between two of them near a line's rating."""
_VOLTAGE_MARGIN_PU, _AT_A_LIMIT_PU = 0.003, 1e-5
_MOST_MARGIN = 0.3
_FICTITIOUS_PU = 0.01
_VISIBLE_ERROR = 1e-5
"""In the drop of squared pressure along a pipe, over the squared pressure at its inlet."""
_NEW_POINTS_EACH = 3
MOST_NEW_BINARIES = 400


def correct(
    old: Corrections, case: Case, builds: Builds, linear: xr.Dataset, exact: xr.Dataset, sides: int, allow_breaks: bool
) -> Corrections:
    """`old`, updated from the exact operation of a plan."""

    def lines_of_year(planned: Case, year: dict) -> xr.Dataset:
        known = old if old.lines is None else replace(old, lines=old.lines.sel(year, drop=True))
        factors = _line_factors(known, planned, exact.sel(year, drop=True), sides)
        if "line_units" in exact:
            # Which lines are in service may change with the next solve.
            return _for_any_flows(factors)
        return factors.assign(pinned=_overstated(known, planned, linear.sel(year, drop=True)))

    if "line_mva" in exact and exact.solved.any():
        old = replace(old, lines=by_year(case, builds, lines_of_year))
        if commitment_of(linear) and _sheds_to_hold_a_voltage(case, linear, exact):
            # The next commitment would again be just enough for the model, if in other levels.
            old = replace(old, voltage_margin_pu=old.voltage_margin_pu + _VOLTAGE_MARGIN_PU)
    return correct_pipes(old, case, builds, linear, allow_breaks)


def _sheds_to_hold_a_voltage(case: Case, linear: xr.Dataset, exact: xr.Dataset) -> bool:
    """Whether exact physics sheds load that the linear model served, at a bus that is at its lowest voltage."""
    if "load_unserved_mw" not in exact:
        return False
    at_limit = exact.voltage_pu < labelled(case, "buses").v_min_pu + _AT_A_LIMIT_PU
    at = positions(case.buses.index, labelled(case, "loads").bus)
    return bool(((exact.load_unserved_mw - linear.load_unserved_mw > UNSERVED_MW) & pick(at_limit, "bus", at)).any())


def outage_line_factors(case: Case, exact: xr.Dataset, sides: int, repairs: int) -> xr.Dataset:
    """Corrections of the lines, from their `exact` operation after some outages. `case` is that after them.

    Load is shed there, so the flows are not quite those that a secure plan has. Margins make up for that, and double
    with each of the `repairs`.
    """
    factors = _for_any_flows(_line_factors(Corrections(), case, exact, sides))
    loss, rating = (min(margin * (2**repairs - 1), _MOST_MARGIN) for margin in (_LOSS_MARGIN, 2 * _RATING_MARGIN))
    return factors.assign(loss=factors.loss * (1 + loss), rating=factors.rating * (1 - rating))


def _for_any_flows(factors: xr.Dataset) -> xr.Dataset:
    """Without the terms that hold near one operating point alone."""
    return factors.assign(turn=factors.turn * 0, heating=factors.heating * 0, pinned=factors.turn > np.inf)


def _overstated(old: Corrections, case: Case, linear: xr.Dataset) -> xr.DataArray:
    """The lines whose current the linear model overstates, now or in an earlier round."""
    lines = labelled(case, "lines")
    circuits = lines.existing.where(lines.existing > 0) * case.base_mva
    explained = ((linear.line_mw / circuits) ** 2 + (linear.line_mvar / circuits) ** 2) * old.line_factor("loss")
    fictitious = linear.line_absorbed_mvar / (circuits * lines.x_pu) > explained * 1.2 + _FICTITIOUS_PU
    return (fictitious.any("scenario") | (old.lines is not None and old.lines.pinned)).transpose("level", "line")


def _line_factors(old: Corrections, case: Case, exact: xr.Dataset, sides: int) -> xr.Dataset:
    """Factors with which the linear lines reproduce the exact operating points. `case` is as planned."""
    lines = labelled(case, "lines")
    units = exact.line_units.round(6) if "line_units" in exact else lines.existing
    start, end = (positions(case.buses.index, lines[column]) for column in ("from_bus", "to_bus"))
    near, far = pick(exact.voltage_pu, "bus", start) / lines.tap, pick(exact.voltage_pu, "bus", end)
    turn = np.pi / 180 * (pick(exact.angle_deg, "bus", start) - pick(exact.angle_deg, "bus", end) - lines.shift_deg)
    if "shifter_deg" in exact:
        turn = turn - np.deg2rad(exact.shifter_deg.dot(xr.DataArray(shifter_lines(case), dims=["shifter", "line"])))
    middle_squared = (near**2 + far**2 + 2 * near * far * np.cos(turn)) / 4
    # One point stands for all of a level's scenarios. Those with the highest prices are where errors cost most.
    weight = (exact.probability * (abs(exact.price_per_mwh).mean("bus") + 1e-3)).fillna(0)
    circuits = units.where(units > 0) * case.base_mva

    def mean(values: xr.DataArray, otherwise: float) -> xr.DataArray:
        return values.where(units > 0).weighted(weight).mean("scenario").fillna(otherwise)

    lowest = lines.rating_mva * profile_range(case, "lines", "rating_mva")[0].min(axis=0)
    loading = (exact.line_mva / (lowest.where(lowest > 0) * circuits / case.base_mva)).fillna(0)
    heaviest = (loading > _LOADED) & (loading * weight == (loading * weight).max("scenario"))
    facing = xr.DataArray(np.linspace(0, np.pi / 2, sides // 4 + 1), dims="side")
    polygon = (abs(exact.line_mw) * np.cos(facing) + abs(exact.line_mvar) * np.sin(facing)).max("side")
    rating = (polygon / exact.line_mva).where(heaviest).min("scenario") * (1 - _RATING_MARGIN)
    factors = {
        "loss": mean(1 / middle_squared, 1).clip(0.5, 2) * (1 + _LOSS_MARGIN),
        "angle": mean(1 / (near * far * turn.copy(data=np.sinc(turn.to_numpy() / np.pi))), 1).clip(0.5, 2),
        "rating": rating.fillna(old.line_factor("rating")).clip(0.5, 1.1),
        "p": mean(exact.line_mw / circuits, 0),
        "q": mean(exact.line_mvar / circuits, 0),
        "turn": mean(turn, 0),
        "heating": mean(exact.line_absorbed_mvar / (lines.x_pu * case.base_mva), 0),
    }
    for name, at, voltage, sign in (("from", start, near, -1), ("to", end, far, 1)):
        mw = exact.line_mw * sign - exact.line_loss_mw / 2
        mvar = exact.line_mvar * sign - exact.line_absorbed_mvar / 2 + voltage**2 * lines.b_pu * circuits / 2
        factors[f"{name}_facing"] = xr.apply_ufunc(np.arctan2, mvar, mw).where(heaviest).max("scenario")
        factors[f"{name}_squared"] = mean(pick(exact.voltage_pu**2, "bus", at), 1)
    return xr.Dataset(factors).transpose("level", "line")


def correct_pipes(old: Corrections, case: Case, builds: Builds, linear: xr.Dataset, allow_breaks: bool) -> Corrections:
    """Tangents where a pipe lost too little pressure, and if allowed, breaks where one throttled."""
    if "pipe_mw" not in linear or old.linepack is not None:
        return old
    drive, drop = _drive_and_drop(case, linear, units_in_service(case, "pipes", builds["pipes"]))
    affordable = MOST_NEW_BINARIES // linear.operating_cost_per_h.size if allow_breaks else 0
    breaks = _with_points(old.breaks, drive, drop.excess, 1, affordable)
    return replace(_with_tangents(old, case, drive, -drop.excess), breaks=breaks)


def with_tangents_at(old: Corrections, case: Case, exact: xr.Dataset) -> Corrections:
    """Tangents at the largest flows of an `exact` operation. `case` is as planned."""
    if "pipe_mw" not in exact or old.linepack is not None:
        return old
    drive, drop = _drive_and_drop(case, exact, labelled(case, "pipes").existing)
    return _with_tangents(old, case, drive, drop.whole)


def _drive_and_drop(case: Case, state: xr.Dataset, units: xr.DataArray) -> tuple[xr.DataArray, xr.Dataset]:
    """Flow over k; and over the inlet's squared pressure, the `whole` drop and its `excess` over Weymouth's."""
    pipes, units = labelled(case, "pipes"), state.pipe_units.round(6) if "pipe_units" in state else units
    drive = abs(state.pipe_mw) / (along(pipes.indexes["pipe"], weymouth_constant(case)) * units.where(units > 0))
    start, end = (
        pick(state.pressure_bar**2, "node", positions(case.nodes.index, pipes[c])) for c in ("from_node", "to_node")
    )
    inlet, drop = np.maximum(start, end).clip(min=1.0), abs(start - end)
    return drive, xr.Dataset({"whole": drop / inlet, "excess": (drop - drive**2) / inlet})


def _with_tangents(old: Corrections, case: Case, drive: xr.DataArray, error: xr.DataArray) -> Corrections:
    tangents = _with_points(old.tangents, drive, error, _NEW_POINTS_EACH, len(case.pipes))
    # Parallel pipes share their tangents, or the plan would turn to the one whose model is looser.
    corridor = case.pipes[["from_node", "to_node"]].apply(frozenset, axis=1)
    for names in case.pipes.index.to_series().groupby(corridor, sort=False).agg(list):
        if shared := tuple(sorted({point for name in names for point in tangents.get(name, ())})):
            tangents |= dict.fromkeys(names, shared)
    return replace(old, tangents=tangents)


def _with_points(known: Points, drive: xr.DataArray, error: xr.DataArray, each: int, pipes: int) -> Points:
    """`known`, plus up to `each` drives (flow over k) of largest error, on at most `pipes` pipes."""
    table = xr.Dataset({"drive": drive, "error": error}).to_dataframe().reset_index()
    table = table[(table.error > _VISIBLE_ERROR) & (table.drive > 0)].sort_values("error", ascending=False)
    # Of the snapshots that err between the same two tangents, one is enough.
    table = table.assign(near=np.round(np.log(table.drive) * 25)).drop_duplicates(["pipe", "near"])
    worst = table[table["pipe"].isin(table["pipe"].unique()[:pipes])].groupby("pipe").head(each)
    return {**known, **{name: (*known.get(name, ()), *rows.drive) for name, rows in worst.groupby("pipe")}}
