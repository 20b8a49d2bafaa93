"""Elastic budgets: a subproblem may exceed its share of a linking constraint at one price, and sell it at a lower.

At fixed capacity a window's emissions can hardly change, so a rigid budget is either slack or met by load shedding,
and its cuts say little. Elastic budgets relax the subproblem, so their cuts hold too, and those have about the right
slope. The range of prices follows the master's duals. A plan that keeps the constraints is a convex combination of
the trials, as in Dantzig-Wolfe decomposition.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.matrix import Matrix

_LEAST_RANGE = 0.15
"""Either way, as a share of the price."""
_WIDE_GAP, _SLOW_FALL = 0.01, 0.9
_PENALTIES = 0.4, 6.4
_OUT_OF_REACH = 1e4
"""At so many times the typical price, no price will make a row hold."""
_UNUSED = 1e-9


@dataclass(frozen=True)
class Trial:
    """A first stage whose budgets are what its subproblems took, and its cost without any price on those."""

    x: np.ndarray
    cost: float


class ElasticBudgets:
    """Prices are for each linking row, and positive where its upper limit binds."""

    def __init__(self, first: Matrix, is_budget: np.ndarray, guess: np.ndarray | None) -> None:
        """`guess` holds a price for each column."""
        self.is_budget, self.linking = is_budget, np.flatnonzero(abs(first.rows) @ is_budget > 0)
        self._rows = first.rows[self.linking]
        self._low, self._high = first.row_low[self.linking], first.row_high[self.linking]
        prices = np.zeros(len(is_budget)) if guess is None else guess
        self.prices = self._signed((self._rows != 0) @ prices / (self._rows @ is_budget))
        self._range = 2 * _LEAST_RANGE * np.abs(self.prices)
        self._penalty = np.zeros(len(self.linking))
        """A further share of the price for exceeding a budget, while the trials keep missing its row."""
        self._typical = np.full(len(self.linking), np.nan)
        self.is_rigid = not len(self.linking)

    def of_columns(self, prices: np.ndarray) -> np.ndarray:
        """The price of each budget."""
        return prices @ self._rows * self.is_budget

    def _ends(self) -> np.ndarray:
        extra = self._penalty * self.prices
        return self._signed(self.prices + np.array([extra.clip(max=0) - self._range, extra.clip(min=0) + self._range]))

    def _signed(self, prices: np.ndarray) -> np.ndarray:
        return prices.clip(np.where(np.isinf(self._low), 0, -np.inf), np.where(np.isinf(self._high), 0, np.inf))

    @property
    def offered(self) -> np.ndarray | None:
        """The lower and the higher price of each column; None if budgets are rigid."""
        return None if self.is_rigid else self.of_columns(self._ends())

    def trial(self, x: np.ndarray, cost: float, usage: np.ndarray) -> Trial:
        """From the `cost` of `x` at the `offered` prices, and the budgets that were taken."""
        if (offered := self.offered) is not None:
            excess = (usage - x) * self.is_budget
            x, cost = x + excess, cost - np.where(excess > 0, offered[1], offered[0]) @ excess
        if np.isnan(self._typical).any():
            # At a typical price, a row's terms are worth as much as the whole cost.
            limit = np.abs(np.where(np.isfinite(self._high), self._high, self._low))
            self._typical = max(abs(cost), 1e-9) / np.maximum(abs(self._rows) @ np.abs(x) + limit, 1e-6)
            self._range = np.where(self._range > 0, self._range, np.maximum(2 * self._typical, np.abs(self.prices)))
        return Trial(x, cost)

    def follow(self, prices: np.ndarray, gap: float) -> None:
        """Centre the range on a master's `prices`. It doubles where they have reached its end, and else halves.

        While the `gap` is wide, the cuts overstate what building does for the rows, and so understate their prices.
        """
        prices, least = self._signed(prices), _SLOW_FALL * self.prices
        prices = np.where((gap > _WIDE_GAP) & (prices * least < least**2), least, prices)
        reached = np.abs(prices - self.prices) >= 0.9 * self._range
        wider = np.minimum(2 * self._range, np.maximum(np.abs(prices), self._range))
        self._range = np.maximum(np.where(reached, wider, self._range / 2), _LEAST_RANGE * np.abs(prices))
        self.prices, self._range = prices, np.fmax(self._range, 0.01 * self._typical)
        self.is_rigid |= bool((np.abs(prices) > _OUT_OF_REACH * self._typical).any())

    def penalise(self, trial: Trial, is_needed: bool) -> None:
        """Raise the penalty on the rows that a `trial` misses, if a plan that keeps them `is_needed`; else lower it."""
        taken = self._rows @ trial.x
        missed = is_needed & ((taken > self._high) | (taken < self._low))
        self._penalty = np.where(missed, (2 * self._penalty).clip(*_PENALTIES), self._penalty / 2)

    def worth_of_slack(self, trial: Trial) -> float:
        """What the subproblems would earn for all that a `trial` leaves of the rows."""
        if self.is_rigid:
            return 0.0
        taken, (lower, higher) = self._rows @ trial.x, self._ends()
        above, below = (
            np.where(np.isfinite(room), room, 0).clip(min=0) for room in (self._high - taken, taken - self._low)
        )
        return float(lower.clip(min=0) @ above - higher.clip(max=0) @ below)

    def tightened(self, money: float) -> np.ndarray:
        """The limits of the rows, drawn in by as much as is worth that `money`."""
        binding = (self.prices != 0) & (self._low < self._high)
        shift = np.divide(money / max(binding.sum(), 1), self.prices, out=np.zeros(len(binding)), where=binding)
        return np.array([self._low - shift.clip(max=0), self._high - shift.clip(min=0)])

    def mix(self, trials: list[Trial], strictly: bool) -> Trial | None:
        """The cheapest combination of `trials` that keeps the rows; unless `strictly`, or pays for missing them."""
        if not trials or not len(self.linking):
            return min(trials, key=lambda trial: trial.cost, default=None)
        points, costs = np.array([trial.x for trial in trials]), np.array([trial.cost for trial in trials])
        taken, unit = self._rows @ points.T, max(np.abs(costs).min(), 1e-9) / 1e3
        size, slack = np.abs(taken).max(axis=1).clip(min=1e-6) / 1e3, np.eye(len(taken))
        rows = np.block([[taken / size[:, None], slack, -slack], [np.ones(len(costs)), np.zeros(2 * len(taken))]])
        fine = (np.abs(self.prices) * (1 + self._penalty) + self._range) * size
        cost, most = np.concatenate([costs - costs.min(), fine, fine]) / unit, np.full(rows.shape[1], np.inf)
        most[len(costs) :] = 0 if strictly else np.inf
        limits = np.append(self._low / size, 1), np.append(self._high / size, 1)
        lp = Highs(Matrix(sparse.csr_array(rows), *limits, cost, np.zeros(len(cost)), most, cost > np.inf))
        try:
            if not lp.run():
                return None
        except SolverFailure:
            # Trials that are nearly alike may miss a row by about the solver's tolerance.
            return None
        shares = lp.primal_and_dual[0][: len(costs)]
        shares = np.where(shares > _UNUSED, shares, 0)
        return Trial(shares @ points / shares.sum(), costs.min() + lp.objective * unit)
