"""Ramps in the exact problem. Units start and stop as they do in the linear model."""

import casadi
import xarray as xr

from coplan.case.derived import labelled
from coplan.case.flows import ramps_of
from coplan.case.periods import has_ramps, periods_of
from coplan.case.schema import PLANTS, TABLES
from coplan.physics.program import Program, Sym


def add_commitment(program: Program, table: str, output: Sym) -> None:
    """Add the cost of starts and stops, and keep `output` within its ramps."""
    case, dim = program.case, TABLES[table].dim
    if f"{dim}_on" in program.linear:
        cost = sum(
            program.planned(f"{dim}_{kind}s", 0) * program.varied(table, f"{kind}_cost") for kind in ("start", "stop")
        )
        program.rates["operating"] += casadi.sum1(
            program.numbers(cost / program.flat(labelled(case, "levels").step_hours))
        )
        program.outputs[f"{dim}_on"] = dim, casadi.SX(program.numbers(program.planned(f"{dim}_on", 0)))
    if has_ramps(getattr(case, table)).any():
        _add_ramps(program, table, output)


def _add_ramps(program: Program, table: str, output: Sym) -> None:
    windows, periods, rows, dim = (
        program.windows,
        periods_of(program.case),
        labelled(program.case, table),
        TABLES[table].dim,
    )
    linear, limits = windows.operation, ramps_of(program.case, program.scenarios, table, periods.previous)
    planned, opening = linear[PLANTS[table].flow], windows.by_level(periods.is_first) & rows.initial_hours.notnull()
    running = linear.get(f"{dim}_on", rows.existing)
    starts = linear.get(f"{dim}_starts", 0) + running * (opening & (rows.initial_hours < 0) & (rows.committable == 0))
    stops, before = (
        linear.get(f"{dim}_stops", 0),
        xr.where(opening, rows.initial_mw.fillna(0), windows.shifted(planned, periods.previous)),
    )
    free = (opening & (rows.initial_hours > 0) & rows.initial_mw.isnull()) | (rows.existing == 0)
    rise = (running - starts) * limits.up + starts * limits.start_max - stops * limits.stop_min
    fall = (running - starts) * limits.down + stops * limits.stop_max - starts * limits.start_min
    change = planned - before
    spare_up, spare_down = (
        (rise - change).clip(min=0).where(limits.rises & ~free),
        (fall + change).clip(min=0).where(limits.falls & ~free),
    )
    # Where two windows meet, each may use half of what the linear operation leaves of the ramp.
    meets = windows.opens & ~windows.is_period & ~opening
    share, unit = xr.where(meets, 0.5, 1.0), program.base_mw[PLANTS[table].carrier]
    given = program.flat(before.where(meets | opening))
    low, high = program.flat(change - spare_down * share), program.flat(change + spare_up * share)
    program.require(output - program.previous(output, given), low, high, unit)
    goes_on = windows.closes & ~windows.is_period
    up, down = (
        windows.shifted(spare.where(~opening), periods.following).where(goes_on) / 2 for spare in (spare_up, spare_down)
    )
    program.require(output, program.flat(planned - up), program.flat(planned + down), unit)
