"""Units of an LP's columns and rows in which PIQP does not stall.

It equilibrates the matrix, but not the values. A column that has far to go for a tiny cost is then left behind: a
piecewise cost in a level of little weight, or the energy in a seasonal store.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.matrix import Matrix

_HUGE, _MODERATE, _MOST_FOR_A_COST = 1e5, 2.0**10, 2.0**12


@dataclass(frozen=True)
class Units:
    """All are powers of two."""

    columns: np.ndarray
    rows: np.ndarray

    @classmethod
    def for_free_costs(cls, lp: Matrix) -> "Units":
        """Each column with a cost and no bounds becomes as large as the other terms of its rows."""
        columns = np.ones(len(lp.cost))
        if (is_free := np.isinf(lp.low) & np.isinf(lp.high) & (lp.cost != 0)).any():
            own, ratio = sparse.coo_array(abs(lp.rows[:, is_free])), np.ones(is_free.sum())
            np.maximum.at(ratio, own.col, _largest(lp.rows)[own.row] / own.data)
            columns[is_free] = _power_of_two(ratio).clip(max=_MOST_FOR_A_COST)
        return cls(columns, np.ones(len(lp.row_low)))

    def are_too_small_for(self, values: np.ndarray) -> bool:
        """Whether any of a solution's `values` is huge in them."""
        return bool((abs(values) > _HUGE * self.columns).any())

    def for_values(self, lp: Matrix, values: np.ndarray) -> "Units":
        """With larger ones for the columns whose `values` are huge, and for their rows."""
        is_huge = (lp.low < lp.high) & (abs(values) > _HUGE * self.columns)
        columns = np.where(is_huge, _power_of_two(abs(values) / _MODERATE), self.columns)
        return Units(columns, _power_of_two(_largest((lp.rows != 0) @ sparse.diags_array(columns * is_huge))))

    def scaled(self, lp: Matrix) -> Matrix:
        """The LP in these units."""
        if (self.columns == 1).all():
            return lp
        rows = sparse.csr_array(sparse.diags_array(1 / self.rows) @ lp.rows @ sparse.diags_array(self.columns))
        limits = lp.row_low / self.rows, lp.row_high / self.rows
        bounds = lp.low / self.columns, lp.high / self.columns
        return replace(Matrix(rows, *limits, lp.cost * self.columns, *bounds, lp.integer), options=lp.options)


def _largest(rows: sparse.csr_array) -> np.ndarray:
    return np.ravel(abs(rows).max(axis=1).toarray())


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    return 2 ** np.log2(sizes.clip(min=1)).round()
