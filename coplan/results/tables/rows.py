"""What all the tables share: a result's flows and units in service, and the columns that say whose a row is."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.components import owner_column
from coplan.case.derived import year_index
from coplan.case.ports import PREFIXES
from coplan.case.schema import COMPONENTS, NATURAL_GAS
from coplan.case.years import units_in_service
from coplan.results.builds import read_builds
from coplan.results.port_flows import Flows, places_of
from coplan.results.record import Record

KEYS = ["table", "name", "carrier", "place", "place_carrier"]


class Rows(Flows):
    """A result's flows, with its plan: those of the linear model, unless another `operation` is given."""

    def __init__(self, result: Record, operation: xr.Dataset | None = None) -> None:
        super().__init__(result.case, result.scenarios, result.operation if operation is None else operation)
        case = result.case
        self.result, self.years = result, year_index(case)
        self.builds = read_builds(case, result.builds, budgeted=False)
        balanced = {
            "power": dict.fromkeys(case.buses.index, "power"),
            "heat": dict.fromkeys(case.buses.index, "heat"),
            "gas": {name: "gas" if gas in ("", NATURAL_GAS) else gas for name, gas in case.nodes.gas.items()},
            "other": {name: word or "other" for name, word in case.points.carrier.items()},
        }
        self._carrier_at = {
            f"{PREFIXES[kind]}:{name}": word for kind, words in balanced.items() for name, word in words.items()
        }

    def by_year(self, values: Any) -> np.ndarray:
        """Labelled values that are the same all year, over year and row."""
        values = self.array(values)[:, 0, 0]
        return np.broadcast_to(values, (self.shape[0], values.shape[-1]))

    def installed(self, table: str) -> np.ndarray:
        """The old and new units of an asset table, over year and row."""
        return self.by_year(units_in_service(self.case, table, self.builds[table]))

    def in_service(self, table: str) -> np.ndarray:
        """Those that are neither under maintenance nor switched open, in each snapshot."""
        return self.output(table, "units", self.installed(table)[:, None, None])

    def keys(self, table: str) -> pd.DataFrame:
        """The `KEYS` of a table's rows. An asset with no port stands where the one does that it adds to."""
        rows = getattr(self.case, table)
        own = {"table": table, "name": rows.index.to_numpy()}
        if field := owner_column(table):
            at = getattr(self.case, field.refers_to).index.get_indexer(rows[field.name])
            return self.keys(field.refers_to).iloc[at].reset_index(drop=True).assign(**own)
        words = rows.carrier.where(rows.carrier != "", table).to_numpy() if "carrier" in rows else table
        places = places_of(self.case, table) if table in COMPONENTS else [""] * len(rows)
        return self.placed(pd.DataFrame({**own, "carrier": words}), places)

    def placed(self, keys: pd.DataFrame, places: Any) -> pd.DataFrame:
        """`keys` at other places."""
        return keys.assign(place=places, place_carrier=[self._carrier_at.get(place, "") for place in places])

    def frame(self, keys: pd.DataFrame, where: Any = True, **columns: Any) -> pd.DataFrame:
        """A row for each year and each of `keys`, `where` that holds. The `columns` are over year and row."""
        shape = self.shape[0], len(keys)
        frame = keys.iloc[np.tile(np.arange(shape[1]), shape[0])].reset_index(drop=True)
        if len(self.years):
            frame.insert(0, "year", np.repeat(self.years.to_numpy(), shape[1]))
        frame = frame.assign(**{key: np.broadcast_to(values, shape).ravel() + 0.0 for key, values in columns.items()})
        return frame[np.broadcast_to(where, shape).ravel()]

    def joined(self, frames: Iterable[pd.DataFrame], *columns: str, keys: Iterable[str] = KEYS) -> pd.DataFrame:
        """One table, year by year. It has its `columns` even with no rows."""
        kinds = {"year": int} if len(self.years) else {}
        kinds = {**kinds, **dict.fromkeys(keys, object), **dict.fromkeys(columns, float)}  # type: ignore[arg-type]
        parts = [frame for frame in frames if len(frame)] or [pd.DataFrame()]
        table = pd.concat(parts).reindex(columns=list(kinds)).astype(kinds)
        return (table.sort_values("year", kind="stable") if len(self.years) else table).reset_index(drop=True)


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """A share, which is NaN where the whole is nothing or has no limit."""
    return part / np.where((whole > 0) & np.isfinite(whole), whole, np.nan)
