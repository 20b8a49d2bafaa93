"""The Benders master problem: the first stage, a cost variable for each group, and the cuts.

The mean subproblems of the costliest groups are written out in it too, which is known as partial decomposition.
See Crainic, Hewitt, Maggioni and Rei, Transportation Science 55 (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.benders.cuts import CutPool
from coplan.solve.benders.partition import Group
from coplan.solve.highs import Highs
from coplan.solve.matrix import Matrix, rows_of_entries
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
    owner = rows_of_entries(rows)
    least, most = (np.bincount(owner, end, rows.shape[0]) for end in (ends.min(axis=0), ends.max(axis=0)))
    keep = np.flatnonzero((least < first.row_low - 1e-9) | (most > first.row_high + 1e-9))
    size = np.full(rows.shape[0], np.inf)
    np.minimum.at(size, owner, np.abs(rows.data))
    scale = 1 / np.where(np.isfinite(size), size, 1).clip(min=1)[keep]
    scaled = sparse.csr_array(sparse.diags_array(scale) @ rows[keep]) if len(keep) else rows[keep]
    return replace(first, rows=scaled, row_low=first.row_low[keep] * scale, row_high=first.row_high[keep] * scale)


@dataclass(frozen=True, eq=False)
class Basis:
    """The status of a master's `columns`, as for `Highs.set_basis`, its basic `rows`, and
    the positions in the pool of the `cuts` that bind."""

    parts: int
    embedded: list[tuple[Group, int, int]]
    """Each with its number of columns and of rows."""
    columns: np.ndarray
    rows: np.ndarray
    cuts: np.ndarray


class Master:
    """One relaxation of the whole problem, in HiGHS. Costs are in multiples of `unit`.

    Its columns are the first stage, the cost of each part, and the variables of the embedded subproblems. A part is a
    group, or with `by_snapshot` one snapshot, which cost budgets need. An `embedded` group is a union of `groups`.
    """

    def __init__(
        self,
        problem: TwoStage,
        first: Matrix,
        groups: Sequence[Group],
        embedded: Sequence[Group],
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
        self._known_parts: dict[bytes, np.ndarray] = {}
        floor = np.bincount(self._part[covered], floors[covered]) / unit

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
            grid.append([None, self._parts_of([group.members.astype(int).tobytes()]), *before, cost, *after])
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
        self._height, self._embedded = rows.shape[0], [(g, len(g.mean.low), g.rows + 1) for g in embedded]
        self._high = limits[1]
        self._last_basis: Basis | None = None
        self._pool, self._pool_low = sparse.csr_array((0, rows.shape[1])), np.zeros(0)
        self._active, self._slack_rounds = np.zeros((2, 0), dtype=int)

    def assume_floor(self, floor: float) -> None:
        """Let no part cost less than `floor`, in the master's unit. Its optimum is then no bound."""
        parts = self._width + np.arange(self._parts)
        self.highs.set_bounds(parts, np.maximum(self.highs.model.low[parts], floor), self._high[parts])

    def _budget_rows(self, cost_budgets: CostBudgets) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The rows budget − factor × cost = 0, as their terms on the first stage and on the parts' costs."""
        budgets = sparse.eye_array(self._width, format="csr")[cost_budgets.columns]
        counted = sparse.eye_array(self._parts, format="csr")[self._part[cost_budgets.subproblems]]
        return budgets, sparse.diags_array(-cost_budgets.factors * self.unit) @ counted

    def _parts_of(self, subjects: Sequence[bytes]) -> sparse.csr_array:
        """For each subject of a `CutPool`, 1 at the parts that it consists of."""
        for key in subjects:
            if key not in self._known_parts:
                parts = np.unique(self._part[np.frombuffer(key, dtype=int)])
                self._known_parts[key] = parts[parts >= 0]
        each = [self._known_parts[key] for key in subjects]
        columns, starts = np.concatenate(each), np.cumsum([0, *map(len, each)])
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(each), self._parts))

    def add(self, cuts: CutPool) -> None:
        """Add `cuts` permanently."""
        if len(cuts):
            rows, low = self._as_rows(cuts)
            self.highs.add_rows(rows, low, np.full(len(low), np.inf))

    def add_violated(self, pool: CutPool, values: np.ndarray) -> bool:
        """Add the cuts of `pool` that `values` violates most, and drop long-slack ones. False if none is violated."""
        self._follow(pool)
        violation = self._pool_low - self._pool @ values
        self._slack_rounds = np.where(violation[self._active] < -_VIOLATED, self._slack_rounds + 1, 0)
        violation[self._active] = 0
        worst = np.argsort(-violation)[: 2 * self._parts]
        worst = worst[violation[worst] > _VIOLATED]
        if not len(worst):
            return False
        if (stale := self._slack_rounds > _MOST_SLACK_ROUNDS).sum() > len(stale) / 4:
            self.highs.native.deleteRows(stale.sum(), (np.flatnonzero(stale) + self._height).astype(np.int32))
            self._active, self._slack_rounds = self._active[~stale], self._slack_rounds[~stale]
        self._activate(worst)
        return True

    def _follow(self, pool: CutPool) -> None:
        if len(pool) > len(self._pool_low):
            rows, low = self._as_rows(pool.select(slice(len(self._pool_low), None)))
            self._pool, self._pool_low = sparse.vstack([self._pool, rows], format="csr"), np.append(self._pool_low, low)

    def _activate(self, cuts: np.ndarray) -> None:
        self.highs.add_rows(self._pool[cuts], self._pool_low[cuts], np.full(len(cuts), np.inf))
        self._active, self._slack_rounds = np.append(self._active, cuts), np.append(self._slack_rounds, cuts * 0)

    def basis(self, values: np.ndarray) -> "Basis":
        """The basis of its last LP, which has these `values`, and whose cuts came from `add_violated`."""
        basic_rows, basic_columns = self.highs.basic
        basic_columns = np.where(basic_columns, 1, 2 * (values >= self._high)).astype(np.int8)
        binding = self._active[~basic_rows[self._height :]]
        self._last_basis = Basis(self._parts, self._embedded, basic_columns, basic_rows[: self._height], binding)
        return self._last_basis

    def start_from(self, basis: "Basis | None", pool: CutPool) -> None:
        """Take the `basis` of a master that has the same `pool`, if it embeds subproblems of the same shapes."""
        shapes = [[each[1:] for each in embedded] for embedded in (self._embedded, basis.embedded if basis else [])]
        if basis is not None and basis is not self._last_basis and shapes[0] == shapes[1]:
            self._follow(pool)
            if len(missing := np.setdiff1d(basis.cuts, self._active)):
                self._activate(missing)
            columns = np.insert(basis.columns, self._width + basis.parts, [0] * (self._parts - basis.parts))
            alike = basis.embedded == self._embedded
            self.highs.set_basis(np.append(basis.rows, ~np.isin(self._active, basis.cuts)), columns, alike)
        self._last_basis = None

    def _as_rows(self, cuts: CutPool) -> tuple[sparse.csr_array, np.ndarray]:
        slopes, costs = -cuts.slopes, self._parts_of(list(cuts.subjects))[cuts.subject]
        row, column = rows_of_entries(slopes), slopes.indices
        natural, largest = np.where(cuts.subject > 0, self.unit, 1.0), np.zeros(len(cuts))
        np.maximum.at(largest, row, np.abs(slopes.data))
        scale = np.maximum(natural, largest / _LARGEST_COEFFICIENT).clip(max=natural * 1e4)
        slopes.data /= scale[row]
        costs.data *= (self.unit / scale)[rows_of_entries(costs)]
        # HiGHS would drop tiny terms as they are; giving each its most favourable value keeps the cut valid.
        first = self.first
        tiny = (np.abs(slopes.data) < _SMALLEST_COEFFICIENT) & np.isfinite(first.high - first.low)[column]
        ends = np.where(slopes.data > 0, first.high[column], first.low[column])
        low = cuts.constants / scale - np.bincount(row[tiny], slopes.data[tiny] * ends[tiny], len(cuts))
        slopes.data[tiny] = 0
        rows = sparse.hstack([slopes, costs], format="csr")
        rows.eliminate_zeros()
        rows.resize(len(cuts), self._pool.shape[1])
        return rows, low

    def first_stage(self, values: np.ndarray) -> np.ndarray:
        """The first stage of a solution, with integers rounded."""
        x = values[: self._width].clip(self.first.low, self.first.high)
        return np.where(self.first.integer, x.round(), x)

    def slack(self, values: np.ndarray, cuts: CutPool) -> np.ndarray:
        """How far above each cut a solution lies, in money."""
        costs = self._parts_of(list(cuts.subjects)) @ values[self._width : self._width + self._parts] * self.unit
        return costs[cuts.subject] - cuts.at(values[: self._width])
