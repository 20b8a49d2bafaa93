"""The master of the Lagrangian decomposition: a small MILP that chooses the schedule, bounded by the levels' cuts.

A pattern is the set of tasks under way in one level. Where a level has too many patterns to cut off one by one,
column generation raises the bound first, and a neighbourhood search finds good schedules.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.benders.state import Incumbent
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.lagrangian.column_generation import ColumnGeneration
from coplan.solve.lagrangian.local_search import NeighbourhoodSearch, Tasks
from coplan.solve.lagrangian.subproblem import LagrangianCut, LevelSubproblem
from coplan.solve.matrix import Matrix
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.request import ROUNDING, Infeasible, Progress, Request, relative_gap
from coplan.solve.separable import close_idle_switches, independent_parts, join_parts
from coplan.solve.twostage.split import TwoStage

_FEW_LINKS = 8
"""With up to so many links, a level's patterns are few enough to be cut off one by one."""
_MOST_PRICINGS = 40
_TRIALS_FOR_A_TASK = 8


@dataclass(frozen=True)
class ScheduleColumns:
    """First-stage columns: the starts of the `schedule`, the `links` that they set, and the levels' `switches`.

    Starts appear in two kinds of row alone: each task takes one, and each link is the sum of some.
    """

    schedule: np.ndarray
    links: np.ndarray
    switches: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """A first stage, its cost, and a lower bound for the problem that it solves."""

    x: np.ndarray
    cost: float
    lower: float


class ScheduleProblem:
    """The schedule and its level subproblems. `fixed` holds the switches at those values."""

    def __init__(
        self,
        problem: TwoStage,
        roles: ScheduleColumns,
        pool: WorkerPool,
        request: Request,
        fixed: np.ndarray | None = None,
    ) -> None:
        first = problem.first
        if fixed is not None:
            low, high = (np.where(roles.switches, fixed, limit) for limit in (first.low, first.high))
            first = replace(first, low=low, high=high)
        self.problem, self.roles, self.pool, self.request = replace(problem, first=first), roles, pool, request
        self._free = (first.low < first.high) & ~roles.schedule
        local = np.flatnonzero(abs(first.rows) @ roles.schedule == 0)
        separable = replace(first, rows=first.rows[local], row_low=first.row_low[local], row_high=first.row_high[local])
        parts = independent_parts(replace(problem, first=separable), self._free)
        self.levels = pool.map(lambda part: LevelSubproblem(part, roles.links, roles.switches, request), parts)
        self.constant = first.cost @ np.where(first.low < first.high, 0, first.low)
        self.floor = self.constant + sum(level.floor for level in self.levels)
        """A lower bound that takes no search."""
        self.unit = max(abs(self.floor), problem.negligible) / 1e4

    def pattern(self, level: LevelSubproblem, x: np.ndarray) -> np.ndarray:
        """The values of one level's links."""
        return x[level.part.columns[level.links]] + 0.0

    def operate(self, x: np.ndarray) -> Schedule:
        """Solve every level under the schedule in `x`. The cost is infinite if one is infeasible."""
        first = self.problem.first
        x = np.where(first.low < first.high, x, first.low)
        values = self.pool.map(lambda level: level.value(self.pattern(level, x)), self.levels)
        for level, value in zip(self.levels, values, strict=True):
            if value.x is not None:
                x[level.part.columns[level.part.decides]] = value.x[level.part.decides]
        return Schedule(x, self.constant + sum(value.cost for value in values), self.floor)

    def solve(self, start: np.ndarray | None = None) -> Schedule | None:
        """The best schedule, trying `start` first; None if time ran out before any. Raises `Infeasible`."""
        if np.isinf(self.floor):
            raise Infeasible
        search = _Search(self)
        try:
            if start is not None:
                search.offer(start)
            many_links = max(len(level.links) for level in self.levels) > _FEW_LINKS
            search.cut(search.price() if many_links else self.pool.map(LevelSubproblem.first_cut, self.levels))
        except OutOfTime:
            pass
        except (SolverFailure, Infeasible):
            # With a schedule in hand, a verdict of infeasibility is a failure too. The bound so far holds.
            if search.best is None:
                raise
        return search.best and replace(search.best, lower=search.lower)

    def incumbent(self, x: np.ndarray) -> Incumbent:
        """`x` operated in every snapshot, with no switch open that gains nothing."""

        def finish(level: LevelSubproblem) -> Incumbent:
            part, first = level.part, level.part.problem.first
            chosen = np.where(part.decides, x[part.columns], first.low)
            low, high = (np.where(self.roles.links[part.columns], chosen, limit) for limit in (first.low, first.high))
            problem = replace(part.problem, first=replace(first, low=low, high=high))
            return close_idle_switches(problem, chosen, self.roles.switches[part.columns])

        return join_parts(self.problem, x, [level.part for level in self.levels], self.pool.map(finish, self.levels))


