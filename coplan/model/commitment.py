"""Ramps, and the commitment of identical units in clusters.

See Palmintier and Webster, IEEE Transactions on Power Systems 29 (2014). The least up and down times are the
inequalities of Rajan and Takriti, IBM Research Report RC23628 (2005).
"""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.flows import ramps_of
from coplan.case.periods import has_ramps, periods_of
from coplan.case.schema import TABLES
from coplan.model.algebra import Expr, along, finite, pick
from coplan.model.expression import add_variables
from coplan.model.service import Service
from coplan.model.workspace import Workspace

_ROUNDING_HOURS = 1e-6


def add_commitment(work: Workspace, table: str) -> None:
    """Add `<component>_on`, `_starts` and `_stops` for a table's committable rows, with the costs of the last two."""
    rows, service, dim = work.data[table], work.service[table], TABLES[table].dim
    if not (committable := rows.committable > 0).any():
        return
    coords, most = [*work.snapshots, service.rows], service.most.where(committable, 0)
    on, starts = (
        add_variables(work.model, f"{dim}_{name}", coords, 0, most, committable, "integer") for name in ("on", "starts")
    )
    stops = work.variable(f"{dim}_stops", service.rows, 0, most, committable)
    work.commitments += [f"{dim}_on", f"{dim}_starts"]
    opening = _opening(work, table)
    before = work.previous(on) * (1.0 * ~opening) + service.count * (1.0 * (opening & (rows.initial_hours > 0)))
    work.require(f"{dim}_switched", on - before == starts - stops, committable)
    work.require(f"{dim}_min_up", _recent(work, table, starts, "min_up_hours", 1) <= on, committable)
    off = service.count - on
    work.require(f"{dim}_min_down", _recent(work, table, stops, "min_down_hours", -1) <= off, committable)
    cost = starts * work.varied(table, "start_cost") + stops * work.varied(table, "stop_cost")
    work.rates["operating"].append(cost / work.data["levels"].step_hours)
    running, least = on + service.count * (1.0 * ~committable), service.least.where(~committable, 0)
    work.committed[table] = Service(work.model, service.rows, running, least, service.most, service.continuous.data)
    work.outputs |= {f"{dim}_on": running, f"{dim}_starts": starts, f"{dim}_stops": stops}


def _opening(work: Workspace, table: str) -> xr.DataArray:
    """Where a row begins a period from a given state, and not from that of the period's last level."""
    return along(work.index("levels"), periods_of(work.case).is_first) & work.data[table].initial_hours.notnull()


def _recent(work: Workspace, table: str, switches: Expr, column: str, sign: int) -> Expr:
    """The units whose `switches` are too recent to be undone in each level. `sign` is that of their `initial_hours`."""
    periods, levels, initial = periods_of(work.case), work.index("levels"), work.data[table].initial_hours
    least, step = work.varied(table, column) - _ROUNDING_HOURS, work.case.levels.step_hours.to_numpy()
    length = np.bincount(periods.number)[periods.number]
    earlier, elapsed = [np.arange(len(levels))], [np.zeros(len(levels))]
    while (
        len(earlier) < length.max()
        and (further := elapsed[-1] + step[periods.previous[earlier[-1]]]).min() < least.max()
    ):
        earlier.append(periods.previous[earlier[-1]])
        elapsed.append(further)
    ago = pd.RangeIndex(len(earlier), name="ago")
    at, since = (xr.DataArray(np.column_stack(values), [levels, ago]) for values in (earlier, elapsed))
    here, steps = along(levels, np.arange(len(levels))), along(ago, ago)
    within = (steps < along(levels, length)) & ((at <= here) | initial.isnull())
    binding = within & ((steps == 0) | (since < pick(least, "level", at)))
    first = along(levels, np.flatnonzero(periods.is_first)[periods.number])
    from_before = (initial * sign > 0) & (
        abs(initial) + along(levels, periods.start_hours) < pick(least, "level", first)
    )
    return (pick(switches, "level", at) * (1.0 * binding)).sum("ago") + work.service[table].count * (1.0 * from_before)


def add_ramps(work: Workspace, table: str, output: Expr) -> None:
    """Limit the change of each row's `output` from one level to the next."""
    if not has_ramps(getattr(work.case, table)).any():
        return
    rows, dim, service, opening = work.data[table], TABLES[table].dim, work.running(table), _opening(work, table)
    limits = ramps_of(work.case, work.scenarios, table, periods_of(work.case).previous)
    starts = service.count * (1.0 * (opening & (rows.initial_hours < 0) & (rows.committable == 0)))
    starts, stops = starts + work.outputs.get(f"{dim}_starts", 0), work.outputs.get(f"{dim}_stops", starts * 0)
    change = output - work.previous(output) * (1.0 * ~opening) - finite(rows.initial_mw) * opening
    known = ~(opening & (rows.initial_hours > 0) & rows.initial_mw.isnull()) & (service.most > 0)
    staying = service.count - starts
    rise = staying * limits.up + starts * limits.start_max - stops * limits.stop_min
    fall = staying * limits.down + stops * limits.stop_max - starts * limits.start_min
    work.require(f"{dim}_ramp_up", change <= rise, known & limits.rises)
    work.require(f"{dim}_ramp_down", -change <= fall, known & limits.falls)
