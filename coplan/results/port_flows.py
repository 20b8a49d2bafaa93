"""What each component of an operation gives and takes at its ports, and the nodal prices there."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import places_at
from coplan.case.flows import varied_gain
from coplan.case.ports import PLACES, PREFIXES, Port
from coplan.case.schema import CARRIERS, COMPONENTS, TABLES

_SNAPSHOT = ("year", "level", "scenario")


@dataclass(frozen=True)
class PortFlow:
    """The rows of a table that use one port."""

    table: str
    port: Port
    rows: np.ndarray
    at: np.ndarray
    """The positions of those rows, and of their places."""
    mw: np.ndarray
    """What each injects, over year, level, scenario and row. A branch counts as if all that it takes arrived."""


class Flows:
    """An operation as arrays over year, level, scenario and row. A case with no years has one."""

    def __init__(self, case: Case, scenarios: xr.Dataset, operation: xr.Dataset) -> None:
        self.case, self.scenarios, self.operation = case, scenarios, operation
        self.shape = tuple(operation.sizes.get(dim, 1) for dim in _SNAPSHOT)
        self.hours = np.outer(operation.hours, operation.probability)
        self.worth = np.atleast_1d(np.asarray(operation.get("present_worth", 1.0)))
        """The present value of 1 $ a year in each row of years."""

    @staticmethod
    def array(values: Any) -> np.ndarray:
        """Labelled values or a number, with an axis of length 1 for each dimension that they lack."""
        values = xr.DataArray(values).variable
        own = [dim for dim in values.dims if dim not in _SNAPSHOT] or ["row"]
        return values.set_dims((*_SNAPSHOT, *own)).to_numpy()

    def output(self, table: str, suffix: str, absent: Any = 0.0) -> np.ndarray:
        """The output `<component>_<suffix>` of a table's rows."""
        name = f"{TABLES[table].dim}_{suffix}"
        return self.array(self.operation[name]) if name in self.operation else self._whole(table, absent)

    def flow(self, table: str, port: Port | None = None) -> np.ndarray:
        """The MW of the flow behind a port, by default the first. A table with nothing in service may have none."""
        name = (port or COMPONENTS[table]).flow
        return self.array(self.operation[name]) if name in self.operation else self._whole(table, 0.0)

    def _whole(self, table: str, values: Any) -> np.ndarray:
        return np.broadcast_to(values, (*self.shape, len(getattr(self.case, table))))

    def yearly(self, rate: np.ndarray) -> np.ndarray:
        """The expected total of each year and row: MWh from MW, $ from $/h."""
        return np.einsum("ylsr,ls->yr", np.broadcast_to(rate, (*self.shape, rate.shape[-1])), self.hours)

    def in_all(self, rate: np.ndarray) -> np.ndarray:
        """Each row's $/h as $/year, or over several years as a present value."""
        return self.worth @ self.yearly(rate)

    def ports(self) -> Iterator[PortFlow]:
        """Every port that is in use, but for the reactive ones."""
        for table in COMPONENTS:
            for port in TABLES[table].ports:
                places = places_at(self.case, table, port)
                if port.carrier in CARRIERS and len(rows := np.flatnonzero(places != "")):
                    gain = self.array(varied_gain(self.case, self.scenarios, table, port))
                    at = getattr(self.case, PLACES[port.carrier]).index.get_indexer(places[rows])
                    yield PortFlow(table, port, rows, at, self.flow(table, port)[..., rows] * gain[..., rows])

    def price(self, flow: PortFlow) -> np.ndarray:
        """The nodal price at each row's place in $/MWh; NaN where there is none."""
        name = CARRIERS[flow.port.carrier].price
        return self.array(self.operation[name])[..., flow.at] if name in self.operation else np.array(np.nan)

    def earned(self, flow: PortFlow, mw: np.ndarray) -> np.ndarray:
        """The $/h that so many MW are paid at those places. Nothing is paid for nothing, whatever the price."""
        return np.where(mw == 0, 0.0, mw * self.price(flow))


def places_of(case: Case, table: str) -> np.ndarray:
    """Where each row of a component has its first port, as `bus:B1` or `node:N1`."""
    first, places = COMPONENTS[table], np.full(len(getattr(case, table)), "", dtype=object)
    for port in TABLES[table].ports:
        if port.place == first.place and port.carrier in PREFIXES:
            names = places_at(case, table, port)
            places = np.where(names != "", PREFIXES[port.carrier] + ":" + names.astype(object), places)
    return places
