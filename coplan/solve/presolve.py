"""Fix the columns that rows leave no choice, such as the flows of a circuit that is not built.

An LP with such rows has no interior, so the duals of an interior point method grow without limit. That costs it its
accuracy, and makes Benders cuts steep and weak. Here those rows get the smallest duals that are optimal.
See Andersen and Andersen, Mathematical Programming 71 (1995).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.matrix import Matrix

_MOST_PASSES = 6
_TIGHT = 1e-11


@dataclass(frozen=True)
class _Fixings:
    """Columns that were fixed together, each by one row."""

    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray
    sign: float
    """That of the rows' duals; 0 for equations in one column, whose duals may have either."""


class Presolved:
    """`matrix` is the LP with those columns fixed."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = replace(matrix, low=matrix.low.copy(), high=matrix.high.copy())
        self._entries = sparse.coo_array(matrix.rows, copy=True)
        self._entries.eliminate_zeros()
        self._steps: list[_Fixings] = []
        for _ in range(_MOST_PASSES):
            steps = [self._fix_by_equations(), self._fix_by_forcing(-1.0), self._fix_by_forcing(1.0)]
            if not (steps := [step for step in steps if len(step.rows)]):
                break
            self._steps += steps

    def _fix_by_equations(self) -> _Fixings:
        lp, entries = self.matrix, self._entries
        free = lp.low < lp.high
        alone = (np.bincount(entries.row, free[entries.col], len(lp.row_low)) == 1) & (lp.row_low == lp.row_high)
        at = np.flatnonzero(alone[entries.row] & free[entries.col])
        value = (lp.row_low - lp.rows @ np.where(free, 0, lp.low))[entries.row[at]] / entries.data[at]
        within = (lp.low[entries.col[at]] <= value) & (value <= lp.high[entries.col[at]])
        return self._fix(at[within], value[within], 0.0)

    def _fix_by_forcing(self, sign: float) -> _Fixings:
        """Rows that hold only with every column at a bound: at their lower end if `sign` is 1, else at their upper."""
        lp, entries = self.matrix, self._entries
        bound = np.where(entries.data * sign > 0, lp.high[entries.col], lp.low[entries.col])
        utmost = np.bincount(entries.row, entries.data * bound, len(lp.row_low))
        end = lp.row_low if sign > 0 else lp.row_high
        forcing = abs(np.where(np.isfinite(end), end, np.nan) - utmost) <= _TIGHT
        at = np.flatnonzero(forcing[entries.row] & (lp.low < lp.high)[entries.col])
        return self._fix(at, bound[at], sign)

    def _fix(self, at: np.ndarray, values: np.ndarray, sign: float) -> _Fixings:
        columns, first = np.unique(self._entries.col[at], return_index=True)
        self.matrix.low[columns] = self.matrix.high[columns] = values[first]
        return _Fixings(self._entries.row[at[first]], columns, self._entries.data[at[first]], sign)

    def duals(self, duals: np.ndarray) -> np.ndarray:
        """Those of the original LP, from those of `matrix`."""
        duals = duals.copy()
        for step in reversed(self._steps):
            needed = (self.matrix.cost - duals @ self.matrix.rows)[step.columns] / step.coefficients
            if step.sign:
                size = np.zeros(len(duals))
                np.maximum.at(size, step.rows, needed * step.sign)
                duals += size * step.sign
            else:
                duals[step.rows] += needed
        return duals
