"""A PyPSA network under construction, from arrays over (year, scenario, level, row)."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import varied, year_index
from coplan.case.years import year_weights
from coplan.io.extras import warn_about
from coplan.model.scales import Scales, find_scales

EVERYWHERE = (0, 1, 2)
"""The axes of year, scenario and level. Each has length 1 where nothing differs along it."""
_AXES = ("year", "scenario", "level")


def grid(values: Any) -> np.ndarray:
    """A labelled array, a column or a number, over (year, scenario, level, row)."""
    if not isinstance(values, xr.DataArray):
        return np.array(values, dtype=float, ndmin=4)
    values = values.expand_dims([axis for axis in _AXES if axis not in values.dims]).transpose(*_AXES, ...)
    return values.to_numpy().astype(float) if values.ndim == 4 else values.to_numpy().astype(float)[..., None]


def ever(where: np.ndarray) -> np.ndarray:
    """The rows for which something holds at any time."""
    return np.asarray(where.any(axis=tuple(range(where.ndim - 1))))


def differs(first: Any, second: Any) -> np.ndarray:
    """The rows in which two arrays ever differ by more than rounding."""
    return ever(~np.isclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))


def varies(values: np.ndarray) -> np.ndarray:
    """The rows that are not the same at all times."""
    return differs(values, values[0, 0, 0])


class Target:
    """Collects the rows of PyPSA's components. Names are unique within each component."""

    def __init__(self, case: Case, scenarios: xr.Dataset) -> None:
        self.case, self.scenarios = case, scenarios
        self.years, spans = year_index(case).to_numpy(), year_weights(case)
        self.worth, self.span = (np.array(spans.get(key, 1.0), ndmin=1) for key in ("present_worth", "span_years"))
        self.hours, self.step = case.levels.hours.to_numpy(), case.levels.step_hours.to_numpy()
        self.shape = len(self.worth), scenarios.sizes["scenario"], len(self.hours)
        self.weight = self.worth.reshape(-1, 1, 1, 1) * grid(scenarios.probability) * self.hours[:, None]
        """What 1 $/h in each snapshot adds to the objective."""
        self.fixed_cost = grid(0.0)
        """What no decision changes, in $/h."""
        self.buses: dict[str, str] = {}
        """PyPSA's bus for each place, such as `node:N1`."""
        self.static: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self._series: dict[tuple[str, str], list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self._taken: dict[str, set[str]] = defaultdict(set)

    @cached_property
    def scales(self) -> Scales:
        """The sizes of the case's flows."""
        return find_scales(self.case, self.scenarios)

    def column(self, table: str, column: str) -> np.ndarray:
        """A column of the case, with its growth and its profiles."""
        return grid(varied(self.case, self.scenarios, table, column))

    def at(self, prefix: str, places: Iterable[str]) -> np.ndarray:
        """PyPSA's buses for some places, which lack the `prefix`. An empty name stays so."""
        return np.array([self.buses[prefix + place] if place else "" for place in places], dtype=object)

    def say(self, table: str, rows: Any, what: str) -> None:
        """Warn of the `rows` of a table of the case, given as a mask or by position."""
        warn_about(f"for PyPSA, {table}", getattr(self.case, table).index[rows].unique(), what)

    def add_fixed_cost(self, cost_per_h: np.ndarray) -> None:
        """Count the costs of all the rows of an array as fixed."""
        self.fixed_cost = self.fixed_cost + cost_per_h.sum(axis=-1, keepdims=True)

    def claim(self, component: str, names: Iterable[str], kind: str) -> np.ndarray:
        """Names that a component does not have yet. One that is taken is followed by its `kind`."""
        taken, claimed = self._taken[component], []
        for wanted in names:
            name, attempt = wanted, 0
            while name in taken:
                attempt += 1
                name = f"{wanted} {kind}" + (f" {attempt}" if attempt > 1 else "")
            taken.add(name)
            claimed.append(name)
        return np.array(claimed, dtype=object)

    def add(self, component: str, names: Any, kind: str, where: Any = True, **attributes: Any) -> np.ndarray:
        """Add the rows `where`, with attributes that are plain, over rows, or grids. Returns the names they got."""
        chosen = np.broadcast_to(where, len(names))
        given, static = self.claim(component, np.asarray(names, dtype=object)[chosen], kind), {}
        if not len(given):
            return given
        for attribute, value in attributes.items():
            values = np.broadcast_to(value, (*np.shape(value)[:-1], len(chosen)))[..., chosen]
            if values.ndim > 1:
                if (changing := varies(values)).any():
                    self._series[component, attribute].append((given[changing], values[..., changing]))
                values = values[0, 0, 0]
            static[attribute] = values
        self.static[component].append(pd.DataFrame(static, pd.Index(given, dtype=object)))
        return given

    def fill(self, network: Any) -> None:
        """Put everything into an empty network."""
        self._set_time(network)
        for component, parts in self.static.items():
            frame, defaults = pd.concat(parts), network.components[component].defaults.default
            for attribute in frame.columns[frame.isna().any()]:
                # A link's further ports have the defaults of its first.
                default = "" if attribute.startswith("bus") else defaults.get(re.sub(r"\d+$", "", attribute))
                frame[attribute] = frame[attribute].where(frame[attribute].notna(), default).infer_objects()
            network.add(component, frame.index, **dict(frame.items()))
        if self.shape[1] > 1:
            network.set_scenarios(self.scenarios.probability.to_series())
        for (component, attribute), series in self._series.items():
            names = pd.Index(np.concatenate([rows for rows, _ in series]), name="name", dtype=object)
            values = np.concatenate([np.broadcast_to(part, (*self.shape, len(rows))) for rows, part in series], axis=-1)
            columns = pd.MultiIndex.from_product([network.scenarios, names]) if self.shape[1] > 1 else names
            values = values.transpose(0, 2, 1, 3).reshape(len(network.snapshots), -1)
            network.components[component].dynamic[attribute] = pd.DataFrame(values, network.snapshots, columns)

    def _set_time(self, network: Any) -> None:
        names = self.case.levels.index
        times = pd.to_datetime(names, format="%Y-%m-%d %H:%M", errors="coerce")
        levels = times if times.notna().all() and times.is_unique else names
        network.set_snapshots(levels.rename(None))
        if len(self.years):
            network.set_investment_periods(self.years.tolist())
            network.investment_period_weightings["objective"] = self.worth
            network.investment_period_weightings["years"] = self.span
        for kind, hours in (("objective", self.hours), ("generators", self.hours), ("stores", self.step)):
            network.snapshot_weightings[kind] = np.tile(hours, self.shape[0])
