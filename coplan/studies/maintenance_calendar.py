"""A schedule as a table, and why a case has no schedule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.calendar import possible_starts, reserve_needs
from coplan.case.case import Case
from coplan.case.words import listing
from coplan.case.years import Builds, planned_case
from coplan.model.network import build_calendar
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.study import Study
from coplan.solve.deadline import Deadline
from coplan.solve.request import Infeasible

_MOST_SECONDS = 30.0


def schedule_table(case: Case, operation: xr.Dataset) -> pd.DataFrame:
    """A row for each task: its asset's `table` and `name`, the levels of its `start` and `end`, and its `cost` in $."""
    tasks, levels = case.maintenance, case.levels.index
    start = (operation.task_active.isel(scenario=0) > 0.5).to_numpy().argmax(axis=0)
    columns = {
        "table": tasks["table"],
        "name": tasks.asset,
        "start": levels[start],
        "end": levels[start + tasks.duration.to_numpy() - 1],
        "task": tasks.index,
        "cost": tasks.cost_per_level * tasks.duration,
    }
    return pd.DataFrame({key: np.asarray(values) for key, values in columns.items()})


def explain_no_schedule(study: Study, builds: Builds) -> str:
    """Which tasks or days stand in the way: of the margin and the crews first, and else of the networks."""
    case = study.case
    silent = replace(
        study.silent(), settings=replace(study.settings, method="direct"), deadline=Deadline(_MOST_SECONDS)
    )
    lines = _beyond_the_margin(study, builds) if "reserve_margin" in case.scheduling and len(case.generators) else []
    if not lines:
        try:
            closest = silent.operate(build_calendar(case, study.settings, study.scenarios, builds))[0]
        except Infeasible:
            return "no schedule exists\n- tasks on the same asset cannot all fit into their windows; widen those"
        closest = closest.isel(scenario=0)
        for name, words in (
            ("reserve_short", "the reserve margin is {:,.1f} MW short"),
            ("crews_short", "there are too many tasks, by {:.0f}"),
        ):
            if name in closest and (days := closest[name] > 1e-6).any():
                busy = closest.task[(closest.task_active.where(days) > 0.5).any("level")].to_numpy()
                lines.append(
                    f"in the closest schedule {words.format(float(closest[name].max()))}, at level "
                    f"{listing(closest.level[days].to_numpy())}, during {listing(busy)}"
                )
    if not lines:
        return (
            "no schedule lets the networks serve the load\n" + explain_infeasibility(study, builds).partition("\n")[2]
        )
    return "\n".join(
        ["no schedule exists", *(f"- {line}" for line in lines), "- widen the windows, or loosen [scheduling]"]
    )


def _beyond_the_margin(study: Study, builds: Builds) -> list[str]:
    """Days that miss the margin with nothing out, or else tasks that miss it wherever they go, even alone."""
    case, tasks = study.case, study.case.maintenance
    unit_mw, needed = reserve_needs(case, study.scenarios)
    spare = (unit_mw * planned_case(case, builds).generators.existing.to_numpy()).sum("generator") - needed
    if (short := spare < -1e-6).any():
        days = listing(spare.level[short].to_numpy())
        return [
            f"even with nothing out, the reserve margin is up to {-float(spare.min()):,.1f} MW short at level {days}"
        ]
    lines, starts = [], possible_starts(case)
    for name, task in tasks[tasks["table"] == "generators"].iterrows():
        fits = (spare - unit_mw.sel(generator=task.asset) * task.units >= -1e-6).to_numpy()
        lasting = np.convolve(fits, np.ones(task.duration), "valid") == task.duration
        if not (lasting & starts.sel(task=name).to_numpy()[: len(lasting)]).any():
            lines.append(
                f"task {name!r} always breaks the reserve margin, at level {listing(spare.level[~fits].values)}"
            )
    return lines
