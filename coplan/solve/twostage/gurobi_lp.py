"""A subproblem's LP in Gurobi, which keeps its basis from one solve to the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from coplan.errors import InputError, Unbounded
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.twostage.warm_lp import WarmLp

_OPTIONS = {"OutputFlag": 0, "Threads": 1, "DualReductions": 0, "FeasibilityTol": 1e-7, "OptimalityTol": 1e-7}
"""The workers share the cores already, and the tolerances are those of the masters."""


class GurobiLp(WarmLp):
    """Each row equals a variable of its own, whose bounds are the row's."""

    def __init__(self, rows: sparse.csr_array, cost: np.ndarray, options: Mapping[str, Any]) -> None:
        import gurobipy

        self._gurobi, self._width, height = gurobipy, len(cost), rows.shape[0]
        try:
            # Threads must not share an environment.
            self._model = gurobipy.Model(env=gurobipy.Env(params={**_OPTIONS, **options}))
        except (gurobipy.GurobiError, TypeError, ValueError) as error:
            raise InputError(
                f"setting solver: Gurobi does not start ({error}); check its licence and options"
            ) from None
        self._columns = self._model.addMVar(self._width + height)
        entries = sparse.hstack([rows, -sparse.eye_array(height)], format="csr")
        self._rows = self._model.addMConstr(sparse.csr_matrix(entries), self._columns, "=", np.zeros(height))
        self.set_cost(cost)

    def set_cost(self, cost: np.ndarray) -> None:
        """Change the costs."""
        self._columns[: self._width].Obj = cost

    def solve(
        self,
        row_low: np.ndarray,
        row_high: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        deadline: Deadline | None,
        retry: bool = True,
    ) -> bool:
        """As for any LP."""
        model, codes = self._model, self._gurobi.GRB
        self._columns.LB, self._columns.UB = np.append(low, row_low), np.append(high, row_high)
        model.Params.TimeLimit = np.inf if deadline is None else deadline.left
        try:
            model.optimize()
        except self._gurobi.GurobiError as error:
            raise InputError(f"setting solver: Gurobi refuses a subproblem ({error}); use solver highs") from None
        if model.Status in (codes.TIME_LIMIT, codes.INTERRUPTED):
            raise OutOfTime
        if model.Status == codes.UNBOUNDED:
            raise Unbounded
        if model.Status not in (codes.OPTIMAL, codes.INFEASIBLE):
            raise SolverFailure(f"Gurobi failed on a subproblem (status {model.Status}); try --solver highs")
        return model.Status == codes.OPTIMAL

    @property
    def optimum(self) -> tuple[float, np.ndarray, np.ndarray]:
        """As for any LP."""
        return self._model.ObjVal, np.array(self._columns.X[: self._width]), np.array(self._rows.Pi)

    def start_like(self, other: WarmLp) -> None:
        """It keeps its own basis."""
