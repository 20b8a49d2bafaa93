"""The master problem: the first stage, a cost for each group, explicit mean blocks, and cuts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from coplan.solve.allowances import Tallies
from coplan.solve.blocks import TwoStage
from coplan.solve.highs import Highs
from coplan.solve.matrix import Matrix
from coplan.solve.partition import Cut, Group

LEAN_SEARCH = {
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
_MOST_IDLE = 30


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
    """One relaxation of the whole problem, in HiGHS. Costs are held in multiples of `unit`.

    Its columns are the first stage, the cost of each part, and the variables of explicit blocks. A part
    is a group, or with `by_snapshot` each of its members; only then are tallies tied to the costs.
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
        self._part = np.full(len(problem.blocks), -1)
        for number, group in enumerate(groups):
            self._part[group.members] = number
        covered = np.flatnonzero(self._part >= 0)
        if by_snapshot:
            self._part[covered] = np.arange(len(covered))
        self._width, self._parts = len(first.cost), int(self._part.max()) + 1
        floor = np.bincount(self._part[covered], floors[covered]) / unit

        explicit = [group for group in groups if group.explicit]
        grid = [[first.rows, sparse.csr_array((first.rows.shape[0], self._parts)), *[None] * len(explicit)]]
        row_low, row_high = [first.row_low], [first.row_high]
        low, high = [first.low, floor], [first.high, np.full(self._parts, np.inf)]
        if by_snapshot and (count := len(problem.tallies.columns)):
            grid.append([*self._tally_rows(problem.tallies), *[None] * len(explicit)])
            row_low.append(np.zeros(count))
            row_high.append(np.zeros(count))
        for number, group in enumerate(explicit):
            block, before, after = group.mean, [None] * number, [None] * (len(explicit) - number - 1)
            cost = sparse.csr_array(-block.shape.cost[None] * block.weight / unit)
            grid.append([block.coupling, None, *before, block.shape.all_rows(), *after])
            grid.append([None, sparse.csr_array(self._parts_of(group.members)[None]), *before, cost, *after])
            row_low += [block.row_low, np.zeros(1)]
            row_high += [block.row_high, np.full(1, np.inf)]
            low.append(block.low)
            high.append(block.high)
        rows = sparse.csr_array(sparse.block_array(grid))
        cost, integer = np.zeros(rows.shape[1]), np.zeros(rows.shape[1], dtype=bool)
        cost[: self._width + self._parts] = np.append(first.cost / unit, np.ones(self._parts))
        integer[: self._width] = first.integer
        row_limits, limits = map(np.concatenate, (row_low, row_high)), map(np.concatenate, (low, high))
        self.highs = Highs(Matrix(rows, *row_limits, cost, *limits, integer))  # type: ignore[call-arg]
        self._height = rows.shape[0]
        self._pool, self._pool_low = np.zeros((0, self._width + self._parts)), np.zeros(0)
        self._active, self._idle = np.zeros((2, 0), dtype=int)

    def _tally_rows(self, tallies: Tallies) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each tally less what it counts: the terms on the first stage, and on the parts."""
        own = sparse.eye_array(self._width, format="csr")[tallies.columns]
        counted = sparse.eye_array(self._parts, format="csr")[self._part[tallies.blocks]]
        return own, sparse.diags_array(-tallies.factors * self.unit) @ counted

    def _parts_of(self, members: np.ndarray) -> np.ndarray:
        indicator = np.zeros(self._parts)
        indicator[self._part[members]] = 1
        return indicator

    def add(self, cuts: Sequence[Cut]) -> None:
        """Add `cuts` for good."""
        if cuts:
            rows, low = self._as_rows(cuts)
            self.highs.add_rows(sparse.csr_array(rows), low, np.full(len(low), np.inf))

    def add_violated(self, pool: Sequence[Cut], values: np.ndarray) -> bool:
        """Add the cuts of a growing `pool` that `values` violates most, and drop long-idle ones. False if none is."""
        if fresh := pool[len(self._pool_low) :]:
            rows, low = self._as_rows(fresh)
            self._pool, self._pool_low = np.vstack([self._pool, rows]), np.append(self._pool_low, low)
        violation = self._pool_low - self._pool @ values[: self._pool.shape[1]]
        self._idle = np.where(violation[self._active] < -_VIOLATED, self._idle + 1, 0)
        violation[self._active] = 0
        worst = np.argsort(-violation)[: 2 * self._parts]
        worst = worst[violation[worst] > _VIOLATED]
        if not len(worst):
            return False
        if (stale := self._idle > _MOST_IDLE).sum() > len(stale) / 4:
            self.highs.native.deleteRows(stale.sum(), (np.flatnonzero(stale) + self._height).astype(np.int32))
            self._active, self._idle = self._active[~stale], self._idle[~stale]
        self.highs.add_rows(sparse.csr_array(self._pool[worst]), self._pool_low[worst], np.full(len(worst), np.inf))
        self._active, self._idle = np.append(self._active, worst), np.append(self._idle, worst * 0)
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
        believed = values[self._width : self._width + self._parts] @ self._parts_of(cut.members) * self.unit
        return float(believed - cut.constant - cut.slope @ values[: self._width])
