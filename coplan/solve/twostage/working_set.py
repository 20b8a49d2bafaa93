"""Solve one LP under many similar limits, on a working set of its rows and columns.

Most tangents never bind, and most columns never leave their bound. The LP without them is several times quicker, and
its solution is that of the whole LP if it violates no other row, and if no other column has a favourable reduced cost.
This is row and column generation (sifting): see Bixby, Gregory, Lustig, Marsten and Shanno, Operations Research 40
(1992).
"""

import contextlib

import numpy as np
from scipy import sparse

from coplan.errors import Unbounded
from coplan.solve.deadline import Deadline
from coplan.solve.highs import SolverFailure
from coplan.solve.twostage.limits import Limits
from coplan.solve.twostage.split import Recourse
from coplan.solve.twostage.warm_lp import WarmLp

_TOLERANCE = 1e-7
"""HiGHS's own, for primal and for dual feasibility."""


class WorkingSet:
    """The rows that have been active, and the columns that have been basic or have changed their bound."""

    def __init__(self, recourse: Recourse, cost: np.ndarray) -> None:
        self._recourse, self._cost = recourse, cost
        self._rows = np.zeros(recourse.general.shape[0], dtype=bool)
        self._at_low, self._at_high = np.ones((2, len(cost)), dtype=bool)
        """The columns that have always been nonbasic at that bound."""
        self._lp: WarmLp | None = None
        self._size = 0

    def include(self, whole: WarmLp, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Take in the optimal basis of the `whole` LP, whose columns have these `values` and bounds."""
        basic_rows, basic_columns = whole.highs.basic
        self._rows |= ~basic_rows
        self._at_low &= ~basic_columns & (values <= low)
        self._at_high &= ~basic_columns & (values >= high)

    def solve(self, limits: Limits, deadline: Deadline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each point the values and the duals, and whether they are optimal. What they violate joins the set."""
        matrix, rows, columns = self._recourse.general, self._rows.copy(), ~self._at_low & ~self._at_high
        if self._lp is None or self._size != rows.sum() + columns.sum():
            self._size = rows.sum() + columns.sum()
            self._lp = WarmLp(sparse.csr_array(matrix[rows][:, columns]), self._cost[columns], self._recourse.options)
        high = limits.high
        low = np.minimum(limits.low, high)
        values = np.where(columns, 0, np.where(self._at_low, low, high))
        held = (matrix @ values.T).T
        row_low, row_high = (limits.row_low - held)[:, rows], (limits.row_high - held)[:, rows]
        least, most = low[:, columns], high[:, columns]
        found, prices = np.zeros(least.shape), np.zeros(row_low.shape)
        solved = np.zeros(len(values), dtype=bool)
        for point in np.flatnonzero(np.isfinite(values).all(axis=1) & ~limits.crossed.any(axis=1)):
            deadline.check()
            with contextlib.suppress(SolverFailure, Unbounded):
                if self._lp.solve(row_low[point], row_high[point], least[point], most[point], deadline, retry=False):
                    (found[point], prices[point]), solved[point] = self._lp.highs.primal_and_dual, True
        duals = np.zeros(held.shape)
        values[:, columns], duals[:, rows] = found, prices
        activity, reduced = (matrix @ values.T).T, self._cost - (self._recourse.transposed @ duals.T).T
        violated = (activity < limits.row_low - _TOLERANCE) | (activity > limits.row_high + _TOLERANCE)
        favourable = ((reduced < -_TOLERANCE) & (values < high)) | ((reduced > _TOLERANCE) & (values > low))
        # With nothing left to choose, HiGHS looks at no row.
        violated, favourable = violated & (~rows | ~columns.any()), favourable & ~columns
        self._rows |= violated[solved].any(axis=0)
        entering = favourable[solved].any(axis=0)
        self._at_low &= ~entering
        self._at_high &= ~entering
        return values, duals, solved & ~violated.any(axis=1) & ~favourable.any(axis=1)
