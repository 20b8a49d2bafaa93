"""The parts of a model that can be operated apart, given its first stage. Each becomes a subproblem."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.aggregation import residual_demand_mw
from coplan.case.case import Case
from coplan.case.periods import periods_of, what_links_levels
from coplan.model.algebra import along
from coplan.model.network import Network
from coplan.planning.size import component_count

_MOST_PARTS = 400
"""Each part has its own cost variable and cuts in a Benders master."""
_LEAST_WINDOW, _LARGEST_WINDOW = 20_000, 67_000
"""In components times levels. Between these, a window is sized so that there are `_WINDOWS`."""
_WINDOWS, _LEAST_LEVELS = 13, 24


@dataclass(frozen=True)
class Partition:
    """A part is labelled by its first level."""

    weights: xr.DataArray
    """Of each part in the objective, over any year, level and scenario."""
    joined: dict[str, str]
    """For each other level or contingency, the part that it belongs to."""
    handed_over: dict[str, pd.Index]
    """Variables that pass from one part to the next at some levels, and so are in the first stage there."""


def partition(network: Network, for_benders: bool, unlinked: bool = False) -> Partition:
    """A part is a period if anything links the levels, and else, or if they count as `unlinked`, one level.

    `for_benders`, very many parts are joined into runs, and a very long period is cut into windows. A contingency
    that depends on the dispatch is part of its level.
    """
    work = network.work
    levels, handed_over, links = work.index("levels"), {}, what_links_levels(work.case, work.settings.linepack)
    part = periods_of(work.case).number if links and not unlinked else np.arange(len(levels))
    if for_benders:
        part = _cut_periods(work.case, part) if links == ("stores",) else part
        part = part * _MOST_PARTS // max(part.max() + 1, _MOST_PARTS)
        if work.has("stores"):
            handed_over["store_mwh"] = levels[part != part[periods_of(work.case).following]]
    first = np.unique(part, return_index=True)[1]
    hours, owner = work.hours, levels[first[part]]
    if len(first) < len(levels):
        hours = hours.groupby(along(levels, part).rename("part")).sum().rename(part="level")
        hours = hours.assign_coords(level=levels[first]).transpose(*work.hours.dims)
    joined = {level: to for level, to in zip(levels, owner, strict=True) if level != to}
    for after in network.after:
        tied = after.depends_on_dispatch.to_numpy()
        joined |= dict(zip(after.work.index("levels")[tied], owner[after.start.to_numpy()[tied]], strict=True))
        hours = xr.concat([hours, after.work.hours.isel(level=~tied)], "level")
    return Partition(hours, joined, handed_over)


def windows_of(case: Case, linepack: bool) -> np.ndarray:
    """The window of each level: a part of a long period that only stores link, or else a run of whole periods."""
    links = what_links_levels(case, linepack)
    period = periods_of(case).number if links else np.arange(len(case.levels))
    part = _cut_periods(case, period) if links == ("stores",) else period
    is_cut = np.bincount(period)[period] > np.bincount(part)[part]
    length = np.bincount(part, ~is_cut)
    run = (np.cumsum(length) - length)[part] // _window_length(case)
    return pd.MultiIndex.from_arrays([is_cut, np.where(is_cut, part, run)]).factorize()[0]


def _window_length(case: Case) -> int:
    size = component_count(case)
    return max(int(np.clip(len(case.levels) * size / _WINDOWS, _LEAST_WINDOW, _LARGEST_WINDOW) // size), _LEAST_LEVELS)


def _cut_periods(case: Case, period: np.ndarray) -> np.ndarray:
    """A window ends where residual demand is low, since the energy that stores hold there matters least."""
    length, window = np.bincount(period)[period], _window_length(case)
    count = np.where(length > 2 * window, length // window, 1)
    by_period = pd.Series(period).groupby(period)
    position = by_period.cumcount().to_numpy() * count / length
    cut = position.round().astype(int)
    is_near = (abs(position - cut) * length / count <= _LEAST_LEVELS / 2) & (cut > 0) & (cut < count)
    stress = pd.Series(residual_demand_mw(case)).rolling(5, center=True, min_periods=1).mean()[is_near]
    opens = np.isin(np.arange(len(period)), stress.groupby([period[is_near], cut[is_near]]).idxmin())
    return pd.MultiIndex.from_arrays([period, pd.Series(opens).groupby(period).cumsum()]).factorize()[0]
