"""An LP that is solved again and again with other limits, each time from its last basis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.highs import Highs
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

    def start_like(self, other: "WarmLp") -> None:
        """Begin from the last basis of another LP of this shape, which saves a cold start."""
        if (basis := other.highs.native.getBasis()).valid:
            self.highs.native.setBasis(basis)
