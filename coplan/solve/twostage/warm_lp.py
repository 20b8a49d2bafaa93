"""An LP that is solved again and again with other limits: each time from its last basis, or if it is large, afresh."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.highs import Highs
from coplan.solve.interior import OPTIMAL, NoOptimum, PrimalDual, solve_interior
from coplan.solve.matrix import Matrix


class WarmLp:
    """Only what has changed is sent to HiGHS."""

    def __init__(self, rows: sparse.csr_array, cost: np.ndarray, options: Mapping[str, Any]) -> None:
        self._row_low, self._row_high = np.zeros((2, rows.shape[0]))
        self._low, self._high = np.zeros((2, len(cost)))
        self._cost, limits = cost, (self._low, self._high)
        self.highs = Highs(Matrix(rows, self._row_low, self._row_high, cost, *limits, cost > np.inf, options))

    def set_cost(self, cost: np.ndarray) -> None:
        """Change the costs."""
        if len(changed := np.flatnonzero(cost != self._cost)):
            self.highs.set_costs(changed, cost[changed])
        self._cost = cost

    def solve(
        self,
        row_low: np.ndarray,
        row_high: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        deadline: Deadline | None,
        retry: bool = True,
    ) -> bool:
        """As `Highs.run`, within these limits."""
        if len(changed := ((row_low != self._row_low) | (row_high != self._row_high)).nonzero()[0]):
            self.highs.set_row_bounds(changed, row_low[changed], row_high[changed])
        if len(changed := ((low != self._low) | (high != self._high)).nonzero()[0]):
            self.highs.set_bounds(changed, low[changed], high[changed])
        self._row_low, self._row_high, self._low, self._high = row_low, row_high, low, high
        return self.highs.run(deadline, retry=retry)

    @property
    def optimum(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, the values and the duals of the last solve."""
        return self.highs.objective, *self.highs.primal_and_dual

    @property
    def duality_gap(self) -> float:
        """The most by which the cost of the last solve may exceed the optimum. A basic solution has no gap."""
        return 0.0

    def start_like(self, other: "WarmLp") -> None:
        """Begin from the last basis of another LP of this shape, which saves a cold start."""
        if (basis := other.highs.native.getBasis()).valid:
            self.highs.native.setBasis(basis)


class LargeLp(WarmLp):
    """The interior point method from scratch beats the simplex method from a basis. HiGHS steps in where it fails."""

    def __init__(self, rows: sparse.csr_array, cost: np.ndarray, options: Mapping[str, Any]) -> None:
        none = np.zeros(0)
        self._matrix, self._found = Matrix(rows, none, none, cost, none, none, cost > np.inf, options), (none, none)

    def set_cost(self, cost: np.ndarray) -> None:
        """Change the costs."""
        self._matrix = replace(self._matrix, cost=cost)

    def solve(
        self,
        row_low: np.ndarray,
        row_high: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        deadline: Deadline | None,
        retry: bool = True,
    ) -> bool:
        """As for any LP. Without `retry`, False means only that no optimum was found."""
        matrix = replace(self._matrix, row_low=row_low, row_high=row_high, low=low, high=high)
        found: PrimalDual | None = None
        try:
            found = solve_interior(matrix, deadline)
        except NoOptimum:
            if not retry:
                return False
        if found is None:
            if not (highs := Highs(matrix, is_retry=True, solver="ipm")).run(deadline, retry=retry):
                return False
            found = highs.primal_and_dual
        self._found = found
        return True

    @property
    def optimum(self) -> tuple[float, np.ndarray, np.ndarray]:
        """As for any LP."""
        return float(self._matrix.cost @ self._found[0]), *self._found

    @property
    def duality_gap(self) -> float:
        """An interior point stops short of the optimum."""
        return OPTIMAL * max(self.optimum[0], 1.0)

    def start_like(self, other: WarmLp) -> None:
        """It has no basis."""
