"""Nodal prices of windows that agree with each other, and that pay for the capacity which is built.

At a given first stage, a window's duals ignore what capacity costs and what stored energy is worth in the next window.
The master's duals value both, as a mean of each subproblem's cuts. A subproblem that may choose its own first stage at
that value is a Lagrangian relaxation, whose duals are as close to optimal for the whole LP as the master's bound is.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.errors import Unbounded
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import Deadline
from coplan.solve.direct import solve_lp
from coplan.solve.highs import SolverFailure
from coplan.solve.twostage.split import Subproblem

_ROUNDING = 1e-12
"""Of the largest cost. An LP's unit of money goes by its smallest too."""


@dataclass(frozen=True)
class Valuation:
    """What the columns of a first stage are worth, and between which limits a subproblem may choose them."""

    slopes: sparse.csr_array
    """Of each subproblem's cost."""
    prices: np.ndarray
    """Of the budgets, from one price for each linking row."""
    low: np.ndarray
    high: np.ndarray

    def of_window(self, subproblems: slice, own: sparse.csr_array) -> "Valuation":
        """For a window, whose first stage is `own` times the whole one."""
        inverse = sparse.csr_array((1 / own.data, own.indices, own.indptr), shape=own.shape)
        return Valuation(self.slopes[subproblems] @ inverse.T, inverse @ self.prices, own @ self.low, own @ self.high)

    def duals(self, number: int, subproblem: Subproblem) -> np.ndarray | None:
        """Of a subproblem's general rows. None if it has nothing to choose, or its LP fails."""
        recourse, used = subproblem.recourse, subproblem.depends_on
        if not (self.low < self.high)[used].any():
            return None
        rent = (self.prices - self.slopes[[number]].toarray()[0])[used] / subproblem.weight
        rent[np.abs(rent) < _ROUNDING * np.abs(np.append(recourse.cost, rent)).max()] = 0
        with contextlib.suppress(SolverFailure, Unbounded):
            if found := solve_lp(subproblem.with_own_first_stage(rent, self.low, self.high), Deadline()):
                return found[1][: recourse.general.shape[0]] * subproblem.weight
        return None


def valuation(state: BendersState, x: np.ndarray) -> Valuation | None:
    """From the master with the whole numbers of `x`; None if that fails."""
    first, cuts = state.first, state.cuts
    low, high = (np.where(first.integer, x, limit) for limit in (first.low, first.high))
    master = state.master(replace(first, low=low, high=high, integer=np.zeros_like(first.integer)))
    try:
        if not master.highs.run():
            return None
    except (SolverFailure, Unbounded):
        return None
    duals, rows = master.highs.primal_and_dual[1] * state.unit, master.highs.model.rows[:, : len(x)]
    at = np.arange(len(duals) - len(cuts), len(duals))
    weights = sparse.csr_array((-duals[at], (cuts.origin, at)), shape=(len(state.problem.weights), len(duals)))
    is_budget = np.arange(len(x)) >= len(state.problem.first_columns)
    prices = -(duals[: len(first.row_low)] @ first.rows) * is_budget
    # A column that a subproblem has no use for costs it nothing, and must not run off for that.
    reach = np.where(is_budget, np.inf, np.abs(x[~is_budget]).max(initial=1))
    slopes = sparse.csr_array(weights @ rows @ sparse.diags_array(1.0 * ~is_budget))
    return Valuation(slopes, prices, np.maximum(low, x - reach), np.minimum(high, x + reach))
