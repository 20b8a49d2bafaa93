"""The levels as a calendar for maintenance."""

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.checks import task_windows
from coplan.case.derived import firm_demand_mw, output_range_mw


def possible_starts(case: Case) -> xr.DataArray:
    """Whether each task can start in each level, and still end within its window."""
    tasks, day = case.maintenance, np.arange(len(case.levels))[:, None]
    first, last = task_windows(tasks, case.levels.index)
    fits = (day >= first) & (day + tasks.duration.to_numpy() - 1 <= last)
    return xr.DataArray(fits, coords=[case.levels.index.rename("level"), tasks.index.rename("task")])


def reserve_needs(case: Case, scenarios: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The MW that one unit of each generator counts for, and those needed in each level. Both are means."""
    demand = (firm_demand_mw(case, scenarios).sum("load") * scenarios.probability).sum("scenario")
    needed = demand * (1 + case.scheduling["reserve_margin"])
    capacity = output_range_mw(case, scenarios)[1].clip(0, max(float(needed.max()), 0.0))
    return (capacity * scenarios.probability).sum("scenario"), needed
