"""Benders decomposition over windows of time, stabilised by the level method.

The next trial is the point nearest to the best so far at which the cuts promise a given saving. With whole numbers,
that solves the relaxation first, and then the continuous part of each MILP master's plan.
See Lemaréchal, Nemirovskii and Nesterov, Mathematical Programming 69 (1995), and Pecci and Jenkins, arXiv 2403.02559.
"""

import contextlib
from dataclasses import replace

import numpy as np

from coplan.errors import Unbounded
from coplan.solve.benders.elastic import ElasticBudgets, Trial
from coplan.solve.benders.master import MASTER_MILP_OPTIONS, Master
from coplan.solve.benders.partition import cost_of, make_group
from coplan.solve.benders.projection import Projection
from coplan.solve.benders.relaxation import nearest_feasible
from coplan.solve.benders.state import BendersState, middle
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.request import Infeasible
from coplan.solve.twostage.subproblem import SubproblemResult

_FIRST_SAVING = {True: 0.02, False: 0.3}
"""The share of the cost that the first step tries to save, from a plan that is given and from none."""
_LEAST_OF_THE_GAP, _MOST_OF_THE_GAP = 0.3, 0.7
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 2000, 25
_IDLE_BEFORE_A_FULL_STEP = 5
_NEARLY_THERE, _ROUNDS_BETWEEN_EVALUATIONS = 0.7, 4
_FAR = 1e7
_DEEP = 1e4
"""In the unit of a master: ten times the cost of a trial, or more."""
_TRACE = 1e-4
"""Of a column's scale."""


def solve_by_levels(state: BendersState) -> None:
    """Search until the gap closes, or no progress is made. Raises `Infeasible` or `OutOfTime`."""
    problem, first = state.problem, state.first
    state.groups = [
        make_group(problem, family, member)
        for family, members in enumerate(problem.families)
        for member in members[:, None]
    ]
    state.needs_floors = False
    search, whole = _Search(state), first.integer & (first.low < first.high)
    relaxed = replace(first, integer=np.zeros_like(whole))
    search.descend(relaxed, is_plan=not whole.any())
    tried: set[bytes] = set()
    while whole.any() and not state.converged:
        master = state.master(first)
        master.highs.set(mip_rel_gap=state.gap / 5, mip_abs_gap=0.0, **MASTER_MILP_OPTIONS)
        master.highs.stop_when(lambda *_: state.deadline.interrupted)
        if not master.highs.run(state.deadline.share(0.5)):
            if state.best is None:
                raise Infeasible
            return
        state.raise_bound(master.highs.bound * state.unit)
        if (values := master.highs.values) is None:
            raise OutOfTime
        if state.converged or (key := (z := master.first_stage(values))[whole].tobytes()) in tried:
            return
        tried.add(key)
        with contextlib.suppress(Infeasible):
            low, high = (np.where(whole, z, limit) for limit in (first.low, first.high))
            search.descend(replace(relaxed, low=low, high=high), is_plan=True)


