"""One branch-and-bound tree over the plan, with cuts added as it grows.

For a few dozen builds this beats solving master after master: nothing is proved twice, the dearest builds
are branched on first, and local integers never enter the tree.
"""

import heapq
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from coplan.solve.local_integers import settle
from coplan.solve.master import Master
from coplan.solve.progress import Infeasible
from coplan.solve.search import Search

_FRACTIONAL = 1e-6


@dataclass(order=True)
class _Node:
    bound: float
    order: int
    low: np.ndarray = field(compare=False)
    high: np.ndarray = field(compare=False)
    branch: tuple[int, int, float] | None = field(compare=False, default=None)
    """Side (0 down, 1 up), variable and distance of the branching that made it."""


class Tree:
    """Best-first search. The lower bound is the least of the open nodes' and the closed ones'."""

    def __init__(self, search: Search, local: np.ndarray) -> None:
        self.search, self.local, first = search, local, search.first
        self.plan = np.flatnonzero(first.integer & (local < 0) & (first.low < first.high))
        self.relaxed = replace(first, integer=np.zeros_like(first.integer))
        self.closed = np.inf
        self.settled: dict[bytes, float] = {}
        """A lower bound for each plan that needs no more work."""
        self.order = itertools.count()
        # What branching gained, starting from the guess that it gains the build's cost.
        self.gain = np.tile(np.abs(first.cost[self.plan]) + 1e-9 * search.unit, (2, 1))
        self.trials = np.ones_like(self.gain)
        self.master = self._fresh_master()

    def _fresh_master(self) -> Master:
        self.layout = [(id(group), group.explicit) for group in self.search.groups]
        return self.search.master(self.relaxed, cuts=[])

    def run(self) -> None:
        """Search until no open node can matter. Raises `Infeasible` or `OutOfTime`."""
        search, first = self.search, self.search.first
        waiting = [_Node(search.lower, next(self.order), first.low[self.plan], first.high[self.plan])]
        diving: _Node | None = None
        while waiting or diving:
            node = diving or heapq.heappop(waiting)
            search.lower = max(search.lower, min(self.closed, node.bound, waiting[0].bound if waiting else np.inf))
            if search.converged:
                break
            search.round += 1
            children = self._expand(node)
            # Dive until there is a plan to prune with, and afterwards while the child is as good as any.
            eager = children and (
                search.best is None or not waiting or children[0].bound <= waiting[0].bound + 3 * search.tolerance
            )
            diving = children.pop(0) if eager else None
            for child in children:
                heapq.heappush(waiting, child)
            search.report(unless_within=5)
        else:
            if search.best is None:
                raise Infeasible
            search.lower = max(search.lower, min(self.closed, search.upper))
        search.report()

    def _expand(self, node: _Node) -> list[_Node]:
        """Bound a node, and return its children, the more promising first."""
        search = self.search
        while True:
            bound, z = self._bound(node)
            if z is None or bound >= search.target:
                break
            values = z[self.plan]
            fraction = values - np.floor(values + _FRACTIONAL)
            known = len(search.cuts)
            if (fraction > _FRACTIONAL).any():
                break
            z[self.plan] = values.round()
            if (key := z[self.plan].tobytes()) in self.settled:
                break
            if search.probe(z)[0] < search.target or len(search.cuts) == known:
                self.settled[key] = settle(search, self.local, z)
        if node.branch is not None and z is not None:
            side, variable, distance = node.branch
            self.gain[side, variable] += (
                max(min(bound, search.upper + 20 * search.tolerance) - node.bound, 0) / distance
            )
            self.trials[side, variable] += 1
        if z is None or bound >= search.target:
            self.closed = min(self.closed, bound)
            return []
        return self._branch(node, bound, z[self.plan], fraction)

    def _branch(self, node: _Node, bound: float, values: np.ndarray, fraction: np.ndarray) -> list[_Node]:
        has_cost = self.search.first.cost[self.plan] != 0
        if (fraction > _FRACTIONAL).any():
            distance = np.stack([fraction, 1 - fraction])
            score = (self.gain / self.trials * distance).prod(axis=0) * np.where(has_cost, 1, 1e-9)
            variable = int(np.where(fraction > _FRACTIONAL, score, -1).argmax())
            below = np.floor(values[variable])
            branches: list = [(side, variable, distance[side, variable]) for side in (0, 1)]
            up_first = fraction[variable] > 0.1
        elif (free := node.low < node.high).any():
            # The plan here is settled, but others in this node may not be.
            variable = int(np.where(free, np.abs(self.search.first.cost[self.plan]), -1).argmax())
            up_first = values[variable] == node.high[variable]
            below, branches = values[variable] - up_first, [None, None]
        else:
            self.closed = min(self.closed, max(bound, self.settled[values.tobytes()]))
            return []
        high, low = node.high.copy(), node.low.copy()
        high[variable], low[variable] = below, below + 1
        down = _Node(bound, next(self.order), node.low, high, branches[0])
        up = _Node(bound, next(self.order), low, node.high, branches[1])
        return [up, down] if up_first else [down, up]

    def _bound(self, node: _Node) -> tuple[float, np.ndarray | None]:
        """The node's LP bound and first stage. Known cuts enter the LP only once they are violated."""
        search = self.search
        if node.bound >= search.target:
            return node.bound, None
        if self.layout != [(id(group), group.explicit) for group in search.groups]:
            self.master = self._fresh_master()
        master = self.master
        master.highs.set_bounds(self.plan, node.low, node.high)
        while master.highs.run(search.deadline, doubt=False):
            values, bound = master.highs.values, max(master.highs.objective * search.unit, node.bound)
            assert values is not None
            if bound >= search.target or not master.add_violated(search.cuts, values):
                return bound, master.first_stage(values)
        return np.inf, None
