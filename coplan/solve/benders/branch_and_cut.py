"""Branch-and-Benders-cut: one tree over the builds, in which cuts are added at integer nodes.

It uses best-first search with dives, pseudocost branching and reduced-cost fixing. For a few dozen builds this beats
a sequence of masters, since nothing is proved twice. HiGHS has no lazy constraints, so the tree is ours.
See Rahmaniani, Crainic, Gendreau and Rei, European Journal of Operational Research 259 (2017).
"""

import heapq
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from coplan.solve.benders.local_integers import solve_local_integers
from coplan.solve.benders.master import Master
from coplan.solve.benders.state import BendersState
from coplan.solve.highs import SolverFailure
from coplan.solve.request import Infeasible

_FRACTIONAL = 1e-6
_MOST_NODE_SOLVERS = 4
_CUTOFF_GAPS = 3
"""A node's LP is cut off this many gaps above the incumbent. Below that, its value updates the pseudocosts."""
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
class _NodeSolver:
    """A warm LP, and the node that it bounds next. Several work side by side."""

    master: Master | None = None
    layout: list[tuple[int, bool]] = field(default_factory=list)
    node: _Node | None = None


@dataclass(frozen=True)
class _Relaxed:
    """The solution of a node's LP. It has no first stage `z` if the node is pruned."""

    bound: float
    z: np.ndarray | None = None
    at_least: np.ndarray | None = None
    """From the reduced costs, a lower bound on the LP with each build moved by one unit."""


