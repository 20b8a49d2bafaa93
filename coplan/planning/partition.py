"""The parts of a model that can be operated apart, given its first stage. Each becomes a subproblem."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.periods import periods_of, what_links_levels
from coplan.model.algebra import along
from coplan.model.network import Network
from coplan.planning.size import component_count

_MOST_PARTS = 400
"""Each part has its own cost variable and cuts in a Benders master."""
_LARGEST_PERIOD, _WINDOW = 60_000, 10_000
"""In components times levels: a larger period is cut into windows of about the second size."""
_LEAST_LEVELS = 24


@dataclass(frozen=True)
class Partition:
    """A part is labelled by its first level."""

    weights: xr.DataArray
    """Of each part in the objective, over any year, level and scenario."""
    joined: dict[str, str]
    """For each other level or contingency, the part that it belongs to."""
    handed_over: dict[str, pd.Index]
    """Variables that pass from one part to the next at some levels, and so are in the first stage there."""


def partition(network: Network, for_benders: bool) -> Partition:
    """A part is a period if anything links the levels, and else one level.

    `for_benders`, very many parts are joined into runs, and a very long period is cut into windows. A contingency
    that depends on the dispatch is part of its level.
    """
    work = network.work
    levels, handed_over, links = work.index("levels"), {}, what_links_levels(work.case, work.settings.linepack)
    part = periods_of(work.case).number if links else np.arange(len(levels))
    if for_benders:
        part = _windows(work.case, part) if links == ("stores",) else part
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


def _windows(case: Case, period: np.ndarray) -> np.ndarray:
    size, length = component_count(case), np.bincount(period)[period]
    count = np.where(length * size > _LARGEST_PERIOD, -(-length // max(_WINDOW // size, _LEAST_LEVELS)), 1)
    position = pd.Series(period).groupby(period).cumcount().to_numpy()
    return pd.MultiIndex.from_arrays([period, position * count // length]).factorize()[0]
