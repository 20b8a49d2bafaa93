"""Units in service: the one idea behind existing, candidate, failed, switched and maintained assets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model

from coplan.model.algebra import Expr, along, collect, pick
from coplan.model.expression import Labelled, add_constraints, add_variables, broadcast, total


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
    share_range: tuple[xr.DataArray, xr.DataArray]
    """The least and the most that `share` can be."""

    def of_row(self, source: Expr) -> Expr:
        """An array or expression over rows, for each state."""
        return pick(source, str(self.rows.name), self.row)

    def to_row(self, source: Expr) -> Expr:
        """An expression over states, summed over those of each row."""
        return collect(source, self.row, self.rows)


class Service:
    """How many units of each row of one table are in service. `count` and its limits may vary by year or level."""

    def __init__(
        self,
        model: Model,
        rows: pd.Index,
        count: Expr,
        least: xr.DataArray,
        most: xr.DataArray,
        continuous: np.ndarray | None = None,
        present: xr.DataArray | bool = True,
    ) -> None:
        """A `continuous` row has a fractional count. It passes for one unit in service, where it is `present`."""
        self.model, self.rows, self.count = model, rows, count
        limits = (least, most) if least.dims == most.dims else xr.broadcast(least, most)
        self.least, self.most = (limit.transpose(..., rows.name) for limit in limits)
        self.continuous = along(rows, np.zeros(len(rows), dtype=bool) if continuous is None else continuous)
        self.whole_range = self.least, self.most
        """The least and the most whole units."""
        if self.continuous.data.any():
            self.whole_range = self.least.where(~self.continuous, present), self.most.where(~self.continuous, present)
        others = tuple(range(self.least.ndim - 1))
        self.always = along(rows, np.floor(self.whole_range[0].data.min(others)).astype(int))
        """Units that are in service in every snapshot, whatever is decided."""
        self.ever = along(rows, np.ceil(self.whole_range[1].data.max(others)).astype(int))
        """The most that are in service in any."""

    def _numbered(self, first: xr.DataArray, dim: str) -> tuple[pd.Index, xr.DataArray, xr.DataArray]:
        """Each row's numbers of units from `first` to `ever`: labels, the row's position, and the number."""
        sizes = self.ever.data - first.data + 1
        row = np.repeat(np.arange(len(sizes)), sizes)
        units = first.to_numpy()[row] + np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        labels = [f"{name}×{number}" for name, number in zip(self.rows[row], units, strict=True)]
        index = pd.Index(labels, name=f"{self.rows.name}_{dim}", dtype=object)
        return index, along(index, row), along(index, units)

    def _of(self, source: Expr, row: xr.DataArray) -> Expr:
        return pick(source, str(self.rows.name), row)

    @cached_property
    def _ladder(self) -> Expr:
        """For each unit above `always`, 1 if it is in service. A row with several such units gets binaries."""
        index, row, units = self._numbered(self.always + 1, "unit")
        several, dim = self.ever - self.always > 1, self.rows.name
        ladder = self._of(self.count - self.always, row) * (1.0 * ~self._of(several, row))
        if several.any():
            low, high = (1.0 * (units <= self._of(limit, row)) for limit in self.whole_range)
            name, mask = f"{dim}_has_unit_{len(self.model.variables)}", self._of(several, row)
            over = [low.indexes[dim] for dim in low.transpose(..., index.name).dims]
            binary = add_variables(self.model, name, over, low, high, mask, kind="integer")
            counted = collect(binary, row, self.rows) + self.always
            add_constraints(self.model, name, counted == self.count, several)
            below = pick(binary, str(index.name), along(index, np.arange(len(index)) - 1))
            ordered = units > self._of(self.always, row) + 1
            add_constraints(self.model, f"{name}_in_order", binary <= below, ordered)
            ladder = ladder + binary
        return ladder

    def at_least(self, row: xr.DataArray, units: xr.DataArray) -> Expr:
        """1 while the rows at the positions `row` have `units` or more in service, else 0."""
        indexes, (at, wanted) = broadcast(row, units)
        always, ever, spare = self.always.data[at], self.ever.data[at], self.ever.data - self.always.data
        open_, certain = (wanted > always) & (wanted <= ever), Labelled(indexes, wanted <= always)
        if not open_.any():
            return self._of(self.count, row) * 0 + certain
        rung = Labelled(indexes, np.where(open_, (spare.cumsum() - spare)[at] + wanted - always - 1, 0))
        return self._ladder.pick(f"{self.rows.name}_unit", rung) * Labelled(indexes, open_) + certain

    @cached_property
    def states(self) -> States:
        """The count as alternatives."""
        index, row, units = self._numbered(self.always.clip(min=1), "state")
        least, most = self._of(self.least, row), self._of(self.most, row)
        share_range = 1 * ((least == units) & (most == units)), 1 * ((least <= units) & (units <= most))
        share = self.at_least(row, units) - self.at_least(row, units + 1)
        return States(index, self.rows, row, units, share, share_range)

    @cached_property
    def on(self) -> Expr:
        """1 while a row has any unit in service, else 0."""
        return self.at_least(along(self.rows, np.arange(len(self.rows))), xr.ones_like(self.ever))

    @cached_property
    def may_be_off(self) -> xr.DataArray:
        """Rows that can be in service and out of it."""
        return (self.always == 0) & (self.ever > 0)


class Remaining(Service):
    """What is left of a service once `lost` units of each row have failed, if it had them. It adds no variable.

    A fraction is part of one unit, such as a plant's largest machine. An infinite loss takes all of a continuous row.
    """

    def __init__(self, before: Service, lost: xr.DataArray, alike: bool = False) -> None:
        """If the levels are `alike`, `least` and `most` are the same in all."""
        entirely = lost == np.inf
        given, lost = lost.where(~entirely, 0), lost.where(~before.continuous, 0)
        self._before, self._whole = before, np.floor(lost).astype(int) + entirely
        row = along(before.rows, np.arange(len(before.rows)))
        count = (before.count - np.minimum(lost, before.always) - (given - lost)) * (1.0 * ~entirely)
        for step in range(1, int(np.ceil((lost.clip(max=before.ever) - before.always).max())) + 1):
            unit = before.always + step
            count = total([count, before.at_least(row, unit) * -(lost - unit + 1).clip(0, 1)])
        least, most = ((limit - given).clip(min=0).where(~entirely, 0) for limit in (before.least, before.most))
        super().__init__(before.model, before.rows, count, least, most, before.continuous.data, ~entirely)
        if alike:
            self.least, self.most = self.least * 0 + self.least.min("level"), self.most * 0 + self.most.max("level")

    def at_least(self, row: xr.DataArray, units: xr.DataArray) -> Expr:
        """As for any service."""
        return self._before.at_least(row, units + self._of(self._whole, row))
