"""One part of a linked problem, such as a day: its cost as a function of the binaries that link it to the rest."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from coplan.solve.apart import Part, written_out
from coplan.solve.highs import Highs, OutOfTime
from coplan.solve.partition import make_group
from coplan.solve.progress import Infeasible, Request

Plane = tuple[float, np.ndarray, float]
"""A cut (constant, slope, weight), which says: weight × cost ≥ constant + slope · pattern."""

_TRIES_FOR_A_CUT = 3
_SETTINGS_KEPT = 6
_NODES_EXPLORED = 25


@dataclass(frozen=True)
class Value:
    """A part solved for one pattern of its links."""

    cost: float
    bound: float
    x: np.ndarray | None


class Stage:
    """Keeps a MILP of the part, and a warm LP of it. Any cut that it gives holds for every pattern."""

    def __init__(self, part: Part, linking: np.ndarray, switches: np.ndarray, request: Request) -> None:
        self.part, self.request, problem = part, request, part.problem
        self.links = np.flatnonzero(linking[part.columns] & part.own)
        self._low, self._high = problem.first.low, problem.first.high
        self._choices = np.flatnonzero(switches[part.columns] & part.own)
        blocks = [make_group(problem, 0, np.array([number])) for number in range(len(problem.blocks))]
        self._milp = written_out(problem, blocks, replace(request, gap=request.gap / 3))
        self.unit = self._milp.unit
        relaxed = replace(problem, first=replace(problem.first, integer=np.zeros_like(problem.first.integer)))
        self._lp = written_out(relaxed, blocks, request).highs
        self._own_cost = problem.first.cost[self.links] / self.unit
        self._values: dict[bytes, Value] = {}
        self._known: dict[bytes, float] = {}
        """The least cost seen for each pattern."""
        self._settings: list[np.ndarray] = []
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
            self._choices, *(own[self._choices] for own in ((self._low, self._high) if like is None else (like, like)))
        )
        return self._lp.objective * self.unit if self._lp.run(self.request.deadline) else np.inf

    def _solve(self, low: np.ndarray, high: np.ndarray, prices: np.ndarray) -> Value:
        """The least of the cost less prices · pattern."""
        highs: Highs = self._milp.highs
        highs.set_bounds(self.links, low, high)
        highs.set_costs(self.links, self._own_cost - prices / self.unit)
        self.request.deadline.check()
        if not highs.run(self.request.deadline):
            return Value(np.inf, np.inf, None)
        if (values := highs.values) is None:
            raise OutOfTime
        x = self._milp.first_stage(values)
        self._note(x[self.links], highs.objective * self.unit + prices @ x[self.links])
        if not any((x == old)[self._choices].all() for old in self._settings[-_SETTINGS_KEPT:]):
            self._settings.append(x)
        return Value(highs.objective * self.unit, highs.bound * self.unit, x)

    def _note(self, pattern: np.ndarray, cost: float) -> None:
        key = (pattern + 0.0).tobytes()
        self._known[key] = min(cost, self._known.get(key, np.inf))

    def value(self, pattern: np.ndarray) -> Value:
        """The part's optimum for a pattern."""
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
        key, count = pattern.tobytes(), len(self._settings)
        if (tried := self._estimated.get(key, 0)) < count:
            for like in self._settings[max(tried, count - _SETTINGS_KEPT) :]:
                self._note(pattern, self._relaxed(pattern, pattern, like))
            self._estimated[key] = count
        return self._known[key]

    def link_costs(self) -> np.ndarray:
        """About what setting each link costs, beside the cheapest pattern. Raises `Infeasible` if there is none."""
        if (best := self._solve(self._nothing, self._everything, self._nothing)).x is None:
            raise Infeasible
        pattern = best.x[self.links]
        return (np.array([self.estimate(near) for near in _neighbours(pattern)]) - best.cost) * (1 - 2 * pattern)

    def plane(self, prices: np.ndarray) -> Plane:
        """The highest cut of that slope."""
        return self._solve(self._nothing, self._everything, prices).bound, prices, 1.0

    def explore(self, prices: np.ndarray) -> None:
        """Get to know patterns that are cheap at `prices`: a short search for each setting, then a look around."""
        self._lp.set_costs(self.links, self._own_cost - prices / self.unit)
        try:
            best: tuple[float, np.ndarray, np.ndarray] | None = None
            for like in self._settings[-_SETTINGS_KEPT:]:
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
                        self._note(whole, cost + prices @ whole)
                        best = cost, whole, like
                        continue
                    link = np.arange(len(whole)) == np.where(open_, np.abs(prices), -1).argmax()
                    nodes += [(np.where(link, to, low), np.where(link, to, high)) for to in (1 - whole, whole)]
        finally:
            self._lp.set_costs(self.links, self._own_cost)
        if best is not None:
            self._look_around(*best[1:])

    def _look_around(self, pattern: np.ndarray, like: np.ndarray) -> None:
        for near in _neighbours(pattern):
            self._note(near, self._relaxed(near, near, like))

    def first_cut(self) -> list[Plane]:
        """What is known before any pattern has been chosen."""
        return (
            self.cuts(self._nothing, -np.inf)
            if len(self.links)
            else [(self.value(self._nothing).bound, self._nothing, 1.0)]
        )

    def cuts(self, pattern: np.ndarray, believed: float) -> list[Plane]:
        """Cuts that correct what is `believed` of a pattern's cost; none if that is close enough."""
        value = self.value(pattern)
        if value.x is None:
            return [self._ban(pattern)]
        tolerance = self.request.gap / 3 * abs(value.cost) + 1e-6 * self.part.problem.negligible
        if believed >= value.bound - tolerance:
            return []
        cuts = []
        if pattern.tobytes() not in self._tried:
            self._tried.add(pattern.tobytes())
            if (relaxed := self._relaxed(pattern, pattern)) >= value.bound - tolerance and pattern.any():
                slope = self._lp.reduced_costs[self.links] * self.unit
                return [(relaxed - slope @ pattern, slope, 1.0)]
            self._look_around(pattern, value.x)
            for _ in range(_TRIES_FOR_A_CUT):
                slope = self._slope(pattern, value.cost)
                cuts.append(self.plane(slope))
                if cuts[-1][0] + slope @ pattern >= value.bound - tolerance:
                    return cuts
        # The last resort holds at this pattern alone, and falls to the floor one step away.
        slope = max(value.bound - self.floor, 0.0) * (2 * pattern - 1)
        return [*cuts, (value.bound - slope @ pattern, slope, 1.0)]

    def _slope(self, pattern: np.ndarray, cost: float) -> np.ndarray:
        """The plane through this pattern's cost that stays under all known costs, and is otherwise highest.

        It is a guess; a Lagrangian solve then finds the height at which the plane is truly a bound.
        """
        (patterns, costs), negligible = self.known(), self.part.problem.negligible
        steps, rises, most = patterns - pattern, costs - cost, 2 * max(abs(cost), cost - self.floor, negligible)
        moved = steps.any(axis=1)
        found = linprog(
            2 * pattern - 1, steps[moved], rises[moved] / self.unit, bounds=(-most / self.unit, most / self.unit)
        )
        if not found.success:
            return self._nothing
        # Where no neighbour is known, nothing speaks for any slope.
        return np.where(steps.any(axis=0), found.x * self.unit, 0.0)

    def _ban(self, pattern: np.ndarray) -> Plane:
        """Rule out an infeasible pattern, and with it every other that holds the same hopeless core."""

        def hopeless(core: np.ndarray) -> bool:
            return (
                np.isinf(self._relaxed(core, self._everything))
                or self._solve(core, self._everything, self._nothing).x is None
            )

        core = pattern.copy()
        if not hopeless(core):
            return 1 - pattern.sum(), 2 * pattern - 1, 0.0
        for link in np.flatnonzero(core):
            core[link] = 0
            core[link] = not hopeless(core)
        return 1 - core.sum(), core, 0.0


def _neighbours(pattern: np.ndarray) -> np.ndarray:
    return np.abs(pattern - np.eye(len(pattern)))
