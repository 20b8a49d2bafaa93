"""Plans as genes, for searches: one for each candidate unit, holding its build year from 1, or 0 for never."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case import years
from coplan.case.case import Case
from coplan.case.schema import ASSETS
from coplan.case.years import Builds
from coplan.physics.clearing import TABLES, Units


class Genes:
    """What each choice of each gene costs, and when its unit then serves. Arrays are over (gene, choice, ...)."""

    def __init__(self, case: Case) -> None:
        self.case, self.years = case, max(len(case.years), 1)
        sizes = np.cumsum([0, *(len(getattr(case, table)) for table in TABLES)])
        self._rows = {table: slice(a, b) for table, a, b in zip(TABLES, sizes, sizes[1:], strict=False)}
        self.row = np.repeat(np.arange(sizes[-1]), np.concatenate([getattr(case, table).max_new for table in TABLES]))
        """The position of each gene's row, among those of all four tables."""
        named = [(table, name) for table in TABLES for name in getattr(case, table).index]
        self.assets = pd.DataFrame(named, columns=["table", "name"], dtype=object)
        self._old = self._joined(years.old_units).astype(int)
        self._each = np.arange(len(self.row))

        def by_choice(values: np.ndarray) -> np.ndarray:
            values = np.moveaxis(values[..., self.row], -1, 0)
            return np.concatenate([np.zeros_like(values[:, :1]), values], axis=1)

        self.cost = by_choice(self._joined(years.present_cost))
        self.allowed = by_choice(self._joined(years.most_builds) > 0) | (np.arange(self.years + 1) == 0)
        serving = np.ones((1, 1, sizes[-1]), dtype=bool)
        if len(case.years):
            serving = np.concatenate([years.serving(case, t).transpose("built_year", "year", ...) for t in TABLES], -1)
        self._serving = by_choice(serving)
        yearly, outlay = (
            self._joined(cost_of)[0, self.row, None, None] for cost_of in (years.annual_cost, years.outlay)
        )
        table_of = np.array(TABLES)[np.searchsorted(sizes, self.row, side="right") - 1]
        spending = [self._serving * yearly * (table_of == table)[:, None, None] for table in case.budgets]
        self._spending = np.concatenate([*spending, np.eye(self.years + 1)[:, 1:] * outlay], axis=-1)
        by_year = case.years.budget.fillna(np.inf) if len(case.years) else [np.inf]
        self._budgets = np.append(np.repeat(list(case.budgets.values()), self.years), by_year)

    def _joined(self, quantity: Callable[[Case, str], xr.DataArray]) -> np.ndarray:
        """A quantity of each table, as one array over (year, row)."""
        arrays = [quantity(self.case, table) for table in TABLES]
        arrays = [array.transpose(..., *(set(array.dims) - {"year"})) for array in arrays]
        return np.concatenate([np.broadcast_to(array, (self.years, array.shape[-1])) for array in arrays], axis=-1)

    def __len__(self) -> int:
        return len(self.row)

    def investment(self, genes: np.ndarray) -> float:
        """What a plan costs, as the objective counts it."""
        return self.cost[self._each, genes].sum()

    def overspent(self, genes: np.ndarray) -> float:
        """By how many $ a plan is over its budgets."""
        return (self._spending[self._each, genes].sum(axis=0) - self._budgets * (1 + 1e-9)).clip(min=0).sum()

    def serving(self, genes: np.ndarray) -> np.ndarray:
        """Whether each gene's unit serves, over (gene, year)."""
        return self._serving[self._each, genes]

    def counts(self, genes: np.ndarray) -> np.ndarray:
        """Units in service, over (year, row)."""
        counts = self._old.copy()
        np.add.at(counts.T, self.row, self.serving(genes))
        return counts

    def units(self, counts: np.ndarray) -> Units:
        """One year's `counts`, by table."""
        return {table: counts[rows] for table, rows in self._rows.items()}

    def builds(self, genes: np.ndarray) -> Builds:
        """A plan, as a model takes it."""
        built = np.zeros_like(self._old)
        np.add.at(built.T, self.row, (genes[:, None] > 0) & (genes[:, None] <= np.arange(1, self.years + 1)))
        builds = {table: years.most_builds(self.case, table) * 0 for table in ASSETS}
        for table, rows in self._rows.items():
            template: xr.DataArray = builds[table].transpose(..., *(set(builds[table].dims) - {"year"}))
            builds[table] = template.copy(data=built[:, rows].reshape(template.shape))
        return builds

    def of(self, builds: Builds) -> np.ndarray:
        """The genes of a plan."""
        built = self._joined(lambda _, table: builds[table])[:, self.row]
        has = built > self._each - np.searchsorted(self.row, self.row)
        return np.where(has.any(axis=0), has.argmax(axis=0) + 1, 0)
