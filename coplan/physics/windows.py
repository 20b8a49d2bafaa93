"""The levels that the exact problem solves together.

A window is one level, or where anything links the levels, a period. Without linepack a long period is cut into several,
which meet at the state of the linear model. That only narrows the problem, so what is found can be run.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.periods import periods_of, what_links_levels

_PLACES_AT_ONCE = 2000
"""Buses and nodes times levels in one window, as far as its length allows."""
_SHORTEST, _LONGEST = 24, 168


def cut_into_windows(case: Case, network: np.ndarray, after_outage: bool, linepack: bool) -> list[np.ndarray]:
    """The positions of each window's levels. Those of a window share their `network`."""
    if not {"stores", "ramps", "linepack"} & set(what_links_levels(case, linepack)):
        return list(np.arange(len(network))[:, None])
    number, windows = periods_of(case).number, []
    longest = np.clip(_PLACES_AT_ONCE // (len(case.buses) + len(case.nodes)), _SHORTEST, _LONGEST)
    # Windows cannot meet at the relaxation's linepack, which the pipes cannot reach; nor within an outage.
    longest = len(number) if linepack or after_outage else longest
    for period in np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1]):
        for run in np.split(period, np.flatnonzero(np.diff(network[period])) + 1):
            windows += np.array_split(run, -(-len(run) // longest))
    return windows


class Windows:
    """Some windows of a linear operation. The flags are over all its levels."""

    def __init__(self, case: Case, operation: xr.Dataset, windows: list[np.ndarray]) -> None:
        self.case, self.operation, self._windows = case, operation, windows
        self.linear = operation.isel(level=np.concatenate(windows))
        """The operation in these windows alone."""
        opens, closes, length = np.zeros((3, operation.sizes["level"]), dtype=int)
        hours = operation.hours.to_numpy().astype(float)
        for window in windows:
            opens[window[0]], closes[window[-1]], length[window] = 1, 1, len(window)
            hours[window] /= hours[window].mean()
        self.opens, self.closes, self.weight = self.by_level(opens > 0), self.by_level(closes > 0), self.by_level(hours)
        self._length = length

    def by_level(self, values: np.ndarray) -> xr.DataArray:
        """Label values that are over all the levels."""
        return xr.DataArray(values, [self.operation.indexes["level"]])

    @property
    def is_period(self) -> xr.DataArray:
        """Whether each level's window is its whole period."""
        number = periods_of(self.case).number
        return self.by_level(self._length == np.bincount(number)[number])

    def shifted(self, values: xr.DataArray, positions: np.ndarray) -> xr.DataArray:
        """For each level, the values of the level at its `positions`."""
        return values.isel(level=positions).assign_coords(level=values.level)

    def snapshots(self) -> Iterator[np.ndarray]:
        """The positions of each window's snapshots in `linear`, for one scenario after another."""
        scenarios, first = self.linear.sizes["scenario"], 0
        for window in self._windows:
            yield from (first + np.arange(len(window))) * scenarios + np.arange(scenarios)[:, None]
            first += len(window)