class BranchAndCut:
    """The tree. Its lower bound is the least of the open nodes' bounds and the pruned ones'."""

    def __init__(self, state: BendersState, local: np.ndarray) -> None:
        self.state, self.local, first = state, local, state.first
        self.plan = np.flatnonzero(first.integer & (local < 0) & (first.low < first.high))
        self.relaxed = replace(first, integer=np.zeros_like(first.integer))
        self.closed = np.inf
        self.solved_plans: dict[bytes, float] = {}
        """A lower bound for each plan whose local integers have been solved."""
        self.order = itertools.count()
        # The rise in the bound from branching down and up; at first, the build's cost.
        self.pseudocost = np.tile(np.abs(first.cost[self.plan]) + 1e-9 * state.unit, (2, 1))
        self.trials = np.ones_like(self.pseudocost)

    def run(self) -> None:
        """Search until every node is pruned. Raises `Infeasible`, `SolverFailure` or `OutOfTime`."""
        state, first = self.state, self.state.first
        waiting = [_Node(state.lower, next(self.order), first.low[self.plan], first.high[self.plan])]
        solvers = [_NodeSolver() for _ in range(min(state.request.workers, _MOST_NODE_SOLVERS))]
        self._try_hint()
        while True:
            for solver in solvers:
                solver.node = solver.node or (heapq.heappop(waiting) if waiting else None)
            if not (busy := [(solver, solver.node) for solver in solvers if solver.node]):
                break
            least = min(node.bound for node in (*waiting[:1], *(node for _, node in busy)))
            state.lower = max(state.lower, min(self.closed, least))
            if state.converged:
                return state.report()
            for (solver, node), lp in zip(busy, state.pool.map(lambda task: self._bound(*task), busy), strict=True):
                state.round += 1
                children = self._expand(solver, node, lp)
                # Dive until there is a plan to prune with, and afterwards while the child is as good as any.
                eager = children and (
                    state.best is None or not waiting or children[0].bound <= waiting[0].bound + 3 * state.tolerance
                )
                solver.node = children.pop(0) if eager else None
                for child in children:
                    heapq.heappush(waiting, child)
            state.report(unless_within=5)
        if state.best is None:
            if np.isfinite(self.closed):
                raise SolverFailure("a plan that the master accepts could not be evaluated; try --method direct")
            raise Infeasible
        state.lower = max(state.lower, min(self.closed, state.upper))
        state.report()

    def _try_hint(self) -> None:
        """A good plan at the start prunes many nodes. The relaxed master completes what the hint leaves open."""
        state = self.state
        given = self.plan[~np.isnan(state.hint[self.plan])]
        if not len(given) or state.best is not None:
            return
        master = state.master(self.relaxed)
        master.highs.set_bounds(given, state.hint[given], state.hint[given])
        if master.highs.run(state.deadline) and (values := master.highs.values) is not None:
            z = master.first_stage(values)
            z[self.plan] = z[self.plan].round()
            state.cut_at(z)
            self.solved_plans[z[self.plan].tobytes()] = solve_local_integers(state, self.local, z)

    def _expand(self, solver: _NodeSolver, node: _Node, lp: _Relaxed) -> list[_Node]:
        """Add cuts while the node's LP is integer, then branch. Returns the children, the more promising first."""
        state = self.state
        while (z := lp.z) is not None and lp.bound < state.target:
            values, known = z[self.plan], len(state.cuts)
            fraction = values - np.floor(values + _FRACTIONAL)
            if (fraction > _FRACTIONAL).any():
                break
            z[self.plan] = values.round()
            if (key := z[self.plan].tobytes()) in self.solved_plans:
                break
            if state.cut_at(z)[0] < state.target or len(state.cuts) == known:
                self.solved_plans[key] = solve_local_integers(state, self.local, z)
            lp = self._bound(solver, node)
        if node.branch is not None and (z is not None or node.bound < lp.bound < np.inf):
            side, variable, distance = node.branch
            rise = min(lp.bound, state.upper + 20 * state.tolerance) - node.bound
            self.pseudocost[side, variable] += max(rise, 0) / distance
            self.trials[side, variable] += 1
        if z is None or lp.bound >= state.target:
            self.closed = min(self.closed, lp.bound)
            return []
        assert lp.at_least is not None
        values = z[self.plan]
        fixed = (lp.at_least >= state.target) & (node.low < node.high) & (fraction <= _FRACTIONAL)
        self.closed = lp.at_least[fixed].min(initial=self.closed)
        low, high = (np.where(fixed, values.round(), limit) for limit in (node.low, node.high))
        return self._branch(replace(node, low=low, high=high), lp.bound, values, fraction)

    def _branch(self, node: _Node, bound: float, values: np.ndarray, fraction: np.ndarray) -> list[_Node]:
        has_cost = self.state.first.cost[self.plan] != 0
        if (fraction > _FRACTIONAL).any():
            distance = np.stack([fraction, 1 - fraction])
            score = (self.pseudocost / self.trials * distance).prod(axis=0) * np.where(has_cost, 1, 1e-9)
            variable = int(np.where(fraction > _FRACTIONAL, score, -1).argmax())
            below = np.floor(values[variable])
            branches: list = [(side, variable, distance[side, variable]) for side in (0, 1)]
            up_first = fraction[variable] > 0.1
        elif (free := node.low < node.high).any():
            # The LP's plan is solved, but others in this node may not be.
            variable = int(np.where(free, np.abs(self.state.first.cost[self.plan]), -1).argmax())
            up_first = values[variable] == node.high[variable]
            below, branches = values[variable] - up_first, [None, None]
        else:
            self.closed = min(self.closed, max(bound, self.solved_plans[values.tobytes()]))
            return []
        high, low = node.high.copy(), node.low.copy()
        high[variable], low[variable] = below, below + 1
        down = _Node(bound, next(self.order), node.low, high, branches[0])
        up = _Node(bound, next(self.order), low, node.high, branches[1])
        return [up, down] if up_first else [down, up]

    def _bound(self, solver: _NodeSolver, node: _Node) -> _Relaxed:
        """Solve the node's LP, adding cuts from the pool only as they are violated. Changes nothing but `solver`."""
        state = self.state
        if node.bound >= state.target:
            return _Relaxed(node.bound)
        layout = [(id(group), group.embedded) for group in state.groups]
        if solver.master is None or solver.layout != layout:
            solver.master, solver.layout = state.master(self.relaxed, cuts=[]), layout
            solver.master.highs.set(**_SHORT_SOLVES)
        master, cutoff = solver.master, state.upper + _CUTOFF_GAPS * state.tolerance
        master.highs.set_bounds(self.plan, node.low, node.high)
        master.highs.set(objective_bound=cutoff / state.unit)
        while master.highs.run(state.deadline):
            if master.highs.is_cut_off:
                return _Relaxed(max(cutoff, node.bound))
            values, cost = master.highs.values, master.highs.objective * state.unit
            assert values is not None
            if cost >= state.target:
                return _Relaxed(cost)
            if not master.add_violated(state.cuts, values):
                moved = cost + np.abs(master.highs.reduced_costs[self.plan]) * state.unit
                return _Relaxed(max(cost, node.bound), master.first_stage(values), moved)
        return _Relaxed(np.inf)
