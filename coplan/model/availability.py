"""Units that are taken out of service on purpose: for maintenance, or by opening a line's switch."""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.calendar import possible_starts, reserve_needs
from coplan.case.components import require_generators_alone
from coplan.case.schema import TABLES
from coplan.model.algebra import Expr, along, collect, pick, positions
from coplan.model.expression import add_variables
from coplan.model.service import Service
from coplan.model.workspace import Workspace


def add_maintenance(work: Workspace, elastic: bool = False) -> None:
    """Add `task_start` and `task_active` over level and task. If `elastic`, the margin and the crews may be short."""
    tasks, index, levels, model = work.data["maintenance"], work.index("maintenance"), work.index("levels"), work.model
    may_start, day = possible_starts(work.case), along(levels, np.arange(len(levels)))
    start = add_variables(model, "task_start", [levels, index], 0, may_start, kind="integer")
    work.require("task_once", start.sum("level") == 1)
    ago = along(pd.RangeIndex(int(tasks.duration.max()), name="ago"), np.arange(int(tasks.duration.max())))
    earlier, lasting = (day - ago).clip(min=0), (day >= ago) & (ago < tasks.duration)
    may_run = (pick(may_start, "level", earlier) & lasting).any("ago")
    active = add_variables(model, "task_active", [levels, index], 0, may_run, kind="integer")
    work.require("task_unbroken", (pick(start, "level", earlier) * (1.0 * lasting)).sum("ago") == active)
    work.outputs["task_active"] = active
    work.rates["maintenance"].append((active * (tasks.cost_per_level / work.data["levels"].hours)).sum("task"))

    for table in np.unique(tasks.table):
        before = work.service[table]
        at = positions(before.rows, tasks.asset).where(tasks.table == table, -1)
        count = before.count - collect(active * tasks.units, at, before.rows)
        out = collect(may_run * tasks.units, at, before.rows).const
        work.require(f"{table}_to_maintain", count >= 0, out > before.least)
        _serve(work, table, count, (before.least - out).clip(min=0).astype(before.least.dtype), before.most)

    def shortfall(name: str) -> Expr:
        short = add_variables(model, f"{name}_short", [levels], 0, np.inf if elastic else 0)
        work.outputs |= {f"{name}_short": short} if elastic else {}
        return short

    if (most := work.case.scheduling.get("max_tasks")) is not None:
        work.require("max_tasks", active.sum("task") - shortfall("crews") <= most)
    if "reserve_margin" in work.case.scheduling:
        require_generators_alone(work.case, "the reserve margin")
    if "reserve_margin" in work.case.scheduling and work.has("generators"):
        unit_mw, needed_mw = reserve_needs(work.case, work.scenarios)
        work.require(
            "reserve", (work.service["generators"].count * unit_mw).sum("generator") + shortfall("reserve") >= needed_mw
        )


def add_switches(work: Workspace) -> None:
    """Add `line_open`, which takes all of a switchable row's circuits out for a level, in all its scenarios."""
    before, switchable = work.service["lines"], work.data["lines"].switchable > 0
    coords = [*(index for index in work.snapshots if index.name != "scenario"), before.rows]
    may_open = (switchable & (before.most > 0)).broadcast_like(work.hours.isel(scenario=0, drop=True))
    opened = work.outputs["line_open"] = add_variables(work.model, "line_open", coords, 0, may_open, kind="integer")
    if work.settings.max_open is not None:
        work.require("max_open", opened.sum("line") <= work.settings.max_open)
    # Where the circuits there are to switch are themselves decided, what is left needs a variable of its own.
    unsure = may_open & (before.least < before.most)
    count = (before.count - opened * before.most) * (1.0 * ~unsure)
    if unsure.any():
        left = add_variables(work.model, "line_closed", coords, 0, before.most * unsure, kind="integer")
        work.require("line_closed_if_there", left <= before.count, unsure)
        work.require("line_closed_unless_open", left <= (1 - opened) * before.most, unsure)
        work.require("line_closed_least", left >= before.count - opened * before.most, unsure)
        count = count + left
    _serve(work, "lines", count, before.least * ~may_open, before.most)


def _serve(work: Workspace, table: str, count: Expr, least: xr.DataArray, most: xr.DataArray) -> None:
    work.service[table] = Service(
        work.model, work.index(table), count, least, most, work.service[table].continuous.data
    )
    work.outputs[f"{TABLES[table].dim}_units"] = count
