"""Evaluate plans over all the draws: by dual bounds during the search, and draw by draw at its end."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from coplan.solve.deadline import Deadline
from coplan.solve.parallel.cluster import Cluster, ClusterWatch, results_of, thread_count
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.sampled.bounds import DrawBounds, solve_points
from coplan.solve.sampled.problem import SampledTwoStage
from coplan.solve.twostage.split import Subproblem
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult, SubproblemSolver

_ROUND = 4
"""Each round solves this many draws with the highest bounds, and as many more in the order of the sample."""
_QUIET_ROUNDS = 2
_ROUGHER = 5
_MOST_IN_SEARCH, _MOST_SOLVED_AFRESH = 200, 16
"""Draws of a level under one plan: from a warm start, and where each takes seconds."""
_REMEMBERED = 8
_PLANS_KEPT = 6
_LEAST_BATCH, _MOST_BATCH = 16, 1024


class SampledEvaluation(Evaluation):
    """Lower bounds for the draws that were not solved. Their cuts are valid all the same."""

    def __init__(self, problem: SampledTwoStage, levels: Mapping[int, DrawBounds], is_complete: bool = True) -> None:
        """Any other levels cost nothing."""
        self.levels = {number: level.frozen() for number, level in levels.items()}
        self.results, self._sample, self.is_complete = [], problem.sample, is_complete
        values = np.zeros((len(problem.levels), len(self._sample.draws)))
        feasible = np.ones(values.shape, dtype=bool)
        for number, level in levels.items():
            # One draw with no solution rules the plan out, and its level's other draws are then left alone.
            feasible[number] = not level.infeasible.any()
            values[number] = level.violation if level.infeasible.any() else level.cost * self._sample.probability
        self.values, self.feasible = values.ravel(), feasible.ravel()

    def slope(self, members: np.ndarray) -> np.ndarray:
        """As for any evaluation. The `members` are of one level."""
        number, draws = np.divmod(members, len(self._sample.draws))
        if self.feasible[members[0]]:
            return self.levels[number[0]].slope(draws, self._sample.probability[draws])
        return self.levels[number[0]].slope(draws, np.ones(len(draws)), of_violation=True)

    def duals(self, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of each one's bound in its draw."""
        number, draws = np.divmod(members, len(self._sample.draws))
        return self.levels[number[0]].slopes_in_draw(draws) if self.feasible[members[0]] else weights[:, None] * 0

    def for_cuts(self) -> "SampledEvaluation":
        """It holds no operation to drop."""
        return self


