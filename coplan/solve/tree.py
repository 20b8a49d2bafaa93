"""One branch-and-bound tree over the plan, with cuts added as it grows.

For a few dozen builds this beats solving master after master: nothing is proved twice, the dearest builds
are branched on first, and local integers never enter the tree.
"""

import heapq
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from coplan.solve.highs import SolverFailure
from coplan.solve.local_integers import settle
from coplan.solve.master import Master
from coplan.solve.progress import Infeasible
from coplan.solve.search import Search

_FRACTIONAL = 1e-6
_MOST_DIVERS = 4
_HOPELESS = 3
"""An LP stops at this many gaps above the best plan. Up to there its value still teaches where to branch."""
_SHORT_SOLVES = {"simplex_dual_edge_weight_strategy": 1, "dual_simplex_cost_perturbation_multiplier": 0.0}
"""Devex pricing on the true costs, which solves a node from its neighbour's basis about a fifth faster."""


@dataclass(order=True)
class _Node:
    bound: float
    order: int
    low: np.ndarray = field(compare=False)
    high: np.ndarray = field(compare=False)
    branch: tuple[int, int, float] | None = field(compare=False, default=None)
    """Side (0 down, 1 up), variable and distance of the branching that made it."""


@dataclass
class _Diver:
    """A warm LP, and the node that it bounds next. Several work side by side."""

    master: Master | None = None
    layout: list[tuple[int, bool]] = field(default_factory=list)
    node: _Node | None = None


@dataclass(frozen=True)
class _Relaxed:
    """A node's LP. It has no first stage `z` if the node cannot matter."""

    bound: float
    z: np.ndarray | None = None
    at_least: np.ndarray | None = None
    """What the LP would cost with each build moved one step from its value."""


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

    def run(self) -> None:
        """Search until no open node can matter. Raises `Infeasible`, `SolverFailure` or `OutOfTime`."""
        search, first = self.search, self.search.first
        waiting = [_Node(search.lower, next(self.order), first.low[self.plan], first.high[self.plan])]
        divers = [_Diver() for _ in range(min(search.request.workers, _MOST_DIVERS))]
        while True:
            for diver in divers:
                diver.node = diver.node or (heapq.heappop(waiting) if waiting else None)
            if not (busy := [(diver, diver.node) for diver in divers if diver.node]):
                break
            least = min(node.bound for node in (*waiting[:1], *(node for _, node in busy)))
            search.lower = max(search.lower, min(self.closed, least))
            if search.converged:
                return search.report()
            for (diver, node), lp in zip(busy, search.fleet.map(lambda own: self._bound(*own), busy), strict=True):
                search.round += 1
                children = self._expand(diver, node, lp)
                # Dive until there is a plan to prune with, and afterwards while the child is as good as any.
                eager = children and (
                    search.best is None or not waiting or children[0].bound <= waiting[0].bound + 3 * search.tolerance
                )
                diver.node = children.pop(0) if eager else None
                for child in children:
                    heapq.heappush(waiting, child)
            search.report(unless_within=5)
        if search.best is None:
            if np.isfinite(self.closed):
                raise SolverFailure("a plan that the master accepts could not be operated; try --method direct")
            raise Infeasible
        search.lower = max(search.lower, min(self.closed, search.upper))
        search.report()

    def _expand(self, diver: _Diver, node: _Node, lp: _Relaxed) -> list[_Node]:
        """Cut off the plans that a node's LP comes to, and return its children, the more promising first."""
        search = self.search
        while (z := lp.z) is not None and lp.bound < search.target:
            values, known = z[self.plan], len(search.cuts)
            fraction = values - np.floor(values + _FRACTIONAL)
            if (fraction > _FRACTIONAL).any():
                break
            z[self.plan] = values.round()
            if (key := z[self.plan].tobytes()) in self.settled:
                break
            if search.probe(z)[0] < search.target or len(search.cuts) == known:
                self.settled[key] = settle(search, self.local, z)
            lp = self._bound(diver, node)
        if node.branch is not None and (z is not None or node.bound < lp.bound < np.inf):
            side, variable, distance = node.branch
            rise = min(lp.bound, search.upper + 20 * search.tolerance) - node.bound
            self.gain[side, variable] += max(rise, 0) / distance
            self.trials[side, variable] += 1
        if z is None or lp.bound >= search.target:
            self.closed = min(self.closed, lp.bound)
            return []
        assert lp.at_least is not None
        values = z[self.plan]
        held = (lp.at_least >= search.target) & (node.low < node.high) & (fraction <= _FRACTIONAL)
        self.closed = lp.at_least[held].min(initial=self.closed)
        low, high = (np.where(held, values.round(), limit) for limit in (node.low, node.high))
        return self._branch(replace(node, low=low, high=high), lp.bound, values, fraction)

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

    def _bound(self, diver: _Diver, node: _Node) -> _Relaxed:
        """Solve the node's LP, which known cuts enter only once they are violated. Changes nothing but `diver`."""
        search = self.search
        if node.bound >= search.target:
            return _Relaxed(node.bound)
        layout = [(id(group), group.explicit) for group in search.groups]
        if diver.master is None or diver.layout != layout:
            diver.master, diver.layout = search.master(self.relaxed, cuts=[]), layout
            diver.master.highs.set(**_SHORT_SOLVES)
        master, hopeless = diver.master, search.upper + _HOPELESS * search.tolerance
        master.highs.set_bounds(self.plan, node.low, node.high)
        master.highs.set(objective_bound=hopeless / search.unit)
        while master.highs.run(search.deadline):
            if master.highs.is_cut_off:
                return _Relaxed(max(hopeless, node.bound))
            values, cost = master.highs.values, master.highs.objective * search.unit
            assert values is not None
            if cost >= search.target:
                return _Relaxed(cost)
            if not master.add_violated(search.cuts, values):
                moved = cost + np.abs(master.highs.reduced_costs[self.plan]) * search.unit
                return _Relaxed(max(cost, node.bound), master.first_stage(values), moved)
        return _Relaxed(np.inf)
