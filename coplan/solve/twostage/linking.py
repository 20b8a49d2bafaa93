"""Decouple linking constraints, such as a CO2 cap or the rows of a CVaR, by resource allocation.

Each snapshot's part of a linking row gets a budget variable in the first stage. The subproblem keeps within its
budget, and the master limits the budgets' sum. See Jacobson, Pecci, Sepulveda, Xu and Jenkins, arXiv 2302.10037.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.highs import Highs
from coplan.solve.matrix import Matrix, scaled_cost

FIRST_STAGE = -1


@dataclass(frozen=True)
class CostBudgets:
    """Budget variables that equal a multiple of a subproblem's cost, as in a CVaR: `columns` = `factors` × cost.

    A subproblem minimises its cost anyway, so it needs no row for such a budget. The master ties the two instead.
    """

    columns: np.ndarray
    subproblems: np.ndarray
    factors: np.ndarray


NO_COST_BUDGETS = CostBudgets(*np.zeros((3, 0), dtype=int))


def decouple_linking_constraints(
    matrix: Matrix, snapshot: np.ndarray, cost_budgets: bool, linking: np.ndarray | bool = False
) -> tuple[Matrix, np.ndarray, np.ndarray, CostBudgets]:
    """Give each snapshot a budget variable for every row that spans several, or is known to be `linking`.

    Returns the new matrix, the snapshot of its columns and of its rows, and any `CostBudgets`, if those are allowed.
    """
    earliest, last = _snapshot_range(matrix.rows, snapshot)
    spanning = (earliest != last) | (linking & (last != FIRST_STAGE))
    if not spanning.any():
        return matrix, snapshot, last, NO_COST_BUDGETS
    entries = matrix.rows.tocoo()
    (height, width), row = entries.shape, entries.row.astype(np.int64)
    moved = spanning[row] & (snapshot[entries.col] != FIRST_STAGE)
    pairs, part = np.unique(np.stack([row[moved], snapshot[entries.col[moved]]]), axis=1, return_inverse=True)
    (parent, subproblem), new = pairs, np.arange(pairs.shape[1])
    size = np.zeros(len(new))
    np.maximum.at(size, part, np.abs(entries.data[moved]))
    data = entries.data.copy()
    row[moved], data[moved] = height + part, data[moved] / size[part]
    floored, capped = np.isfinite(matrix.row_low[parent]), np.isfinite(matrix.row_high[parent])
    cost_terms = np.bincount(snapshot + 1, matrix.cost != 0)[subproblem + 1]
    factors = _multiples(data[moved], matrix.cost[entries.col[moved]], part, cost_terms)
    on_cost = cost_budgets & (((factors > 0) & ~floored) | ((factors < 0) & ~capped))
    rows = sparse.csr_array(
        (
            np.concatenate([data, size, -np.ones(len(new))]),
            (
                np.concatenate([row, parent, height + new]),
                np.concatenate([entries.col, width + new, width + new]),
            ),
        ),
        shape=(height + len(new), width + len(new)),
    )
    ends = data[moved] * np.stack([matrix.low, matrix.high])[:, entries.col[moved]]
    decoupled = Matrix(
        rows[np.append(np.arange(height), height + new[~on_cost])],
        np.concatenate([matrix.row_low, np.where(floored, 0, -np.inf)[~on_cost]]),
        np.concatenate([matrix.row_high, np.where(capped, 0, np.inf)[~on_cost]]),
        np.concatenate([matrix.cost, np.zeros(len(new))]),
        np.concatenate([matrix.low, np.bincount(part, ends.min(axis=0))]),
        np.concatenate([matrix.high, np.bincount(part, ends.max(axis=0))]),
        np.concatenate([matrix.integer, np.zeros(len(new), dtype=bool)]),
        matrix.options,
    )
    return (
        decoupled,
        np.concatenate([snapshot, np.full(len(new), FIRST_STAGE, dtype=np.int32)]),
        np.concatenate([np.where(spanning, FIRST_STAGE, last), subproblem[~on_cost]]),
        CostBudgets((snapshot == FIRST_STAGE).sum() + new[on_cost], subproblem[on_cost], factors[on_cost]),
    )


def _snapshot_range(rows: sparse.csr_array, snapshot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last snapshot that each row touches."""
    filled = np.flatnonzero(np.diff(rows.indptr))
    touched = snapshot[rows.indices]
    earliest, last = np.full((2, rows.shape[0]), FIRST_STAGE, dtype=np.int32)
    if len(filled):
        last[filled] = np.maximum.reduceat(touched, rows.indptr[filled])
        # As an unsigned number, the first stage comes after every snapshot.
        earliest[filled] = np.minimum.reduceat(touched.view(np.uint32), rows.indptr[filled]).view(np.int32)
    return earliest, last


def _multiples(terms: np.ndarray, costs: np.ndarray, part: np.ndarray, cost_terms: np.ndarray) -> np.ndarray:
    """For each budget, the ratio of its `terms` to its subproblem's costs; 0 if they are not proportional."""
    ratios = np.divide(terms, costs, out=np.zeros(len(terms)), where=costs != 0)
    counts = np.bincount(part)
    mean = np.bincount(part, ratios) / counts
    unlike = np.bincount(part, ~np.isclose(ratios, mean[part], rtol=1e-9, atol=0))
    return np.where((unlike == 0) & (counts == cost_terms), mean, 0.0)


class BudgetSolver:
    """An LP that sets a plan's cost budgets, and the `dependent` columns, such as a value at risk."""

    def __init__(self, first: Matrix, cost_budgets: CostBudgets, dependent: np.ndarray) -> None:
        self._budgets, self._dependent = cost_budgets, dependent
        relaxed, self._unit = scaled_cost(replace(first, integer=np.zeros_like(first.integer)))
        self._lp = Highs(relaxed)
        self._fixed = np.union1d(np.flatnonzero(~dependent), cost_budgets.columns)

    def solve(self, x: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """`x` updated to the subproblems' `costs`, and each one's weight in the objective. None if infeasible."""
        cost_budgets, x, cost_weights = self._budgets, x.copy(), np.ones(len(costs))
        x[cost_budgets.columns] = cost_budgets.factors * costs[cost_budgets.subproblems]
        self._lp.set_bounds(self._fixed, x[self._fixed], x[self._fixed])
        if not self._lp.run() or (values := self._lp.values) is None:
            return None
        np.add.at(
            cost_weights,
            cost_budgets.subproblems,
            self._lp.reduced_costs[cost_budgets.columns] * cost_budgets.factors * self._unit,
        )
        return np.where(self._dependent, values, x), cost_weights