class _Search:
    """The incumbent schedule and the lower bound."""

    def __init__(self, whole: ScheduleProblem) -> None:
        self.whole, self.request = whole, whole.request
        self.best: Schedule | None = None
        self.lower, self.rounds = whole.floor, 0

    @property
    def upper(self) -> float:
        return self.best.cost if self.best else np.inf

    @property
    def converged(self) -> bool:
        return relative_gap(self.lower, self.upper, self.whole.problem.negligible) <= max(self.request.gap, ROUNDING)

    def offer(self, x: np.ndarray) -> None:
        """Operate a schedule, and keep it if it is the best."""
        if (found := self.whole.operate(x)).cost < self.upper:
            self.best = found

    def _report(self) -> None:
        self.rounds += 1
        elapsed = self.request.deadline.elapsed
        self.request.report(Progress(self.rounds, min(self.lower, self.upper), self.upper, elapsed))

    def price(self) -> list[list[LagrangianCut]]:
        """Alternate column generation and neighbourhood search while either gains. Returns each level's cuts."""
        whole, first, deadline = self.whole, self.whole.problem.first, self.request.deadline
        tasks = Tasks(first, whole.roles.schedule, whole.levels)
        cuts = {level: [] if len(level.links) else level.first_cut() for level in whole.levels}
        unlinked = whole.constant + sum(first_cuts[0][0] for first_cuts in cuts.values() if first_cuts)
        pricing = ColumnGeneration(tasks, whole.pool, deadline, whole.unit)
        neighbourhood = NeighbourhoodSearch(
            tasks, pricing.sizes, penalty=1e7 * whole.unit + 1e3 * np.abs(pricing.sizes).sum()
        )
        self.offer(neighbourhood.search(first.low, 0, deadline))
        self._report()
        for _ in range(_MOST_PRICINGS):
            if self.converged:
                break
            tolerance = max(self.request.gap / 20, 1e-5) * max(abs(self.lower), whole.problem.negligible)
            rising, expected = pricing.improve(tolerance), pricing.estimated_bound(pricing.prices)
            bound, new_cuts = pricing.prove()
            self.lower = max(self.lower, unlinked + bound)
            for level, lagrangian_cut in zip(tasks.levels, new_cuts, strict=True):
                cuts[level].append(lagrangian_cut)
            rising |= pricing.estimated_bound(pricing.prices) < expected - tolerance
            trials, before = _TRIALS_FOR_A_TASK * len(pricing.sizes), self.upper
            if not self.converged:
                self.offer(neighbourhood.search(first.low, trials, deadline.share(1 / 2)))
            self._report()
            if not (rising or self.upper < before - tolerance) or self.best is None:
                break
        return list(cuts.values())

    def cut(self, cuts: list[list[LagrangianCut]]) -> None:
        """Solve the master and add cuts at its schedule, until the gap closes."""
        whole, master = self.whole, _Master(self.whole)
        while any(cuts) and not (self.rounds and self.converged):
            master.add(cuts)
            x, estimate, bound = master.solve(self.best, self.lower)
            self.lower = max(self.lower, bound)
            if not self.converged:
                self.offer(x)
            self._report()
            if not self.converged:
                trials = [
                    (level, whole.pattern(level, x), cost) for level, cost in zip(whole.levels, estimate, strict=True)
                ]
                cuts = whole.pool.map(lambda trial: trial[0].cuts(*trial[1:]), trials)


class _Master:
    """The schedule, its links, and each level's cost above its lower bound."""

    def __init__(self, whole: ScheduleProblem) -> None:
        first, roles, self.whole = whole.problem.first, whole.roles, whole
        self.columns = np.flatnonzero(roles.schedule | roles.links | (first.low == first.high))
        others = np.ones(len(first.cost))
        others[self.columns] = 0
        kept, parts = np.flatnonzero(abs(first.rows) @ others == 0), len(whole.levels)
        self.unit = whole.unit
        rows = sparse.hstack([first.rows[kept][:, self.columns], sparse.csr_array((len(kept), parts))], format="csr")
        self.highs = Highs(
            Matrix(
                rows,
                first.row_low[kept],
                first.row_high[kept],
                np.append(np.zeros(len(self.columns)), np.ones(parts)),
                np.append(first.low[self.columns], np.zeros(parts)),
                np.append(first.high[self.columns], np.full(parts, np.inf)),
                np.append(first.integer[self.columns], np.zeros(parts, dtype=bool)),
                first.options,
            )
        )
        self.highs.stop_when(lambda *_: whole.request.deadline.interrupted)

    def add(self, cuts: list[list[LagrangianCut]]) -> None:
        rows, lows = [], []
        for number, (level, new) in enumerate(zip(self.whole.levels, cuts, strict=True)):
            for constant, slope, weight in new:
                row, scale = np.zeros(self.highs.native.getNumCol()), self.unit if weight else 1.0
                row[np.searchsorted(self.columns, level.part.columns[level.links])] = -slope / scale
                row[len(self.columns) + number] = weight
                rows.append(row)
                lows.append((constant - weight * level.floor) / scale)
        if np.isposinf(lows).any():
            raise Infeasible
        self.highs.add_rows(sparse.csr_array(np.array(rows)), np.array(lows), np.full(len(lows), np.inf))

    def solve(self, best: Schedule | None, lower: float) -> tuple[np.ndarray, np.ndarray, float]:
        """A schedule, the master's estimate of each level's cost, and a lower bound."""
        whole, request = self.whole, self.whole.request
        self.highs.set(mip_rel_gap=0.0, mip_abs_gap=request.gap / 3 * abs(lower) / self.unit)
        if best is not None:
            self.highs.start_from(np.arange(len(self.columns)), best.x[self.columns])
        request.deadline.check()
        if not self.highs.run(Deadline(request.deadline.left / 2)):
            raise Infeasible
        if (values := self.highs.values) is None:
            raise OutOfTime
        x = whole.problem.first.low.copy()
        x[self.columns] = np.where(
            whole.problem.first.integer[self.columns], values[: len(self.columns)].round(), x[self.columns]
        )
        estimate = values[len(self.columns) :] * self.unit + [level.floor for level in whole.levels]
        return x, estimate, whole.floor + self.highs.bound * self.unit
