"""One part of a linked problem, such as a day: its cost as a function of the binaries that link it to the rest."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from coplan.solve.apart import Part, written_out
from coplan.solve.highs import Highs, OutOfTime
from coplan.solve.partition import make_group
from coplan.solve.progress import Request

_TRIES_FOR_A_CUT = 3


@dataclass(frozen=True)
class Value:
    """A part solved for one pattern of its links."""

    cost: float
    bound: float
    x: np.ndarray | None


class Stage:
    """Keeps a MILP of the part, and a warm LP of it. Any cut that it gives holds for every pattern.

    A cut (constant, slope, weight) says: weight × cost ≥ constant + slope · pattern.
    """

    def __init__(self, part: Part, linking: np.ndarray, switches: np.ndarray, request: Request) -> None:
        self.part, self.request, problem = part, request, part.problem
        self.links = np.flatnonzero(linking[part.columns] & part.own)
        self._low, self._high = problem.first.low, problem.first.high
        self._choices = np.flatnonzero(switches[part.columns] & part.own)
        self.unit = sum(block.weight for block in problem.blocks)
        blocks = [make_group(problem, 0, np.array([number])) for number in range(len(problem.blocks))]
        self._milp = written_out(problem, blocks, replace(request, gap=request.gap / 3))
        relaxed = replace(problem, first=replace(problem.first, integer=np.zeros_like(problem.first.integer)))
        self._lp = written_out(relaxed, blocks, request).highs
        self._own_cost = problem.first.cost[self.links] / self.unit
        self._values: dict[bytes, Value] = {}
        self._known: dict[bytes, float] = {}
        """The least cost seen for each pattern."""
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
        highs.native.changeColsCost(len(self.links), self.links.astype(np.int32), self._own_cost - prices / self.unit)
        self.request.deadline.check()
        if not highs.run(self.request.deadline):
            return Value(np.inf, np.inf, None)
        if (values := highs.values) is None:
            raise OutOfTime
        x = self._milp.first_stage(values)
        self._note(x[self.links], highs.objective * self.unit + prices @ x[self.links])
        return Value(highs.objective * self.unit, highs.bound * self.unit, x)

    def _note(self, pattern: np.ndarray, cost: float) -> None:
        key = (pattern + 0.0).tobytes()
        self._known[key] = min(cost, self._known.get(key, np.inf))

    def value(self, pattern: np.ndarray) -> Value:
        """The part's optimum for a pattern."""
        if (key := pattern.tobytes()) not in self._values:
            self._values[key] = self._solve(pattern, pattern, self._nothing)
        return self._values[key]

    def first_cut(self) -> list[tuple[float, np.ndarray, float]]:
        """What is known before any pattern has been chosen."""
        return (
            self.cuts(self._nothing, -np.inf)
            if len(self.links)
            else [(self.value(self._nothing).bound, self._nothing, 1.0)]
        )

    def cuts(self, pattern: np.ndarray, believed: float) -> list[tuple[float, np.ndarray, float]]:
        """Cuts that correct what is `believed` of a pattern's cost; none if that is close enough."""
        value = self.value(pattern)
        if value.x is None:
            return [self._ban(pattern)]
        tolerance = self.request.gap / 3 * abs(value.cost) + 1e-6
        if believed >= value.bound - tolerance:
            return []
        cuts = []
        if pattern.tobytes() not in self._tried:
            self._tried.add(pattern.tobytes())
            if (relaxed := self._relaxed(pattern, pattern)) >= value.bound - tolerance and pattern.any():
                slope = np.array(self._lp.native.getSolution().col_dual)[self.links] * self.unit
                return [(relaxed - slope @ pattern, slope, 1.0)]
            neighbours = np.abs(pattern - np.eye(len(pattern)))
            for near in neighbours:
                self._note(near, self._relaxed(near, near, value.x))
            for _ in range(_TRIES_FOR_A_CUT):
                slope = self._slope(pattern, value.cost)
                cuts.append((self._solve(self._nothing, self._everything, slope).bound, slope, 1.0))
                if cuts[-1][0] + slope @ pattern >= value.bound - tolerance:
                    return cuts
        # The last resort holds at this pattern alone, and falls to the floor one step away.
        slope = max(value.bound - self.floor, 0.0) * (2 * pattern - 1)
        return [*cuts, (value.bound - slope @ pattern, slope, 1.0)]

    def _slope(self, pattern: np.ndarray, cost: float) -> np.ndarray:
        """The plane through this pattern's cost that stays under all known costs, and is otherwise highest.

        It is a guess; a Lagrangian solve then finds the height at which the plane is truly a bound.
        """
        known = {key: own for key, own in self._known.items() if np.isfinite(own)}
        steps = np.array([np.frombuffer(key) for key in known]) - pattern
        rises, most = np.array(list(known.values())) - cost, 2 * max(abs(cost), cost - self.floor, 1.0)
        moved = steps.any(axis=1)
        found = linprog(2 * pattern - 1, steps[moved], rises[moved], bounds=(-most, most))
        if not found.success:
            return self._nothing
        # Where no neighbour is known, nothing speaks for any slope.
        return np.where(steps.any(axis=0), found.x, 0.0)

    def _ban(self, pattern: np.ndarray) -> tuple[float, np.ndarray, float]:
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