class _Search:
    """`state.core` is the best point so far."""

    def __init__(self, state: BendersState) -> None:
        self.state, first = state, state.first
        is_budget = np.arange(len(first.cost)) >= len(state.problem.first_columns)
        self.budgets, self._is_built = (
            ElasticBudgets(first, is_budget, state.price_guess),
            (first.cost != 0) | first.integer,
        )
        self._projection, self._seconds = Projection(first, self._is_built, is_budget), 0.0
        self._saving = _FIRST_SAVING[bool(state.cuts) or not np.isnan(state.hint[first.low < first.high]).all()]
        self._master: Master | None = None
        """The last master, unless it was unbounded."""
        self._cuts_in_master = 0
        self._reserve = state.deadline.left / 2
        """The time that a relaxation leaves for whole numbers."""
        if not state.cuts:
            start = np.where(np.isnan(state.hint), middle(first), state.hint)
            # Stores start half full.
            ends = (np.where(self._is_built | is_budget, start, end) for end in (-_FAR, _FAR))
            state.core = np.mean([self._feasible(first, end) for end in ends], axis=0)

    def descend(self, first: Matrix, is_plan: bool) -> None:
        """Minimise within the bounds of `first`. If its points are plans, the best becomes the incumbent."""
        trials: list[Trial] = []
        try:
            self._rounds(first, is_plan, trials)
        except (OutOfTime, SolverFailure):
            self._offer(first, trials * is_plan)
            raise
        finally:
            self.state.expected = np.inf
        self._offer(first, trials * is_plan)

    def _offer(self, first: Matrix, trials: list[Trial]) -> None:
        """Evaluate the best combination of the `trials` with rigid budgets, however late that is."""
        state = self.state
        best = self.budgets.mix(trials, True) or self.budgets.mix(trials, False)
        if best and best.cost < state.upper and not state.converged:
            self._evaluate(first, best, state.deadline.unlimited(interruptible=False))
        state.expected = np.inf
        state.report()

    def _evaluate(self, first: Matrix, trial: Trial, deadline: Deadline) -> None:
        """Offer the nearest point that keeps the linking rows, with rigid budgets."""
        x = self._feasible(first, trial.x)
        self.state.offer(x, self.state.pool.evaluate(x, deadline))

    def _rounds(self, first: Matrix, is_plan: bool, trials: list[Trial]) -> None:
        state, budgets = self.state, self.budgets
        is_whole = bool((first.low == state.first.low).all() and (first.high == state.first.high).all())
        goal = state.gap * (0.98 if is_whole else 0.5)
        if state.cuts and not budgets.prices.any():
            self._follow(self._solve_master(first), 0.0)
        x, best, level, idle = self._feasible(first, state.core), None, np.inf, 0
        next_evaluation = 0
        for attempt in range(_MOST_ROUNDS):
            known, trial = len(state.cuts), self._try(x)
            trials += [trial] if trial else []
            before, best = best, budgets.mix(trials, False)
            state.core = x if best is None else best.x
            master = self._solve_master(first)
            bound, strict = master.highs.objective * state.unit, budgets.mix(trials, True)
            if self._master is None:
                bound = min(bound, -_DEEP * state.unit)
            if best:
                self._follow(master, state.gap_between(bound, best.cost) - goal)
            if is_whole and self._master is not None:
                state.raise_bound(bound)
            if strict and is_plan:
                state.expected = strict.cost
            state.report()
            idle = 0 if len(state.cuts) > known else idle + 1
            if idle > _MOST_IDLE_ROUNDS and not budgets.is_rigid:
                # The prices have not led to a plan, which rigid budgets do without.
                budgets.is_rigid, idle = True, 0
            if bound >= state.target or idle > _MOST_IDLE_ROUNDS or not (first.low < first.high).any():
                return
            if strict and (state.gap_between(bound, strict.cost) <= goal or state.request.first_plan):
                return
            if best and attempt >= next_evaluation and state.gap_between(bound, best.cost) <= goal * _NEARLY_THERE:
                # The trials all miss a linking row, but by so little that rigid budgets may cost no more.
                if is_plan:
                    self._evaluate(first, best, state.deadline)
                if not is_plan or state.converged:
                    return
                next_evaluation = attempt + _ROUNDS_BETWEEN_EVALUATIONS
            if not is_plan and state.deadline.left < self._reserve:
                return
            if best and state.deadline.left < 3 * self._seconds:
                # Evaluating the plan, and pricing it, take a round each.
                state.deadline.expire()
                raise OutOfTime
            if best is None:
                x = self._toward_feasibility(first, master, attempt)
                continue
            size = max(abs(best.cost), state.problem.negligible)
            if before is not None:
                achieved = (before.cost - best.cost) / max(before.cost - level, 1e-9 * size)
                self._saving *= 2.0 if achieved > 0.5 else 0.5 if achieved < 0.05 else 1.0
            # The cuts count what is left of a budget as sold, so a level above this would ask for no step at all.
            estimate = best.cost - budgets.worth_of_slack(best)
            room = max(estimate - bound, goal * size / 2)
            self._saving = min(max(self._saving, goal, min(_LEAST_OF_THE_GAP * room / size, 0.02)), 0.5)
            level = max(estimate, bound + room) - min(self._saving * size, _MOST_OF_THE_GAP * room)
            misses = strict is None or strict.cost > best.cost + goal * size / 4
            if trial:
                budgets.penalise(trial, misses)
            z = self._project(master, level, min(level - bound, best.cost - level) / 2 * misses, size)
            x = self._feasible(first, z if trial else (z + best.x) / 2)
            if idle and idle % _IDLE_BEFORE_A_FULL_STEP == 0:
                # An inexact projection can keep to points that give no cut. The master's own must give one.
                x = master.first_stage(master.highs.primal_and_dual[0])

    def _try(self, x: np.ndarray) -> Trial | None:
        """Solve the subproblems at `x`, and keep their cuts. None if one has no solution."""
        state, started = self.state, self.state.deadline.elapsed
        results = state.pool.solve_all(x, state.deadline, prices=self.budgets.offered)
        state.round, self._seconds = state.round + 1, state.deadline.elapsed - started
        size = np.abs(state.first.cost) @ np.abs(x) + sum(abs(result.value) for result in results if result.feasible)
        if not state.cuts or not 200 <= size / state.unit <= _FAR:
            state.rescale(size)
        state.cut(x, [results[group.members[0]] for group in state.groups])
        if not np.isfinite(cost := state.first.cost @ x + cost_of(results)):
            return None
        self._projection.learn(np.array([result.slope for result in results]))
        trial = self.budgets.trial(x, cost, self._usage(results, len(x)))
        # Prices take their scale from the cost.
        self.budgets.is_rigid |= size <= state.problem.negligible
        return trial

    def _usage(self, results: list[SubproblemResult], width: int) -> np.ndarray:
        pairs = zip(self.state.problem.subproblems, results, strict=True)
        return sum(
            (each.usage @ subproblem.budgets for subproblem, each in pairs if each.usage is not None), np.zeros(width)
        )

    def _follow(self, master: Master, gap: float) -> None:
        self.budgets.follow(-master.highs.primal_and_dual[1][self.budgets.linking] * self.state.unit, gap)

    def _solve_master(self, first: Matrix) -> Master:
        """The last master starts from its basis, if only cuts have been added."""
        state, master = self.state, self._master
        if master is not None and master.first is first and master.unit == state.unit:
            master.add(state.cuts.select(slice(self._cuts_in_master, None)))
        else:
            master = state.master(first)
        self._master, self._cuts_in_master = master, len(state.cuts)
        try:
            is_feasible = master.highs.run(state.deadline)
        except Unbounded:
            # A subproblem that can earn money has no floor, and the first cuts may not make up for that.
            master.assume_floor(-_DEEP)
            is_feasible, self._master = master.highs.run(state.deadline), None
        if not is_feasible:
            raise Infeasible
        return master

    def _toward_feasibility(self, first: Matrix, master: Master, attempt: int) -> np.ndarray:
        """Feasibility cuts approach from outside, so the first attempts also build more than they ask for."""
        z = self._project(master, np.inf, 0.0, 1e3 * self.state.unit)
        more = np.minimum(first.high, z + np.abs(z) + (z - self.state.core).clip(min=0))
        return self._feasible(first, z + (more - z) * (first.cost > 0) * (0.1, 0.3, 0.0)[attempt % 3])

    def _project(self, master: Master, level: float, margin: float, size: float) -> np.ndarray:
        """The point nearest to the core whose estimated cost is the `level`; failing that, the master's own.

        Trials take more of their budgets than the cuts foresee, so the linking rows keep a `margin`, in money.
        """
        state, budgets, first = self.state, self.budgets, master.first
        points = (
            self._projection.nearest(master, state.core, level, size, budgets.linking, budgets.tightened(money))
            for money in dict.fromkeys([margin, 0.0])
        )
        z = next((z for z in points if z is not None), master.first_stage(master.highs.primal_and_dual[0]))
        trace = _TRACE * self._projection.scale(first, size) * min(1, state.gap / 1e-3)
        return np.where(z - first.low < trace, first.low, np.where(first.high - z < trace, first.high, z))

    def _feasible(self, first: Matrix, x: np.ndarray) -> np.ndarray:
        """The nearest point that keeps the first stage's rows exactly, with the same builds if that can be."""
        x = x.clip(first.low, first.high)
        low, high = (np.where(self._is_built, x, limit) for limit in (first.low, first.high))
        with contextlib.suppress(Infeasible):
            return nearest_feasible(replace(first, low=low, high=high), x)
        return nearest_feasible(first, x)
