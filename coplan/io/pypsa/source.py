"""A PyPSA network as arrays over (year, scenario, level, row), and the profiles that those become."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.errors import InputError
from coplan.io.extras import warn_about

_POWER_CARRIERS = ("", "ac", "dc", "electricity", "electric", "power", "low voltage")
_NO_WEIGHT = 1e-7
"""Of the mean weight. A snapshot with none must still be served, and a level needs some."""


class Source:
    """Reads a network that it may change. Without investment periods or scenarios, those axes have length 1."""

    def __init__(self, network: Any, place: str) -> None:
        self.network, self.place = network, place
        snapshots = network.snapshots
        self.years = [int(year) for year in snapshots.unique(0)] if isinstance(snapshots, pd.MultiIndex) else []
        self.scenarios = list(network.scenarios) if network.has_scenarios else []
        self.scenario_names = [
            f"scenario {name}" if str(name) in map(str, self.years) else str(name).replace("@", " at ")
            for name in self.scenarios
        ]
        if self.years and snapshots.get_level_values(0).value_counts().nunique() > 1:
            raise InputError(f"{place}: its investment periods differ in their number of snapshots; give each the same")
        self.shape = max(len(self.years), 1), max(len(self.scenarios), 1), len(snapshots) // max(len(self.years), 1)
        self.levels = _level_names(snapshots.get_level_values(-1)[: self.shape[2]])
        objective, step = self.weights("objective"), self.weights("stores")
        self.hours, self.step = objective[0, 0, :, 0], step[0, 0, :, 0]
        scale = objective.sum(axis=2, keepdims=True) / self.hours.sum()
        if not (np.allclose(objective, objective[:1] * scale) and np.allclose(step, step[:1])):
            raise InputError(f"{place}, snapshot_weightings: differ between investment periods; give each the same")
        self.year_weight = scale * self.of_periods("objective")
        """What 1 $ in each year adds to the objective, over (year, 1, 1, 1)."""
        self.running_scale = scale
        """By how much a year's snapshots outweigh those of the first."""
        gaps = np.diff(self.years)
        self.span = np.reshape([*gaps, [1, *gaps][-1]], (-1, 1, 1, 1)).astype(float)
        """The years that each investment period stands for in a case."""
        self.profiles: dict[str, np.ndarray] = {}
        self._named: dict[bytes, str] = {}
        self._static: dict[str, pd.DataFrame] = {}

    def weights(self, kind: str) -> np.ndarray:
        """One kind of snapshot weighting, over (year, 1, level, 1)."""
        weights = self.network.snapshot_weightings[kind].astype(float)
        if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise InputError(f"{self.place}, snapshot_weightings: must be 0 or more, and not all 0; correct `{kind}`")
        return weights.clip(lower=weights.mean() * _NO_WEIGHT).to_numpy().reshape(self.shape[0], 1, -1, 1)

    def of_periods(self, kind: str) -> np.ndarray:
        """One kind of investment period weighting, over (year, 1, 1, 1)."""
        given = self.network.investment_period_weightings[kind].loc[self.years] if self.years else 1.0
        return np.reshape(np.asarray(given, dtype=float), (-1, 1, 1, 1))

    def every_row(self, table: str) -> pd.DataFrame:
        """A table, in the first scenario."""
        frame = self.network.components[table].static
        return frame.xs(self.scenarios[0]) if self.scenarios and len(frame) else frame

    def static(self, table: str) -> pd.DataFrame:
        """The rows that are active, in some investment period if there are any."""
        if table not in self._static:
            frame = self.every_row(table)
            frame = frame[frame.active.astype(bool)] if "active" in frame else frame
            frame = frame[self.is_active(frame).any(axis=0)]
            self._static[table] = frame.set_axis(pd.Index(frame.index.get_level_values(-1), name="name", dtype=object))
        return self._static[table]

    def is_active(self, frame: pd.DataFrame) -> np.ndarray:
        """Over (year, row)."""
        if not self.years or "build_year" not in frame:
            return np.ones((self.shape[0], len(frame)), dtype=bool)
        years, built = np.array(self.years)[:, None], frame.build_year.to_numpy(float)
        return (built <= years) & (years < built + frame.lifetime.to_numpy(float))

    def series(self, table: str, attribute: str, rows: pd.Index | None = None) -> np.ndarray:
        """An attribute of some active rows, by default all, whether or not it varies. Axes of one value stay so."""
        component, rows = self.network.components[table], self.static(table).index if rows is None else rows
        labels = pd.MultiIndex.from_product([self.scenarios, rows]) if self.scenarios else rows
        if not len(rows):
            return np.zeros((1, 1, 1, 0))
        values = component.static[attribute].reindex(labels).to_numpy(float)[None]
        varying = component.dynamic.get(attribute)
        if varying is None or not (given := labels.isin(varying.columns)).any():
            return values.reshape(1, self.shape[1], 1, -1)
        values = np.where(given, varying.reindex(self.network.snapshots, columns=labels).to_numpy(float), values)
        return values.reshape(self.shape[0], self.shape[2], self.shape[1], -1).transpose(0, 2, 1, 3)

    def places(self, buses: pd.Series) -> np.ndarray:
        """Buses as the cells of a store or converter."""
        return np.where(self.is_power(buses), "bus:", "point:").astype(object) + buses.to_numpy(object)

    def is_power(self, buses: pd.Series | pd.Index) -> np.ndarray:
        """Whether each bus has lines, or electricity as its carrier."""
        carrier = self.static("buses").carrier
        wired = [
            bus for table in ("lines", "transformers") for bus in self.static(table)[["bus0", "bus1"]].to_numpy().flat
        ]
        return np.isin(
            np.asarray(buses, dtype=object), [*carrier.index[carrier.str.lower().isin(_POWER_CARRIERS)], *wired]
        )

    def column(self, rows: pd.Index, name: str, values: Any, profile: str = "", sign: int = 1) -> dict[str, Any]:
        """A column of a case, and that of its profiles. `sign` is the column's where its values have both."""
        values = np.asarray(values, dtype=float)
        values = np.broadcast_to(values, (*values.shape[:-1], len(rows))).reshape(
            *(1,) * (4 - values.ndim), *values.shape[:-1], len(rows)
        )
        first, everywhere = values[0, 0, 0], (0, 1, 2)
        varies = ~np.isclose(values, first, rtol=1e-13, atol=0, equal_nan=True).all(axis=everywhere)
        if not varies.any():
            return {name: first}
        positive, negative = (values > 0).any(axis=everywhere), (values < 0).any(axis=everywhere)
        size = abs(values).max(axis=everywhere) * np.where(negative & (~positive | (sign < 0)), -1, 1)
        names = np.full(len(rows), "", dtype=object)
        for row in np.flatnonzero(varies):
            names[row] = self._profile(f"{rows[row]} {name}", values[..., row] / size[row])
        return {name: np.where(varies, size, first), profile or f"{name}_profile": names}

    def _profile(self, name: str, values: np.ndarray) -> str:
        """Keep a profile, unless an equal one is there. Returns its name."""
        for axis in (0, 1):
            values = values.take([0], axis) if (values == values.take([0], axis)).all() else values
        values = np.broadcast_to(values + 0.0, (*values.shape[:2], self.shape[2]))
        if (key := repr(values.shape).encode() + values.tobytes()) not in self._named:
            name = f"{name.replace('@', ' at ')} {len(self._named) + 1}"
            self._named[key] = name = (
                f"profile {name}"
                if not name[0].isalnum()
                or name.lower().startswith(("note", "comment", "remark", "source", "description"))
                else name
            )
            for year, scenario in np.ndindex(values.shape[:2]):
                labels = [str(self.years[year])] if values.shape[0] > 1 else []
                labels += [self.scenario_names[scenario]] if values.shape[1] > 1 else []
                self.profiles["@".join([name, *labels])] = values[year, scenario]
        return self._named[key]

    def say(self, table: str, rows: pd.Index, where: Any, what: str) -> None:
        """Warn of the `rows` for which `where` holds at any time."""
        where = np.asarray(where)
        warn_about(f"PyPSA {table}", rows[where.any(axis=tuple(range(where.ndim - 1)))], what)


def _level_names(snapshots: pd.Index) -> pd.Index:
    if isinstance(snapshots, pd.DatetimeIndex) and not snapshots.second.any():
        snapshots = snapshots.strftime("%Y-%m-%d %H:%M%z")
    return pd.Index(list(map(str, snapshots)), name="name", dtype=object)
