"""The state of a Benders decomposition: its partition, its cuts, its lower bound and its incumbent."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coplan.solve.benders.cuts import Cut, cut_from, summed_cut
from coplan.solve.benders.master import Master, tidy_first_stage
from coplan.solve.benders.partition import Group, actual_cost, cost_of, jensen_gap, make_group, split_group
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.request import ROUNDING, Progress, Request, relative_gap
from coplan.solve.twostage.linking import BudgetSolver
from coplan.solve.twostage.split import TwoStage
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult

EMBEDDED_ROWS = 1800
"""The most rows of mean subproblems in the master, whose time grows about as their square."""
IN_OUT_STEP = 0.35
"""How far a trial goes from the best point toward the master's. A whole step would swing between extremes."""
_MOST_GROUPS_EACH = 5
_MOST_CONTINUOUS_ROUNDS = 60
_FEASIBILITY = 0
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
        self.groups = [make_group(problem, number, members) for number, members in enumerate(problem.families)]
        self.is_small = self.groups[0].rows <= EMBEDDED_ROWS
        """Whether a mean subproblem fits in the master. If not, cuts stand for every group."""
        continuous, self._budget_solver = ~self.first.integer & (self.first.low < self.first.high), None
        if len(problem.cost_budgets.columns):
            used = np.isin(
                np.arange(len(continuous)),
                np.concatenate([subproblem.depends_on for subproblem in problem.subproblems]),
            )
            self._budget_solver = BudgetSolver(self.first, problem.cost_budgets, continuous & ~used)
            continuous &= used
        self.has_continuous = bool(continuous.any())
        self.cuts: list[Cut] = []
        self.best: Incumbent | None = None
        self.lower, self.round, self.unit = -np.inf, 0, problem.negligible
        self.core = middle(self.first)
        """The core point of Magnanti and Wong: a good point inside the bounds, toward which cuts are taken."""
        self.hint = np.full(len(self.core), np.nan)
        """Part of a first stage that is worth trying first."""
        self.relaxed = False
        """Whether the continuous relaxation has been solved."""
        self.on_progress: Callable[[], None] = lambda: None
        self._reported = 0.0
        self._evaluated: list[tuple[np.ndarray, Evaluation]] = []
        self._of_best: Evaluation | None = None

    @property
    def upper(self) -> float:
        """The cost of the best plan."""
        return np.inf if self.best is None else self.best.cost

    @property
    def target(self) -> float:
        """The cutoff: a lower bound at or above it closes the gap."""
        if self.best is None:
            return np.inf
        return self.upper - 0.999 * self.gap * max(abs(self.upper), self.problem.negligible)

    @property
    def tolerance(self) -> float:
        """The gap in money."""
        size = abs(self.lower) if np.isfinite(self.lower) else self.unit
        return self.gap * max(size, self.problem.negligible)

    @property
    def converged(self) -> bool:
        """Whether the gap is closed."""
        return self.gap_between(self.lower, self.upper) <= self.gap

    def gap_between(self, lower: float, upper: float) -> float:
        """The relative gap between two costs."""
        return relative_gap(lower, upper, self.problem.negligible)

    def raise_bound(self, bound: float) -> None:
        """Take a master's bound. Raises `SolverFailure` if the best plan disproves it."""
        if self.pool.is_exact and bound > self.upper and self.gap_between(self.upper, bound) > _DISPROVED:
            raise SolverFailure("HiGHS gave a master a bound above the cost of a known plan; try --method direct")
        self.lower = max(self.lower, bound)

    def report(self, unless_within: float = 0.0) -> None:
        """Tell the caller where things stand, unless it was told within that many seconds."""
        self.on_progress()
        if self.deadline.elapsed >= self._reported + unless_within:
            self._reported = self.deadline.elapsed
            self.request.report(Progress(self.round, min(self.lower, self.upper), self.upper, self._reported))

    def rescale(self, cost: float) -> None:
        """Choose the masters' unit of money so that `cost` is about a thousand."""
        self.unit = float(2 ** np.round(np.log2(max(cost, self.problem.negligible) / 1e3)))

    def master(self, first: Matrix, embedded: bool = True, cuts: list[Cut] | None = None) -> Master:
        """A master over `first`, with every cut so far. Without `embedded`, cuts stand for all groups."""
        groups = [replace(g, embedded=(g.embedded and embedded) or self._has_no_floor(g)) for g in self.groups]
        by_snapshot = self.has_continuous or self._budget_solver is not None
        master = Master(self.problem, first, groups, self.floors, self.unit, by_snapshot)
        master.add(self.cuts if cuts is None else cuts)
        return master

    def _has_no_floor(self, group: Group) -> bool:
        return not np.isfinite(self.floors[group.members]).all()

    def solve_means(self, x: np.ndarray, groups: list[Group] | None = None) -> list[SubproblemResult]:
        """The result of each group's mean at `x`."""
        means = [(group.family, group.mean) for group in (self.groups if groups is None else groups)]
        return self.pool.solve_means(means, x, self.deadline)

    def cut(self, x: np.ndarray, means: list[SubproblemResult], at: np.ndarray | None = None) -> list[Cut]:
        """Keep each group's cut from its mean's result at `x`, if that raises the master's estimate at `at`."""
        cuts = [cut_from(group.members, mean, x) for group, mean in zip(self.groups, means, strict=True)]
        return self._keep(cuts, x if at is None else at)

    def _keep(self, cuts: list[Cut], at: np.ndarray) -> list[Cut]:
        def subject(cut: Cut) -> int:
            return id(cut.members) if len(cut.members) else _FEASIBILITY

        known = {_FEASIBILITY: 0.0}
        for cut in self.cuts:
            known[subject(cut)] = max(known.get(subject(cut), -np.inf), cut.constant + cut.slope @ at)
        margin = {True: self.gap * self.unit * 100 / len(self.groups), False: 1e-9}
        new = [
            cut
            for cut in cuts
            if cut.constant + cut.slope @ at > known.get(subject(cut), -np.inf) + margin[len(cut.members) > 0]
        ]
        self.cuts += new
        return new

    def cut_at(self, z: np.ndarray) -> tuple[float, list[SubproblemResult]]:
        """Cut at `z`. Returns a lower estimate of its cost, and the groups' results there."""
        # An LP at a whole-number plan has many optimal duals. A nudge toward the core picks strong ones.
        nudged = z + 1e-3 * (self.core - z)
        self.cut(nudged, self.solve_means(nudged), at=z)
        means = self.solve_means(z)
        self.cut(z, means)
        return self.estimate(z, means), means

    def estimate(self, x: np.ndarray, means: list[SubproblemResult]) -> float:
        """What `x` would cost if each snapshot were like its group's mean."""
        if self._budget_solver and np.isfinite(cost_of(means)):
            costs = self.problem.weights.copy()
            for group, mean in zip(self.groups, means, strict=True):
                costs[group.members] *= mean.value / group.mean.weight
            x = (self._budget_solver.solve(x, costs) or [x])[0]
        return self.first.cost @ x + cost_of(means)

    def _with_budgets(self, x: np.ndarray, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray] | None:
        """`x` with its cost budgets set, and the weight of each subproblem's cost. None if a row is violated."""
        if self._budget_solver is None or not evaluation.feasible.all():
            return x, np.ones(len(evaluation.values))
        return self._budget_solver.solve(x, evaluation.values)

    def evaluate(self, x: np.ndarray, means: list[SubproblemResult]) -> None:
        """Solve every subproblem at `x`, update the incumbent, and refine the partition."""
        evaluation = self.pool.evaluate(x, self.deadline, self.upper + self.tolerance)
        self.offer(x, evaluation)
        if self.has_continuous:
            self._optimise_continuous(x, evaluation)
        self.refine(x, evaluation, means)

    def offer(self, x: np.ndarray, evaluation: Evaluation) -> None:
        """Make an evaluated plan the incumbent if it is the best so far."""
        if budgeted := self._with_budgets(x, evaluation):
            found = Incumbent(budgeted[0], self.first.cost @ budgeted[0] + evaluation.cost(), evaluation.results)
            if found.cost < self.upper and not violates_rows(self.first, found.x):
                self.best, self._of_best = found, evaluation

    def _optimise_continuous(self, x: np.ndarray, evaluation: Evaluation) -> None:
        """With the integers fixed, optimise the rest of the first stage, above all the budget variables."""
        low, high = (np.where(self.first.integer, x, limit) for limit in (self.first.low, self.first.high))
        master = self.master(replace(self.first, low=low, high=high, integer=np.zeros_like(self.first.integer)))
        gathered: list[Cut] = []
        centre, least, step = x, np.inf, 1.0
        for _ in range(_MOST_CONTINUOUS_ROUNDS):
            cuts = [cut_from(np.array([number]), result, x) for number, result in enumerate(evaluation.results)]
            master.add(cuts)
            gathered += cuts
            # In-out stabilisation: each trial goes part of the way from the best point to the master's.
            if (cost := self.first.cost @ x + evaluation.cost()) < least:
                centre, least, step = x, cost, min(2 * step, 1.0)
            elif np.isfinite(least):
                step = max(step / 2, IN_OUT_STEP)
            if not master.highs.run(self.deadline):
                self.cuts += gathered
                return
            values = master.highs.values
            assert values is not None
            if self.gap_between(master.highs.objective * self.unit, self.upper) <= self.gap / 4:
                break
            x = np.where(self.first.integer, centre, centre + step * (master.first_stage(values) - centre))
            evaluation = self.pool.evaluate(x, self.deadline)
            self.offer(x, evaluation)
            self.report(unless_within=10)
        assert values is not None
        self.cuts += [cut for cut in gathered if master.slack(values, cut) <= self.tolerance / len(cuts)]

    def refine(self, x: np.ndarray, evaluation: Evaluation, means: list[SubproblemResult]) -> None:
        """Split the groups with the largest Jensen gap, add cuts, and choose the groups to embed in the master."""
        budgeted, count = self._with_budgets(x, evaluation), len(evaluation.values)
        cost_weights = budgeted[1].round(6) if budgeted else np.ones(count)

        gaps = {
            group: jensen_gap(self.problem, group, mean, evaluation, cost_weights)
            for group, mean in zip(self.groups, means, strict=True)
        }
        for _ in self.problem.families:
            crowded = np.bincount([group.family for group in self.groups]) >= _MOST_GROUPS_EACH
            divisible = [g for g in self.groups if len(g.members) > 1 and not crowded[g.family]]
            if sum(gaps[group] for group in divisible) <= self.tolerance / 2:
                break
            worst = max(divisible, key=gaps.__getitem__)
            halves = list(split_group(self.problem, worst, evaluation, cost_weights))
            halves[1].embedded = worst.embedded
            self.groups = [group for group in self.groups if group is not worst] + halves
            for half, mean in zip(halves, self.solve_means(x, halves), strict=True):
                gaps[half] = jensen_gap(self.problem, half, mean, evaluation, cost_weights)
                self.cuts += [summed_cut(half.members, old, at) for at, old in self._evaluated]
        self._evaluated.append((x, evaluation.for_cuts()))
        self._keep([summed_cut(group.members, evaluation, x) for group in self.groups], x)
        if self._budget_solver and evaluation.feasible.all():
            # Snapshots of equal cost weight can share a cut, and the master is then exact at this plan.
            classes = cost_weights if budgeted else np.arange(count)
            alike = (
                family[classes[family] == weight]
                for family in self.problem.families
                for weight in np.unique(classes[family])
            )
            self.cuts += [summed_cut(members, evaluation, x) for members in alike]
        if self.best is None or self._of_best is evaluation:
            # Cuts approximate the cost poorly where load shedding begins, so the costliest groups are embedded.
            room = EMBEDDED_ROWS
            for group in sorted(self.groups, key=lambda group: -actual_cost(group, evaluation) / group.mean.weight):
                room -= group.rows
                group.embedded = room >= 0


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
