"""The state of a Benders decomposition: its partition, its cuts, its lower bound and its incumbent."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coplan.solve.benders.allocation import Allocator
from coplan.solve.benders.cuts import Cut, CutPool, cut_from
from coplan.solve.benders.master import Master, tidy_first_stage
from coplan.solve.benders.partition import Group, cost_of, make_group
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.request import ROUNDING, Progress, Request, relative_gap
from coplan.solve.twostage.linking import BudgetSolver
from coplan.solve.twostage.split import TwoStage
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult

EMBEDDED_ROWS = 5000
"""The most rows of a mean subproblem in the master, whose time grows about as their square."""
FEW_SCENARIOS = 3
_NUDGE = 1e-3
IN_OUT_STEP = 0.35
"""How far a trial goes from the best point toward the master's. A whole step would swing between extremes."""
_DISPROVED = 1e-4
"""No tolerance explains a bound this far above the cost of a plan."""


@dataclass(frozen=True)
class Incumbent:
    """A first stage, with the results of all its subproblems."""

    x: np.ndarray
    cost: float
    results: list[SubproblemResult]

    @classmethod
    def of(cls, first: Matrix, x: np.ndarray, results: list[SubproblemResult]) -> "Incumbent":
        """`x` with the cost of its `first` stage and its `results`."""
        return cls(x, first.cost @ x + cost_of(results), results)


