"""One level of a maintenance schedule: a MILP whose cost depends on the pattern of tasks under way.

It gives Benders cuts where its LP is tight, Lagrangian cuts where not, and as a last resort the integer L-shaped cut
of Laporte and Louveaux, Operations Research Letters 13 (1993).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from coplan.solve.benders.partition import make_group
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import Highs
from coplan.solve.request import Infeasible, Request
from coplan.solve.separable import Part, extensive_form

LagrangianCut = tuple[float, np.ndarray, float]
"""A cut (constant, slope, weight), which says: weight × cost ≥ constant + slope · pattern."""

_TRIES_FOR_A_CUT = 3
_SWITCH_STATES_KEPT = 6
_NODES_EXPLORED = 25


@dataclass(frozen=True)
class Value:
    """A level solved for one pattern."""

    cost: float
    bound: float
    x: np.ndarray | None


class LevelSubproblem:
    """A MILP of the level, and its warm LP relaxation. Every cut that it gives holds for all patterns."""

    def __init__(self, part: Part, linking: np.ndarray, switches: np.ndarray, request: Request) -> None:
        self.part, self.request, problem = part, request, part.problem
        self.links = np.flatnonzero(linking[part.columns] & part.decides)
        self._low, self._high = problem.first.low, problem.first.high
        self._choices = np.flatnonzero(switches[part.columns] & part.decides)
        subproblems = [make_group(problem, 0, np.array([number])) for number in range(len(problem.subproblems))]
        self._milp = extensive_form(problem, subproblems, replace(request, gap=request.gap / 3))
        self.unit = self._milp.unit
        relaxed = replace(problem, first=replace(problem.first, integer=np.zeros_like(problem.first.integer)))
        self._lp = extensive_form(relaxed, subproblems, request).highs
        self._link_cost = problem.first.cost[self.links] / self.unit
        self._values: dict[bytes, Value] = {}
        self._known: dict[bytes, float] = {}
        """The least cost seen for each pattern."""
        self._switch_states: list[np.ndarray] = []
        """Solutions whose switches have been the best for some pattern."""
        self._estimated: dict[bytes, int] = {}
        """How many of those each pattern has been tried with."""
        self._tried: set[bytes] = set()
        self._nothing, self._everything = np.zeros(len(self.links)), np.ones(len(self.links))
        self.floor = self._relaxed(self._nothing, self._everything)

    def _relaxed(self, low: np.ndarray, high: np.ndarray, like: np.ndarray | None = None) -> float:
        """The LP's cost with the links between bounds, and the switches free or `like` a solution's."""
        self._lp.set_bounds(self.links, low, high)
        self._lp.set_bounds(
            self._choices,
            *(limit[self._choices] for limit in ((self._low, self._high) if like is None else (like, like))),
        )
        return self._lp.objective * self.unit if self._lp.run(self.request.deadline) else np.inf

    def _solve(self, low: np.ndarray, high: np.ndarray, prices: np.ndarray) -> Value:
        """Minimise cost − prices · pattern, with the links between `low` and `high`."""
        highs: Highs = self._milp.highs
        highs.set_bounds(self.links, low, high)
        highs.set_costs(self.links, self._link_cost - prices / self.unit)
        self.request.deadline.check()
        if not highs.run(self.request.deadline):
            return Value(np.inf, np.inf, None)
        if (values := highs.values) is None:
            raise OutOfTime
        x = self._milp.first_stage(values)
        self._record(x[self.links], highs.objective * self.unit + prices @ x[self.links])
        if not any((x == old)[self._choices].all() for old in self._switch_states[-_SWITCH_STATES_KEPT:]):
            self._switch_states.append(x)
        return Value(highs.objective * self.unit, highs.bound * self.unit, x)

    def _record(self, pattern: np.ndarray, cost: float) -> None:
        key = (pattern + 0.0).tobytes()
        self._known[key] = min(cost, self._known.get(key, np.inf))

    def value(self, pattern: np.ndarray) -> Value:
        """The level's optimum for a pattern."""
        if (key := pattern.tobytes()) not in self._values:
            self._values[key] = self._solve(pattern, pattern, self._nothing)
        return self._values[key]

    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """The feasible patterns seen so far, and the least cost of each."""
        costs = np.fromiter(self._known.values(), float)
        patterns = np.frombuffer(b"".join(self._known)).reshape(len(costs), len(self.links))
        return patterns[np.isfinite(costs)], costs[np.isfinite(costs)]

    def estimate(self, pattern: np.ndarray) -> float:
        """A pattern's cost by LP alone, with the best of the switch settings that have served lately."""
        key, count = pattern.tobytes(), len(self._switch_states)
        if (tried := self._estimated.get(key, 0)) < count:
            for like in self._switch_states[max(tried, count - _SWITCH_STATES_KEPT) :]:
                self._record(pattern, self._relaxed(pattern, pattern, like))
            self._estimated[key] = count
        return self._known[key]

    def link_costs(self) -> np.ndarray:
        """Each link's marginal cost at the cheapest pattern, roughly. Raises `Infeasible` if there is none."""
        if (best := self._solve(self._nothing, self._everything, self._nothing)).x is None:
            raise Infeasible
        pattern = best.x[self.links]
        return (np.array([self.estimate(near) for near in _neighbours(pattern)]) - best.cost) * (1 - 2 * pattern)

    def lagrangian_cut(self, prices: np.ndarray) -> LagrangianCut:
        """The highest cut of that slope."""
        return self._solve(self._nothing, self._everything, prices).bound, prices, 1.0

    def explore(self, prices: np.ndarray) -> None:
        """Find patterns that are cheap at `prices`: a short search for each recent switch state, and its neighbours."""
        self._lp.set_costs(self.links, self._link_cost - prices / self.unit)
        try:
            best: tuple[float, np.ndarray, np.ndarray] | None = None
            for like in self._switch_states[-_SWITCH_STATES_KEPT:]:
                nodes = [(self._nothing, self._everything)]
                for _ in range(_NODES_EXPLORED):
                    if not nodes:
                        break
                    low, high = nodes.pop()
                    if (cost := self._relaxed(low, high, like)) >= (best[0] if best else np.inf):
                        continue
                    pattern = np.asarray(self._lp.values)[self.links]
                    whole = pattern.round() + 0.0
                    if not (open_ := (np.abs(pattern - whole) > 1e-6) & (low < high)).any():
                        self._record(whole, cost + prices @ whole)
                        best = cost, whole, like
                        continue
                    link = np.arange(len(whole)) == np.where(open_, np.abs(prices), -1).argmax()
                    nodes += [(np.where(link, to, low), np.where(link, to, high)) for to in (1 - whole, whole)]
        finally:
            self._lp.set_costs(self.links, self._link_cost)
        if best is not None:
            self._try_neighbours(*best[1:])

    def _try_neighbours(self, pattern: np.ndarray, like: np.ndarray) -> None:
        for near in _neighbours(pattern):
            self._record(near, self._relaxed(near, near, like))

    def first_cut(self) -> list[LagrangianCut]:
        """The cuts with which the master starts."""
        return (
            self.cuts(self._nothing, -np.inf)
            if len(self.links)
            else [(self.value(self._nothing).bound, self._nothing, 1.0)]
        )

    def cuts(self, pattern: np.ndarray, estimate: float) -> list[LagrangianCut]:
        """Cuts that raise the master's `estimate` of a pattern's cost; none if that is close enough."""
        value = self.value(pattern)
        if value.x is None:
            return [self._feasibility_cut(pattern)]
        tolerance = self.request.gap / 3 * abs(value.cost) + 1e-6 * self.part.problem.negligible
        if estimate >= value.bound - tolerance:
            return []
        cuts = []
        if pattern.tobytes() not in self._tried:
            self._tried.add(pattern.tobytes())
            if (relaxed := self._relaxed(pattern, pattern)) >= value.bound - tolerance and pattern.any():
                slope = self._lp.reduced_costs[self.links] * self.unit
                return [(relaxed - slope @ pattern, slope, 1.0)]
            self._try_neighbours(pattern, value.x)
            for _ in range(_TRIES_FOR_A_CUT):
                slope = self._slope(pattern, value.cost)
                cuts.append(self.lagrangian_cut(slope))
                if cuts[-1][0] + slope @ pattern >= value.bound - tolerance:
                    return cuts
        # The last resort holds at this pattern alone, and falls to the floor one step away.
        slope = max(value.bound - self.floor, 0.0) * (2 * pattern - 1)
        return [*cuts, (value.bound - slope @ pattern, slope, 1.0)]

    def _slope(self, pattern: np.ndarray, cost: float) -> np.ndarray:
        """Multipliers for a cut through this pattern's cost that stays under all known costs, and is highest.

        They are a guess; solving the Lagrangian relaxation then gives the constant that makes the cut valid.
        """
        (patterns, costs), negligible = self.known(), self.part.problem.negligible
        steps, rises, most = patterns - pattern, costs - cost, 2 * max(abs(cost), cost - self.floor, negligible)
        moved = steps.any(axis=1)
        found = linprog(
            2 * pattern - 1, steps[moved], rises[moved] / self.unit, bounds=(-most / self.unit, most / self.unit)
        )
        if not found.success:
            return self._nothing
        # A link that is the same in all known patterns gets no slope.
        return np.where(steps.any(axis=0), found.x * self.unit, 0.0)

    def _feasibility_cut(self, pattern: np.ndarray) -> LagrangianCut:
        """A cut against an infeasible pattern, and all others that hold the same minimal infeasible set of tasks."""

        def is_infeasible(core: np.ndarray) -> bool:
            return (
                np.isinf(self._relaxed(core, self._everything))
                or self._solve(core, self._everything, self._nothing).x is None
            )

        core = pattern.copy()
        if not is_infeasible(core):
            return 1 - pattern.sum(), 2 * pattern - 1, 0.0
        for link in np.flatnonzero(core):
            core[link] = 0
            core[link] = not is_infeasible(core)
        return 1 - core.sum(), core, 0.0


def _neighbours(pattern: np.ndarray) -> np.ndarray:
    return np.abs(pattern - np.eye(len(pattern)))
