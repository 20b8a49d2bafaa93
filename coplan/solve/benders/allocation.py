"""Share out the budgets of linking constraints, such as a CO2 cap, by pricing them.

Given the whole numbers, every subproblem faces one price for each linking row, and Dantzig-Wolfe decomposition with a
box step finds the prices at which those rows hold. Cuts at a common price add up to a cut on the total. Cuts at given
budgets would have to discover, snapshot by snapshot, that their prices should be equal.
See Marsten, Hogan and Blankenship, Operations Research 23 (1975).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.twostage.split import Subproblem
from coplan.solve.twostage.subproblem import SubproblemResult

Solve = Callable[[np.ndarray, np.ndarray | None], list[SubproblemResult]]
"""The results of some subproblems, from a first stage and any prices of its columns."""

_MOST_ROUNDS = 30
_FIRST_STEP, _WIDENING = 0.1, 4.0
"""A price may move by this share of itself at first, and so many times further each time that was too little."""
_OUT_OF_REACH = 1e4
"""Once the budgets are worth so many times the whole cost, no price will make their rows hold."""
_UNUSED = 1e-9


@dataclass(frozen=True)
class Allocation:
    """The `results` give cuts at a first stage. No sharing of its budgets costs less than `bound`."""

    results: list[SubproblemResult]
    bound: float
    x: np.ndarray | None = None
    """That first stage with the best budgets, if they were found."""


class Allocator:
    """Every free continuous column of `first` is a budget. It remembers its last prices."""

    def __init__(self, first: Matrix) -> None:
        self._is_budget = ~first.integer & (first.low < first.high)
        linking = abs(first.rows) @ self._is_budget > 0
        size = abs(first.rows[linking]) @ self._is_budget
        self._first, self._rows = first, sparse.csr_array(sparse.diags_array(1 / size) @ first.rows[linking])
        self._low, self._high = first.row_low[linking] / size, first.row_high[linking] / size
        self._duals = np.zeros(len(size))

    def at_last_prices(self, x: np.ndarray, solve: Solve) -> list[SubproblemResult]:
        """Results that give cuts at `x`, with no search."""
        return self._moved(solve(x * ~self._is_budget, self._prices(self._duals)), x)

    def _prices(self, duals: np.ndarray) -> np.ndarray:
        return -(self._rows.T @ duals) * self._is_budget

    def _moved(self, results: list[SubproblemResult], x: np.ndarray) -> list[SubproblemResult]:
        budgets = x * self._is_budget
        return [replace(result, value=result.value + result.slope @ budgets) for result in results]

    def allocate(
        self, x: np.ndarray, subproblems: Sequence[Subproblem], solve: Solve, cutoff: float, accuracy: float
    ) -> Allocation:
        """Search for prices until the cost of `x` is known within `accuracy`, or is sure to reach the `cutoff`."""
        plain, duals = x * ~self._is_budget, self._duals
        known, size = duals, max(np.abs(self._first.cost) @ np.abs(x), accuracy)
        taken = self._rows @ plain
        low, high, costs, usages = self._low - taken, self._high - taken, [], []
        best, step = Allocation([], -np.inf), np.zeros(len(duals))
        for _ in range(_MOST_ROUNDS):
            results = solve(plain, prices := self._prices(duals))
            if not all(result.feasible for result in results):
                return Allocation(self._moved(results, x), np.inf)
            values = np.array([result.value for result in results])
            sides = np.where(duals > 0, low, np.where(duals < 0, high, 0))
            if (bound := self._first.cost @ plain + values.sum() + duals @ sides) > best.bound:
                best, self._duals = Allocation(self._moved(results, x), bound), duals
            usages.append(usage := _usage(subproblems, results, len(x)))
            costs.append(values - usage @ prices)
            size, amounts = max(size, np.abs(costs[-1]).sum()), abs(self._rows) @ abs(usage).sum(axis=0)
            if np.abs(duals) @ (amounts + np.abs(sides)) > _OUT_OF_REACH * size:
                # Cuts at such prices would ruin the master's numerics. Fixed budgets give feasibility cuts instead.
                self._duals = known
                return Allocation(solve(x, None), -np.inf)
            if best.bound >= cutoff:
                break
            if not step.any():
                # At a typical price, the use of a budget is worth as much as the whole cost.
                typical = size / np.maximum(amounts + np.abs(np.where(np.isfinite(high), high, low)), 1e-6)
                step = _FIRST_STEP * np.where(duals == 0, typical, np.maximum(np.abs(duals), typical / 20))
            shares, duals, missed = self._mix(
                np.array(costs), usages, low, high, step, max(accuracy, 1e-9 * abs(bound))
            )
            step = np.where(missed, step * _WIDENING, step)
            if not missed.any() and self._first.cost @ plain + (shares * costs).sum() - best.bound <= accuracy:
                budgets = sum(share @ usage for share, usage in zip(shares, usages, strict=True))
                return replace(best, x=(plain + budgets).clip(self._first.low, self._first.high))
        return best

    def _mix(
        self, costs: np.ndarray, usages: list, low: np.ndarray, high: np.ndarray, step: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The restricted master: each subproblem's shares of its operations so far, new duals, and the rows missed."""
        (rounds, count), unit, height = costs.shape, 1e3 * accuracy, len(low)
        rows = [
            [self._rows @ sparse.vstack(usages).T, sparse.eye_array(height), -sparse.eye_array(height)],
            [sparse.hstack([sparse.eye_array(count)] * rounds), None, None],
        ]
        cost = np.concatenate([(costs - costs[0]).ravel(), self._duals + step, step - self._duals]) / unit
        (least, most), none = (np.append(side, np.ones(count)) for side in (low, high)), np.zeros(len(cost))
        master = Highs(Matrix(sparse.block_array(rows, format="csr"), least, most, cost, none, none + np.inf, none > 0))
        if not master.run():
            raise SolverFailure("HiGHS failed to share out the budgets of a linking constraint; try --method direct")
        values, duals = master.primal_and_dual
        duals = (duals[:height] * unit).clip(np.where(np.isinf(high), 0, -np.inf), np.where(np.isinf(low), 0, np.inf))
        return (
            values[: costs.size].reshape(costs.shape),
            duals,
            values[costs.size :].reshape(2, -1).sum(axis=0) > _UNUSED,
        )


def _usage(subproblems: Sequence[Subproblem], results: list[SubproblemResult], width: int) -> sparse.csr_array:
    """Over subproblem and first-stage column, the budgets that the `results` take."""
    columns, values = [np.zeros(0, dtype=int)] * len(results), [np.zeros(0)] * len(results)
    for number, (subproblem, result) in enumerate(zip(subproblems, results, strict=True)):
        if result.usage is not None:
            columns[number] = subproblem.budgets.indices
            values[number] = np.repeat(result.usage, np.diff(subproblem.budgets.indptr))
    starts = np.cumsum([0, *map(len, columns)])
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape=(len(results), width))