class BendersState:
    """The state of one decomposition. `lower` and `best` are valid whenever it stops."""

    def __init__(self, problem: TwoStage, pool: WorkerPool, request: Request) -> None:
        self.problem, self.pool, self.request, self.deadline = problem, pool, request, request.deadline
        self.first = tidy_first_stage(problem.first)
        self.gap = max(request.gap, ROUNDING)
        self.floors = problem.floors()
        self.families = np.arange(len(problem.families))
        """Those that it is concerned with: all, unless it is a `part` of another state."""
        self.groups = [make_group(problem, number, members) for number, members in enumerate(problem.families)]
        self.embedded: list[Group] = []
        """The unions of groups whose mean subproblems are written out in the master."""
        self.is_small = max(group.rows for group in self.groups) <= EMBEDDED_ROWS
        """Whether a mean subproblem fits in the master. If not, cuts stand for every group."""
        continuous, self.budget_solver = ~self.first.integer & (self.first.low < self.first.high), None
        if len(problem.cost_budgets.columns):
            used = np.isin(
                np.arange(len(continuous)),
                np.concatenate([subproblem.depends_on for subproblem in problem.subproblems]),
            )
            self.budget_solver = BudgetSolver(self.first, problem.cost_budgets, continuous & ~used)
            continuous &= used
        only_budgets = not continuous[: len(problem.first_columns)].any() and self.budget_solver is None
        self.allocator = Allocator(self.first) if continuous.any() and only_budgets else None
        self.has_continuous = bool(continuous.any()) and self.allocator is None
        """Whether the master has to choose continuous variables that the subproblems depend on."""
        self.cuts = CutPool(len(self.first.cost))
        self.best: Incumbent | None = None
        self.expected = np.inf
        """The most that a plan can cost which is yet to be evaluated."""
        self.price_guess: np.ndarray | None = None
        """For the level method, a guess at the price of each budget."""
        self._cutoff, self._proved = request.cutoff, np.inf
        self.lower, self.round, self.unit = -np.inf, 0, problem.negligible
        self.core = middle(self.first)
        """The core point of Magnanti and Wong: a good point inside the bounds, toward which cuts are taken."""
        self.hint = np.full(len(self.core), np.nan)
        """Part of a first stage that is worth trying first."""
        self.needs_floors = True
        """Whether masters embed the subproblems whose cost has no floor, so as never to be unbounded."""
        self.relaxed = False
        """Whether the continuous relaxation has been solved."""
        self.trees: Any = None
        """What a branch-and-cut search has left, from which another can go on."""
        self.on_progress: Callable[[], None] = lambda: None
        self._reported = 0.0
        self.jensen_gaps = np.zeros(len(problem.families))
        """By how much each family's means have lately understated its cost."""
        self.evaluated: list[tuple[np.ndarray, Evaluation, np.ndarray]] = []
        """Each first stage whose snapshots were solved, with their results and their families."""

    def part(self, families: np.ndarray, first: Matrix) -> "BendersState":
        """The state of some `families` alone. In their `first` stage, other columns are fixed and cost nothing."""
        part, owned = copy.copy(self), np.zeros(len(self.problem.weights), dtype=bool)
        part.families, part.first, part.best = families, first, None
        part._cutoff, part.report = np.inf, self.report  # type: ignore[method-assign]
        part.groups = [group for group in self.groups if group.family in families]
        part.embedded = [group for group in self.embedded if group.family in families]
        owned[np.concatenate([group.members for group in part.groups])] = True
        foreign = abs(self.cuts.slopes) @ ((self.first.low < self.first.high) & (first.low == first.high)) > 0
        part.cuts = self.cuts.select(
            ~foreign & np.array([owned[m].all() for m in self.cuts.members])[self.cuts.subject]
        )
        part.evaluated, part.allocator = list(self.evaluated), self.allocator and Allocator(first)
        return part

    @contextmanager
    def restricted(self, high: np.ndarray, gap: float) -> Iterator[None]:
        """For a while, allow only the plans up to `high`. Their bound is not reported, and is dropped afterwards."""
        before, self._proved = (self.first, self.gap), self.lower
        self.first, self.gap = replace(self.first, high=high), gap
        try:
            yield
        finally:
            (self.first, self.gap), self.lower, self._proved = before, self._proved, np.inf

    @property
    def proved(self) -> float:
        """The lower bound for all plans."""
        return min(self.lower, self._proved)

    def stop_pricing(self) -> bool:
        """Leave the budgets of linking constraints to the master from now on. False if they were already."""
        priced, self.allocator = self.allocator is not None, None
        self.has_continuous |= priced
        return priced

    def gather(self, parts: Sequence["BendersState"]) -> None:
        """Take over the groups and the cuts of its `parts`."""
        self.groups, self.cuts = [group for part in parts for group in part.groups], CutPool(len(self.core))
        self.cuts.extend(part.cuts for part in parts)

    @property
    def upper(self) -> float:
        """The cost of the best plan; until there is one, the cutoff that was asked for."""
        return self._cutoff if self.best is None else self.best.cost

    @property
    def target(self) -> float:
        """The cutoff: a lower bound at or above it closes the gap."""
        if np.isinf(self.upper):
            return np.inf
        return self.upper - 0.999 * self.gap * max(abs(self.upper), self.problem.negligible)

    @property
    def tolerance(self) -> float:
        """The gap in money."""
        size = abs(self.lower) if np.isfinite(self.lower) else self.unit
        return self.gap * max(size, self.problem.negligible)

    @property
    def converged(self) -> bool:
        """Whether the gap is closed, or there is a plan and that is all that was asked for."""
        if self.request.first_plan and self.best is not None:
            return True
        return self.gap_between(self.lower, self.upper) <= self.gap

    def gap_between(self, lower: float, upper: float) -> float:
        """The relative gap between two costs."""
        return relative_gap(lower, upper, self.problem.negligible)

    def raise_bound(self, bound: float) -> None:
        """Take a master's bound. Raises `SolverFailure` if the best plan disproves it."""
        if self.pool.is_exact and self.best and bound > self.upper and self.gap_between(self.upper, bound) > _DISPROVED:
            raise SolverFailure("HiGHS gave a master a bound above the cost of a known plan; try --method direct")
        self.lower = max(self.lower, bound)

    def is_due(self, seconds: float) -> bool:
        """Whether the last report is so many seconds ago."""
        return self.deadline.elapsed >= self._reported + seconds

    def report(self, unless_within: float = 0.0) -> None:
        """Tell the caller where things stand, unless it was told within that many seconds."""
        self.on_progress()
        if self.is_due(unless_within):
            self._reported = self.deadline.elapsed
            upper = min(self.upper, self.expected)
            self.request.report(Progress(self.round, min(self.proved, upper), upper, self._reported))

    def rescale(self, cost: float) -> None:
        """Choose the masters' unit of money so that `cost` is about a thousand."""
        self.unit = float(2 ** np.round(np.log2(max(cost, self.problem.negligible) / 1e3)))

    def master(self, first: Matrix, embedded: bool | list[Group] = True, cuts: CutPool | None = None) -> Master:
        """A master over `first`, with every cut so far. It has the usual groups `embedded`, or those given, or none."""
        chosen = self.embedded if embedded is True else embedded or []
        written = [*chosen, *filter(self._has_no_floor, self.groups if self.needs_floors else [])]
        by_snapshot = self.has_continuous or self.budget_solver is not None
        master = Master(self.problem, first, self.groups, written, self.floors, self.unit, by_snapshot)
        master.add(self.cuts if cuts is None else cuts)
        return master

    @property
    def suits_level_method(self) -> bool:
        """Whether unstabilised masters would swing from one extreme to another, and groups would save little."""
        problem = self.problem
        has_few_scenarios = len(problem.weights) <= FEW_SCENARIOS * len(problem.families)
        sizes_capacity = self.has_continuous and not self.is_small and has_few_scenarios
        return (problem.has_windows or sizes_capacity) and self.budget_solver is None

    @property
    def is_separable(self) -> bool:
        """Whether, once the whole numbers are chosen, the cost is the plain sum of the subproblems'."""
        first = self.first
        return not (~first.integer & (first.low < first.high)).any()

    def _has_no_floor(self, group: Group) -> bool:
        return not np.isfinite(self.floors[group.members]).all()

    def solve_means(
        self, x: np.ndarray, groups: list[Group] | None = None, cutoff: float = np.inf
    ) -> list[SubproblemResult]:
        """The result of each group's mean at `x`, or of some `groups`.

        Priced budgets keep their last prices for some groups. For all, the best are sought, unless `x` costs over the
        `cutoff` already.
        """
        means = [(group.family, group.mean) for group in (self.groups if groups is None else groups)]

        def solve(x: np.ndarray, prices: np.ndarray | None = None) -> list[SubproblemResult]:
            return self.pool.solve_means(means, x, self.deadline, prices)

        if self.allocator is None:
            return solve(x)
        if groups is not None:
            return self.allocator.at_last_prices(x, solve)
        return self.allocator.allocate(x, [mean for _, mean in means], solve, cutoff, self.tolerance / 4).results

    def cut(self, x: np.ndarray, means: list[SubproblemResult], at: np.ndarray | None = None) -> CutPool:
        """Keep each group's cut from its mean's result at `x`, if that raises the master's estimate at `at`."""
        cuts = [cut_from(group.members, mean, x) for group, mean in zip(self.groups, means, strict=True)]
        return self.keep(cuts, x if at is None else at)

    def keep(self, cuts: list[Cut], at: np.ndarray) -> CutPool:
        """Keep those `cuts` that raise the master's estimate `at` a first stage, and return them."""
        subjects = [self.cuts.number_of(cut.members) for cut in cuts]
        known, margin = self.cuts.highest(self.cuts.at(at)), self.gap * self.unit * 100 / len(self.groups)
        new = [
            cut
            for cut, subject in zip(cuts, subjects, strict=True)
            if cut.constant + cut.slope @ at > known[subject] + (margin if subject else 1e-9)
        ]
        if new and self.allocator:
            # Only together do cuts at one price bound the total, however the master shares out the budgets.
            new = [cut for cut in cuts if len(cut.members) or cut in new]
        self.cuts.add(new)
        return self.cuts.select(slice(len(self.cuts) - len(new), None))

    def near(self, z: np.ndarray) -> np.ndarray:
        """An LP at a whole-number plan has many optimal duals. A nudge toward the core picks strong ones."""
        return z + _NUDGE * (self.core - z)

    def cut_near(self, z: np.ndarray, cutoff: float = np.inf) -> float:
        """Cut just off `z`, and return a lower estimate of its cost. Above the `cutoff` that may be rough."""
        nudged = self.near(z)
        means = self.solve_means(nudged, cutoff=cutoff + self.tolerance)
        self.cut(nudged, means, at=z)
        there = [mean.value + mean.slope @ (z - nudged) for mean in means]
        if not all(mean.feasible for mean in means):
            violated = any(value > 1e-6 for mean, value in zip(means, there, strict=True) if not mean.feasible)
            return np.inf if violated else -np.inf
        return self.estimate(z, [replace(mean, value=value) for mean, value in zip(means, there, strict=True)])

    def cut_at(self, z: np.ndarray) -> tuple[float, list[SubproblemResult]]:
        """Cut near `z` and at it. Returns a lower estimate of its cost, and the groups' results there."""
        self.cut_near(z)
        means = self.solve_means(z)
        self.cut(z, means)
        return self.estimate(z, means), means

    def estimate(self, x: np.ndarray, means: list[SubproblemResult]) -> float:
        """What `x` would cost if each snapshot were like its group's mean."""
        if self.budget_solver and np.isfinite(cost_of(means)):
            costs = self.problem.weights.copy()
            for group, mean in zip(self.groups, means, strict=True):
                costs[group.members] *= mean.value / group.mean.weight
            x = (self.budget_solver.solve(x, costs) or [x])[0]
        return self.first.cost @ x + cost_of(means)

    def with_budgets(self, x: np.ndarray, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray] | None:
        """`x` with its cost budgets set, and the weight of each subproblem's cost. None if a row is violated."""
        if self.budget_solver is None or not evaluation.feasible.all():
            return x, np.ones(len(evaluation.values))
        return self.budget_solver.solve(x, evaluation.values)

    def offer(self, x: np.ndarray, evaluation: Evaluation) -> Incumbent | None:
        """An evaluated plan with its cost, if it is feasible. It becomes the incumbent if it is the best so far."""
        if not (budgeted := self.with_budgets(x, evaluation)) or violates_rows(self.first, budgeted[0]):
            return None
        found = Incumbent(budgeted[0], self.first.cost @ budgeted[0] + evaluation.cost(), evaluation.results)
        if found.cost < self.upper:
            self.best = found
        return found if np.isfinite(found.cost) else None


def middle(first: Matrix) -> np.ndarray:
    """The middle of the first stage's bounds; where they are open, the value nearest zero."""
    bounded = np.isfinite(first.low) & np.isfinite(first.high)
    point = np.zeros(len(first.cost)).clip(first.low, first.high)
    point[bounded] = (first.low[bounded] + first.high[bounded]) / 2
    return point


def violates_rows(first: Matrix, x: np.ndarray) -> bool:
    """Whether `x` violates a row of the first stage."""
    activity = first.rows @ x
    slack = 1e-5 * np.maximum(1, np.abs(activity))
    return bool(((activity < first.row_low - slack) | (activity > first.row_high + slack)).any())
