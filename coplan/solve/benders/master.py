"""The Benders master problem: the first stage, a cost variable for each group, and the cuts.

The mean subproblems of the costliest groups are written out in it too, which is known as partial decomposition.
See Crainic, Hewitt, Maggioni and Rei, Transportation Science 55 (2021).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from coplan.solve.benders.cuts import Cut
from coplan.solve.benders.partition import Group
from coplan.solve.highs import Highs
from coplan.solve.matrix import Matrix
from coplan.solve.twostage.linking import CostBudgets
from coplan.solve.twostage.split import TwoStage

MASTER_MILP_OPTIONS = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 1,
}
"""Masters are solved often and from a known plan; sub-MIP heuristics took most of their time."""
_LARGEST_COEFFICIENT = 1e3
_SMALLEST_COEFFICIENT = 2e-9
_VIOLATED = 1e-6
_MOST_SLACK_ROUNDS = 30


def tidy_first_stage(first: Matrix) -> Matrix:
    """The first stage without rows that its bounds satisfy, and with each row scaled to coefficients near 1."""
    rows = first.rows
    ends = rows.data * np.stack([first.low, first.high])[:, rows.indices]
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    least, most = (np.bincount(owner, end, rows.shape[0]) for end in (ends.min(axis=0), ends.max(axis=0)))
    keep = np.flatnonzero((least < first.row_low - 1e-9) | (most > first.row_high + 1e-9))
    size = np.full(rows.shape[0], np.inf)
    np.minimum.at(size, owner, np.abs(rows.data))
    scale = 1 / np.where(np.isfinite(size), size, 1).clip(min=1)[keep]
    scaled = sparse.csr_array(sparse.diags_array(scale) @ rows[keep]) if len(keep) else rows[keep]
    return replace(first, rows=scaled, row_low=first.row_low[keep] * scale, row_high=first.row_high[keep] * scale)


class Master:
    """One relaxation of the whole problem, in HiGHS. Costs are in multiples of `unit`.

    Its columns are the first stage, the cost of each part, and the variables of the embedded subproblems. A part is a
    group, or with `by_snapshot` one snapshot, which cost budgets need.
    """

    def __init__(
        self,
        problem: TwoStage,
        first: Matrix,
        groups: Sequence[Group],
        floors: np.ndarray,
        unit: float,
        by_snapshot: bool = False,
    ) -> None:
        self.first, self.unit, self.groups = first, unit, groups
        self._part = np.full(len(problem.weights), -1)
        for number, group in enumerate(groups):
            self._part[group.members] = number
        covered = np.flatnonzero(self._part >= 0)
        if by_snapshot:
            self._part[covered] = np.arange(len(covered))
        self._width, self._parts = len(first.cost), int(self._part.max()) + 1
        floor = np.bincount(self._part[covered], floors[covered]) / unit

        embedded = [group for group in groups if group.embedded]
        grid = [[first.rows, sparse.csr_array((first.rows.shape[0], self._parts)), *[None] * len(embedded)]]
        row_low, row_high = [first.row_low], [first.row_high]
        low, high = [first.low, floor], [first.high, np.full(self._parts, np.inf)]
        if by_snapshot and (count := len(problem.cost_budgets.columns)):
            grid.append([*self._budget_rows(problem.cost_budgets), *[None] * len(embedded)])
            row_low.append(np.zeros(count))
            row_high.append(np.zeros(count))
        for number, group in enumerate(embedded):
            subproblem, before, after = group.mean, [None] * number, [None] * (len(embedded) - number - 1)
            cost = sparse.csr_array(-subproblem.recourse.cost[None] * subproblem.weight / unit)
            grid.append([subproblem.coupling, None, *before, subproblem.recourse.all_rows(), *after])
            grid.append([None, sparse.csr_array(self._parts_of(group.members)[None]), *before, cost, *after])
            row_low += [subproblem.row_low, np.zeros(1)]
            row_high += [subproblem.row_high, np.full(1, np.inf)]
            low.append(subproblem.low)
            high.append(subproblem.high)
        rows = sparse.csr_array(sparse.block_array(grid))
        cost, integer = np.zeros(rows.shape[1]), np.zeros(rows.shape[1], dtype=bool)
        cost[: self._width + self._parts] = np.append(first.cost / unit, np.ones(self._parts))
        integer[: self._width] = first.integer
        row_limits, limits = [*map(np.concatenate, (row_low, row_high))], [*map(np.concatenate, (low, high))]
        self.highs = Highs(
            Matrix(rows, row_limits[0], row_limits[1], cost, limits[0], limits[1], integer, first.options)
        )
        self._height = rows.shape[0]
        self._pool, self._pool_low = np.zeros((0, self._width + self._parts)), np.zeros(0)
        self._active, self._slack_rounds = np.zeros((2, 0), dtype=int)

    def _budget_rows(self, cost_budgets: CostBudgets) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The rows budget − factor × cost = 0, as their terms on the first stage and on the parts' costs."""
        budgets = sparse.eye_array(self._width, format="csr")[cost_budgets.columns]
        counted = sparse.eye_array(self._parts, format="csr")[self._part[cost_budgets.subproblems]]
        return budgets, sparse.diags_array(-cost_budgets.factors * self.unit) @ counted

    def _parts_of(self, members: np.ndarray) -> np.ndarray:
        indicator = np.zeros(self._parts)
        indicator[self._part[members]] = 1
        return indicator

    def add(self, cuts: Sequence[Cut]) -> None:
        """Add `cuts` permanently."""
        if cuts:
            rows, low = self._as_rows(cuts)
            self.highs.add_rows(sparse.csr_array(rows), low, np.full(len(low), np.inf))

    def add_violated(self, pool: Sequence[Cut], values: np.ndarray) -> bool:
        """Add the cuts of `pool` that `values` violates most, and drop long-slack ones. False if none is violated."""
        if fresh := pool[len(self._pool_low) :]:
            rows, low = self._as_rows(fresh)
            self._pool, self._pool_low = np.vstack([self._pool, rows]), np.append(self._pool_low, low)
        violation = self._pool_low - self._pool @ values[: self._pool.shape[1]]
        self._slack_rounds = np.where(violation[self._active] < -_VIOLATED, self._slack_rounds + 1, 0)
        violation[self._active] = 0
        worst = np.argsort(-violation)[: 2 * self._parts]
        worst = worst[violation[worst] > _VIOLATED]
        if not len(worst):
            return False
        if (stale := self._slack_rounds > _MOST_SLACK_ROUNDS).sum() > len(stale) / 4:
            self.highs.native.deleteRows(stale.sum(), (np.flatnonzero(stale) + self._height).astype(np.int32))
            self._active, self._slack_rounds = self._active[~stale], self._slack_rounds[~stale]
        self.highs.add_rows(sparse.csr_array(self._pool[worst]), self._pool_low[worst], np.full(len(worst), np.inf))
        self._active, self._slack_rounds = np.append(self._active, worst), np.append(self._slack_rounds, worst * 0)
        return True

    def _as_rows(self, cuts: Sequence[Cut]) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array([np.append(-cut.slope, self._parts_of(cut.members) * self.unit) for cut in cuts])
        low = np.array([cut.constant for cut in cuts])
        largest = np.abs(rows).max(axis=1)
        natural = np.array([self.unit if len(cut.members) else 1.0 for cut in cuts])
        scale = np.maximum(natural, largest / _LARGEST_COEFFICIENT).clip(max=natural * 1e4)
        rows, low = rows / scale[:, None], low / scale
        # HiGHS would drop tiny terms as they are; giving each its most favourable value keeps the cut valid.
        slopes = rows[:, : self._width]
        tiny = (np.abs(slopes) < _SMALLEST_COEFFICIENT) & np.isfinite(self.first.high - self.first.low)
        ends = np.nan_to_num(np.where(slopes > 0, self.first.high, self.first.low), posinf=0, neginf=0)
        low -= (slopes * ends * tiny).sum(axis=1)
        slopes[tiny] = 0
        return rows, low

    def first_stage(self, values: np.ndarray) -> np.ndarray:
        """The first stage of a solution, with integers rounded."""
        x = values[: self._width].clip(self.first.low, self.first.high)
        return np.where(self.first.integer, x.round(), x)

    def slack(self, values: np.ndarray, cut: Cut) -> float:
        """How far above a cut a solution lies, in money."""
        master_cost = values[self._width : self._width + self._parts] @ self._parts_of(cut.members) * self.unit
        return float(master_cost - cut.constant - cut.slope @ values[: self._width])
