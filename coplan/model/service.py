"""Units in service: the one idea behind existing, candidate and fixed assets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model

from coplan.model.algebra import Expr, along, collect, pick


@dataclass(frozen=True)
class States:
    """Every number of units, from one up, that a row of a table may have in service.

    A formulation gives each state its own copy of a row's flows, with limits scaled by `share`. That is
    the convex hull of the alternatives, and needs no big-M between them.
    """

    index: pd.Index
    rows: pd.Index
    row: xr.DataArray
    """The position of each state's row."""
    units: xr.DataArray
    share: Expr
    """1 while the row is in that state, else 0."""
    certain: xr.DataArray
    """Whether the state is its row's only one, so that `share` is the constant 1."""

    @property
    def share_range(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The least and the most that `share` can be."""
        return self.certain * 1, self.units.clip(max=1)

    def of_row(self, source: Expr) -> Expr:
        """An array or expression over rows, for each state."""
        return pick(source, str(self.rows.name), self.row)

    def to_row(self, source: Expr) -> Expr:
        """An expression over states, summed over those of each row."""
        return collect(source, self.row, self.rows)


class Service:
    """How many units of each row of one table are in service."""

    def __init__(self, model: Model, count: Expr, least: xr.DataArray, most: xr.DataArray) -> None:
        self.model = model
        self.count = count
        self.least = least
        self.most = most
        self.rows: pd.Index = least.indexes[least.dims[0]]

    @cached_property
    def states(self) -> States:
        """The count as alternatives. The first call adds a binary for each unit above the least."""
        dim, least, most = str(self.rows.name), self.least.to_numpy(), self.most.to_numpy()
        first = np.maximum(least, 1)
        sizes = most - first + 1
        row = np.repeat(np.arange(len(sizes)), sizes)
        units = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        labels = [f"{name}×{number}" for name, number in zip(self.rows[row], units, strict=True)]
        index = pd.Index(labels, name=f"{dim}_state", dtype=object)

        optional = along(index, units > least[row])
        binary = self.model.add_variables(binary=True, coords=[index], mask=optional, name=f"{dim}_has_unit")
        has_unit = binary.to_linexpr().fillna(0) + (~optional).astype(float)
        next_state = along(index, np.where(units < most[row], np.arange(len(row)) + 1, 0))
        share = has_unit - pick(has_unit, str(index.name), next_state) * along(index, 1.0 * (units < most[row]))
        if optional.any():
            counted = collect(binary, along(index, row), self.rows) + self.least
            self.model.add_constraints(counted == self.count, name=f"{dim}_units", mask=self.most > self.least)
            in_between = optional & along(index, units < most[row])
            self.model.add_constraints(share >= 0, name=f"{dim}_units_in_order", mask=in_between)
        certain = along(index, (least == most)[row])
        return States(index, self.rows, along(index, row), along(index, units), share, certain)

    @cached_property
    def on(self) -> Expr:
        """1 while a row has any unit in service, else 0."""
        return self.states.to_row(self.states.share * (self.states.units > 0))

    @property
    def may_be_off(self) -> xr.DataArray:
        """Rows that can be in service and out of it."""
        return (self.least == 0) & (self.most > 0)
