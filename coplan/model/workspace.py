"""What the parts of a model share while it is built."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model

from coplan.case.case import Case, once_per_case
from coplan.case.components import places_at, times
from coplan.case.derived import has_variable_rating, highest_rating_mva, labelled, row_labels, varied
from coplan.case.flows import varied_gain
from coplan.case.labels import with_labels
from coplan.case.periods import periods_of
from coplan.case.ports import PLACES, Port
from coplan.case.schema import TABLES
from coplan.case.settings import Settings
from coplan.case.years import year_weights
from coplan.model.algebra import Expr, along, collect, pick, positions
from coplan.model.corrections import Corrections
from coplan.model.expression import Constraint, Labelled, add_constraints, add_variables, broadcast, total
from coplan.model.scales import Scales, find_scales
from coplan.model.service import Service

_WIDEST_SUM = 32


class _Tables(dict[str, xr.Dataset]):
    """A case's tables as Datasets, each made when it is first needed.

    A line's `rating_mva` is the highest that it can have; `power/ratings.py` keeps it to the one that it has.
    """

    def __init__(self, case: Case, highest_rating: xr.DataArray | None) -> None:
        self._case, self._highest_rating = case, highest_rating

    def __missing__(self, table: str) -> xr.Dataset:
        data = labelled(self._case, table)
        if table == "lines" and has_variable_rating(self._case).any():
            highest = highest_rating_mva(self._case) if self._highest_rating is None else self._highest_rating
            return self.setdefault(table, data.assign(rating_mva=highest))
        return data


class Workspace:
    """A model under construction: its data, its balances so far, its costs and what it will report."""

    def __init__(
        self,
        case: Case,
        settings: Settings,
        scenarios: xr.Dataset,
        corrections: Corrections,
        intact: "Workspace | None" = None,
        prefix: str = "",
    ) -> None:
        """Given the `intact` network's workspace, this one adds to its model, under names with a `prefix`."""
        self.case, self.settings, self.scenarios, self.corrections = case, settings, scenarios, corrections
        self.model: Model = Model() if intact is None else intact.model
        self.prefix, self.intact = prefix, intact or self
        self.stand_ins: list[tuple[Expr, Any]] = [] if intact is None else intact.stand_ins
        """Flows, each with the stand-in limit or the last tangent that it must stay below for the model to hold."""
        self.squares: list[tuple[Expr, Expr, Expr, xr.DataArray]] = []
        """Quadratic costs: each one's estimate, and the output, units and factor of factor × output² / units."""
        self.shared: dict[str, Any] = {}
        """What one part has built and another may need."""
        self.curves: list[tuple[str, str, str]] = [] if intact is None else intact.curves
        """Equations that no linear model can hold: a function's name, and the variables it takes and gives."""
        self.data = _Tables(case, corrections.highest_rating_mva)
        self.years = year_weights(case)
        self.hours: xr.DataArray = (
            self.years.get("present_worth", 1.0) * self.data["levels"].hours * scenarios.probability
        )
        """The expected hours of each snapshot: in a year, or discounted over the years that it stands for."""
        self.snapshots: list[pd.Index] = [self.hours.indexes[dim] for dim in self.hours.dims]
        self.service: dict[str, Service] = {}
        self.committed: dict[str, Service] = {}
        """For the tables with committable rows, those of the units in service that are switched on."""
        self.commitments: list[str] = [] if intact is None else intact.commitments
        """The names of the integers that switch them, which belong to the operation and not to the plan."""
        self.rates: dict[str, list[Expr]] = defaultdict(list)
        """Costs in $/h, by kind. A component's are over its rows, so that a market can tell who bears them."""
        self.outputs: dict[str, Any] = {}
        """Expressions, or functions of a solution, by their name in the result."""
        self._injections: dict[str, list[Expr]] = defaultdict(list)
        # linopy takes no constant in an objective, and drops a row with no variable even if it is false.
        self.one: Expr = add_variables(self.model, "one", [], 1, 1) if intact is None else intact.one

    @cached_property
    def scales(self) -> Scales:
        """The sizes of the case's flows, which are the same after an outage."""
        if self.intact is not self:
            return self.intact.scales
        return self.corrections.scales or find_scales(self.case, self.extremes, self.corrections.widening)

    @property
    def extremes(self) -> xr.Dataset:
        """The scenarios that the scales are taken from."""
        given = self.intact.corrections.extremes
        return self.scenarios if given is None else given

    def index(self, table: str) -> pd.Index:
        """The labels of a table's rows."""
        return row_labels(self.case, table)

    def has(self, table: str) -> bool:
        """Whether a table has rows."""
        return len(self.index(table)) > 0

    def where(self, table: str, column: str) -> xr.DataArray:
        """The position of the bus or node that each row names in `column`; -1 if it names none."""
        return _positions(self.case, table, column)

    def at(self, table: str, port: Port) -> xr.DataArray:
        """The position of the place at which each row has a port; -1 if it has none."""
        return along(self.index(table), self.index(PLACES[port.carrier]).get_indexer(places_at(self.case, table, port)))

    def varied(self, table: str, column: str) -> xr.DataArray:
        """A column in each snapshot, as its profiles say."""
        return varied(self.case, self.scenarios, table, column)

    def running(self, table: str) -> Service:
        """The units that are in service and switched on."""
        return self.committed.get(table) or self.service[table]

    def of_all_units(self, table: str, per_unit: xr.DataArray) -> xr.DataArray:
        """A finite bound on an amount in MW `per_unit`, over all the units that a row can have."""
        service = self.service[table]
        if not service.continuous.any():
            return per_unit * service.ever
        amount = xr.apply_ufunc(times, per_unit, service.most.max(service.most.dims[:-1]))
        return amount.where(~service.continuous, amount.clip(max=self.scales.most_power_mw))

    def previous(self, values: Expr) -> Expr:
        """An array or expression in the level before each, cyclically within its period."""
        return pick(values, "level", along(self.index("levels"), periods_of(self.case).previous))

    def variable(
        self,
        name: str,
        over: pd.Index | Sequence[pd.Index],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        mask: xr.DataArray | None = None,
    ) -> Expr:
        """A continuous variable for every snapshot, as an expression that is zero outside `mask`."""
        coords = [*self.snapshots, *([over] if isinstance(over, pd.Index) else over)]
        return add_variables(self.model, self.prefix + name, coords, lower, upper, mask)

    def curve(self, function: str, argument: str, over: pd.Index, lower: Any, upper: Any) -> Expr:
        """A variable that equals the `sin` or the `square` of another."""
        self.curves.append((function, self.prefix + argument, self.prefix + f"{argument}_{function}"))
        return self.variable(f"{argument}_{function}", over, lower, upper)

    def binary(self, name: str, over: Sequence[pd.Index], mask: xr.DataArray, shared_by: str = "") -> Expr:
        """A binary for every snapshot, or one that is `shared_by` those along a dimension."""
        coords = [index for index in self.snapshots if index.name != shared_by] + list(over)
        return add_variables(self.model, self.prefix + name, coords, 0, 1, mask, kind="binary")

    def rate(self, kind: str) -> Expr:
        """One kind of cost in each snapshot, in $/h."""
        snapshots = {index.name: index for index in self.snapshots}
        summed = (cost.sum([dim for dim in cost.indexes if dim not in snapshots]) for cost in self.rates[kind])
        return total([(self.one * 0).over(snapshots), *summed])

    def choice(self, name: str, over: pd.Index, mask: xr.DataArray) -> Expr:
        """A binary for each level, shared by its scenarios, unless the settings ask for one in each snapshot.

        If they say `relaxed`, it is any share from 0 to 1 in each snapshot.
        """
        if self.settings.directions == "relaxed":
            return self.variable(name, over, 0, 1, mask)
        return self.binary(name, [over], mask, "scenario" if self.settings.directions == "level" else "")

    def require(self, name: str, constraint: Constraint, mask: xr.DataArray | None = None) -> None:
        """Add a constraint where `mask` holds."""
        if constraint.expression.variables.size and (mask is None or mask.data.any()):
            add_constraints(self.model, self.prefix + name, constraint, mask)

    def scaled_variable(
        self,
        name: str,
        over: pd.Index | Sequence[pd.Index],
        limits: tuple[Any, Any],
        scale: Expr,
        scale_range: tuple[xr.DataArray, xr.DataArray],
        mask: xr.DataArray | None = None,
    ) -> Expr:
        """A variable between `limits` times `scale`, such as a rating times the units in service.

        Where `scale_range` leaves the scale no choice, plain bounds do. An infinite limit is none.
        """
        indexes, (low, high, least, most, present) = broadcast(*limits, *scale_range, True if mask is None else mask)
        lower = np.where(low > 0, _finite(low) * least, times(low, most))
        upper = np.where(high < 0, _finite(high) * least, times(high, most))
        variable = self.variable(name, over, Labelled(indexes, lower), Labelled(indexes, upper), mask)
        scenario = tuple(axis for axis, dim in enumerate(indexes) if dim == "scenario")
        for side, limit, sign in (("min", low, -1), ("max", high, 1)):
            # A row is kept in every scenario or none, so that all snapshots have the same shape.
            needed = (most > least) & present & np.isfinite(limit) & _finite(limit).any(scenario, keepdims=True)
            if needed.any():
                within = (variable - scale * Labelled(indexes, _finite(limit))) * sign <= 0
                add_constraints(self.model, f"{self.prefix}{name}_{side}", within, Labelled(indexes, needed))
        return variable

    def output(self, table: str, name: str, low: Any, high: Any, unlimited: float) -> Expr:
        """The total output of each row of an asset table, within one unit's limits times its units.

        `unlimited` stands in for a missing limit of a row that may have no unit at all.
        """
        service = self.running(table)
        indexes, (low, high, may_be_off) = broadcast(low, high, service.may_be_off)
        most = np.where(may_be_off, unlimited, np.inf)
        limits = (
            Labelled(indexes, np.where(np.isfinite(low), low, -most)),
            Labelled(indexes, np.where(np.isfinite(high), high, most)),
        )
        units = service.least, service.most
        if service.continuous.data.any():
            # What has no limit for each unit has none for any fraction of one, down to nothing.
            open_ended = service.continuous & (np.isinf(with_labels(high - low, indexes.values())))
            units = service.least, xr.where(open_ended & (service.most == 0), service.whole_range[1], service.most)
        variable = self.scaled_variable(name, service.rows, limits, service.count, units)
        self.outputs[name] = variable
        for limit, sign in ((low, -1), (high, 1)):
            self.watch(variable * sign, Labelled(indexes, np.where(np.isfinite(limit), np.inf, most)))
        return variable

    def watch(self, flow: Expr, limit: Any) -> None:
        """Note that the model holds only while `flow` is below `limit`, which is infinite where it always holds."""
        if np.isfinite(broadcast(limit)[1][0]).any():
            self.stand_ins.append((flow, limit))

    def inject(self, quantity: str, amount: Expr, at: xr.DataArray | None = None) -> None:
        """Add `amount` (MW or Mvar) to the balances at the positions `at`, or to each balance its own."""
        places = self.index(PLACES[quantity])
        if at is None:
            self._injections[quantity].append(amount)
        elif (at.data >= 0).any():
            self._injections[quantity].append(self._gather(quantity, amount, at, places))

    def connect(self, table: str, port: Port, flow: Expr) -> None:
        """Add a flow to the balances at a port."""
        if ((at := self.at(table, port)).data >= 0).any():
            self.inject(port.carrier, flow * varied_gain(self.case, self.scenarios, table, port), at)

    def _gather(self, quantity: str, amount: Expr, at: xr.DataArray, places: pd.Index) -> Expr:
        """Sum into places. Every sum is padded to the longest, so a hub's goes through subtotals."""
        members = np.bincount(at.to_numpy()[at.to_numpy() >= 0], minlength=len(places))
        if members.max() <= _WIDEST_SUM or members.max() * len(places) <= 8 * members.sum():
            return collect(amount, at, places)
        name = f"{quantity}_subtotal_{len(self.model.variables)}"
        place = pd.Series(at.to_numpy())
        part = place.groupby(place).cumcount() // _WIDEST_SUM
        group, keys = pd.MultiIndex.from_arrays([place, part]).factorize()
        index = pd.RangeIndex(len(keys), name=name + "_part")
        subtotal = self.variable(name, index)
        self.require(name, collect(amount, at.copy(data=group), index) == subtotal)
        return self._gather(
            quantity, subtotal, xr.DataArray(keys.get_level_values(0).to_numpy(), coords=[index]), places
        )

    def close_balances(self) -> None:
        """Require supply to meet demand everywhere, in constraints named `<quantity>_balance`."""
        for quantity, amounts in self._injections.items():
            places = self.index(PLACES[quantity])
            everywhere = self.one.over({index.name: index for index in (*self.snapshots, places)})
            self.require(f"{quantity}_balance", total([everywhere, *amounts]) == 1)


@once_per_case
def _positions(case: Case, table: str, column: str) -> xr.DataArray:
    return positions(row_labels(case, TABLES[table].fields[column].refers_to), labelled(case, table)[column])


def _finite(limit: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(limit), limit, 0.0)