class SampledPool(WorkerPool):
    """Mean subproblems as in any pool, and each level's draws on a warm solver of its own."""

    is_exact = False

    def __init__(self, problem: SampledTwoStage, workers: int, client: Cluster | None, accuracy: float) -> None:
        """An evaluation ends when further draws raise its cost by less than `accuracy` of itself."""
        self._start(problem, workers)
        self._sampled, self._client, self._accuracy, self._count = problem, client, accuracy, workers
        self._solvers: dict[tuple[int, int], SubproblemSolver] = {}
        self._known: list[dict[bytes, DrawBounds]] = [{} for _ in problem.levels]
        self._surprising: list[list[int]] = [[] for _ in problem.levels]
        """For each level, draws that cost far more than their bound under an earlier plan."""

    def bounds(self, x: np.ndarray) -> list[DrawBounds]:
        """What is known of each level at `x`."""
        return [self._bounds(number, x) for number in range(len(self._known))]

    def _bounds(self, number: int, x: np.ndarray) -> DrawBounds:
        """Most trials change only some levels' gas directions, so recent ones are kept."""
        level, known = self._sampled.levels[number], self._known[number]
        key = x[level.depends_on].tobytes()
        known[key] = known.pop(key) if key in known else DrawBounds(level, self._sampled.sample, x)
        for old in list(known)[:-_PLANS_KEPT]:
            del known[old]
        return known[key]

    def evaluate(
        self,
        x: np.ndarray,
        deadline: Deadline,
        cutoff: float = np.inf,
        families: np.ndarray | None = None,
        roughly: bool = False,
    ) -> SampledEvaluation:
        """Solve draws of each level, in rounds, until its expected cost has settled or the sum is over `cutoff`."""
        levels = {n: self._bounds(n, x) for n in (range(len(self._known)) if families is None else families.tolist())}
        probability = self._sampled.sample.probability
        investment = abs(self.problem.first.cost @ x) * len(levels) / len(self._known)
        accuracy, quiet = (self._accuracy * _ROUGHER, 1) if roughly else (self._accuracy, _QUIET_ROUNDS)
        while busy := [n for n, level in levels.items() if level.quiet < quiet and self._may_solve_more(n, level)]:
            started = all(level.solved.any() for level in levels.values())
            before = {number: probability @ level.cost for number, level in levels.items()}
            if started and (any(level.infeasible.any() for level in levels.values()) or sum(before.values()) > cutoff):
                break
            self.map(lambda number: self._round(number, levels[number], deadline), busy[::-1])
            size = investment + sum(abs(cost) for cost in before.values() if np.isfinite(cost))
            for number in busy:
                level, most = levels[number], before[number] + accuracy * size / len(levels)
                settled = probability @ level.cost <= most or level.solved.sum() > _MOST_IN_SEARCH
                level.quiet = level.quiet + 1 if settled else 0
        return SampledEvaluation(self._sampled, levels, is_complete=not busy)

    def _may_solve_more(self, number: int, level: DrawBounds) -> bool:
        enough = self._solver(number, 0).starts_afresh and level.solved.sum() >= _MOST_SOLVED_AFRESH
        return not (enough or level.solved.all())

    def known(self, levels: list[DrawBounds]) -> SampledEvaluation:
        """The evaluation that the bounds of all the levels give."""
        return SampledEvaluation(self._sampled, dict(enumerate(levels)))

    def _round(self, number: int, level: DrawBounds, deadline: Deadline) -> None:
        order = self._sampled.sample.order
        typical = order[~level.solved[order]][:_ROUND]
        self._add(number, level, [*typical, *(() if level.solved.any() else self._surprising[number])], deadline)
        self._add(number, level, level.highest(_ROUND), deadline)

    def _add(self, number: int, level: DrawBounds, draws: Sequence[int] | np.ndarray, deadline: Deadline) -> None:
        draws = list(dict.fromkeys(draws))
        level.add(draws, self._solve(number, 0, level, np.array(draws, dtype=int), deadline))

    def _solve(
        self, number: int, thread: int, level: DrawBounds, draws: np.ndarray, deadline: Deadline
    ) -> list[SubproblemResult]:
        lp = level.level
        points = lp.points(level.x, self._sampled.sample.draws[draws])
        return solve_points(self._solver(number, thread), lp.lifted, lp.measures, points, deadline)

    def _solver(self, number: int, thread: int) -> SubproblemSolver:
        if (number, thread) not in self._solvers:
            self._solvers[number, thread] = SubproblemSolver(self._sampled.levels[number].lifted.recourse)
            if thread:
                self._solvers[number, thread].start_like(self._solver(number, 0))
        return self._solvers[number, thread]

    def solve_draws(
        self, x: np.ndarray, deadline: Deadline, budget: Deadline, costliest_first: bool
    ) -> list[DrawBounds]:
        """Solve draw after draw at `x`, in every level, until none is left or the `budget` is spent.

        Unless the `costliest_first`, they go in their own order, so that those solved are a fair sample.
        """
        levels, size = self.bounds(x), _LEAST_BATCH
        while len(left := np.flatnonzero(~np.all([level.solved for level in levels], axis=0))):
            limited, started = np.isfinite(budget.limit), budget.elapsed
            if limited and costliest_first:
                left = left[np.argsort(-sum(level.cost[left] for level in levels), kind="stable")]
            batch = left[: size if limited else _MOST_BATCH]
            for number, level in enumerate(levels):
                self._solve_batch(number, level, batch[~level.solved[batch]], deadline, limited and costliest_first)
            if not (size := int(min(budget.left / (budget.elapsed - started) * len(batch), 2 * size, _MOST_BATCH))):
                break
        for number, level in enumerate(levels):
            worst = np.argsort(-(level.surprise + np.where(level.infeasible, np.inf, 0)), kind="stable")
            self._surprising[number] = [*worst[: _REMEMBERED // 2], *self._surprising[number]][:_REMEMBERED]
        return levels

    def _solve_batch(self, number: int, level: DrawBounds, draws: np.ndarray, deadline: Deadline, spread: bool) -> None:
        factors, lp, client = self._sampled.sample.draws, level.level, self._client
        if len(draws) > 2:
            # Neighbours in turn save simplex iterations. Distances are in what the factors do to the rows.
            draws = draws[leaves_list(linkage(factors[draws] * abs(lp.row_shift).sum(axis=0), "ward"))]
        if client is not None and not client.lost:
            runs = np.array_split(draws, thread_count(client))
            shared = _solve_remotely, lp.lifted, lp.measures
            tasks = [client.submit(*shared, lp.points(level.x, factors[run]), pure=False) for run in runs]
            parts = results_of(tasks, ClusterWatch(client, lambda: not deadline.left))
        else:
            runs = np.array_split(draws, self._count)
            for thread in range(len(runs)):
                self._solver(number, thread)
            parts = self.map(lambda n: self._solve(number, n, level, runs[n], deadline), range(len(runs)))
        for run, results in zip(runs, parts, strict=True):
            level.add(run, results, spread)


def _solve_remotely(lifted: Subproblem, measures: np.ndarray, points: np.ndarray) -> list[SubproblemResult]:
    return solve_points(SubproblemSolver(lifted.recourse), lifted, measures, points, Deadline())
