"""The branch-and-cut tree of one block: bound a leaf by LP, add cuts where that is whole, and branch.

It uses pseudocost branching and reduced-cost fixing.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coplan.solve.benders.cuts import CutPool
from coplan.solve.benders.leaves import Leaf, Leaves
from coplan.solve.benders.local_integers import solve_local_integers
from coplan.solve.benders.master import Master
from coplan.solve.benders.partition import Group
from coplan.solve.benders.state import BendersState, Incumbent
from coplan.solve.highs import SolverFailure

_FRACTIONAL = 1e-6
_CUTOFF_GAPS = 4
"""A leaf's LP is cut off this many gaps above the cutoff. Below that, its value updates the pseudocosts."""
_SHORT_SOLVES = {"simplex_dual_edge_weight_strategy": 1}
"""Devex pricing, whose weights cost nothing to set up for a basis that is restored."""


@dataclass
class NodeSolver:
    """A warm LP. Several work side by side."""

    master: Master | None = None
    layout: list[Group] = field(default_factory=list)


@dataclass(frozen=True)
class Task:
    """A leaf to expand, for the sake of the plans between `low` and `high` that cost less than `cutoff`."""

    leaves: Leaves
    leaf: Leaf
    solver: NodeSolver
    low: np.ndarray
    high: np.ndarray
    cutoff: float
    global_cutoff: float
    """From this cost up, a plan is of no use to any other task either."""


@dataclass(frozen=True)
class Relaxed:
    """The solution of a leaf's LP. It has no first stage `z` if it was cut off."""

    bound: float
    z: np.ndarray | None = None
    objective: float = -np.inf
    reduced_costs: np.ndarray | None = None
    basis: Any = None


class Tree:
    """`state` is that of its block, and `plan` the columns to branch on."""

    def __init__(self, state: BendersState, local: np.ndarray, plan: np.ndarray) -> None:
        self.plan, self._local = plan, local
        self.leaves = Leaves(state.first.low[plan], state.first.high[plan], -np.inf)
        # The rise in the bound from branching down and up; at first, the build's cost.
        self._pseudocost = np.tile(np.abs(state.first.cost[plan]) + 1e-9 * state.unit, (2, 1))
        self._trials = np.ones_like(self._pseudocost)
        self._bounds: dict[bytes, float] = {}
        """A lower bound for each plan that has been tried."""
        self.resume(state)

    def resume(self, state: BendersState) -> None:
        """Keep the leaves, and forget what plans were found to cost, which `state` may know better."""
        self.state, self.solvers = state, [NodeSolver() for _ in range(state.request.workers)]
        self.solved: dict[bytes, Incumbent] = {}
        """The best solution of each plan whose local integers have been solved."""
        for leaf in self.leaves:
            self.leaves.remove(leaf)
            self.leaves.add(replace(leaf, basis=None))

    def relax(self, task: Task) -> Relaxed:
        """Solve a leaf's LP, adding cuts from the pool only as they are violated. Changes nothing but its solver."""
        state, solver, leaf = self.state, task.solver, task.leaf
        layout = [*state.groups, *state.embedded]
        if solver.master is None or solver.layout != layout:
            relaxed = replace(state.first, integer=np.zeros_like(state.first.integer))
            solver.master, solver.layout = state.master(relaxed, cuts=CutPool(len(state.core))), layout
            solver.master.highs.set(**_SHORT_SOLVES)
        master, cutoff = solver.master, task.cutoff + _CUTOFF_GAPS * state.tolerance
        master.start_from(leaf.basis, state.cuts)
        master.highs.set_bounds(self.plan, leaf.low, leaf.high)
        master.highs.set(objective_bound=cutoff / state.unit)
        while master.highs.run(state.deadline):
            if master.highs.is_cut_off:
                return Relaxed(max(cutoff, leaf.bound))
            values, cost = master.highs.values, master.highs.objective * state.unit
            assert values is not None
            if cost >= task.global_cutoff or not master.add_violated(state.cuts, values):
                reduced = master.highs.reduced_costs[self.plan] * state.unit
                basis = master.basis(values) if cost < task.global_cutoff else None
                return Relaxed(max(cost, leaf.bound), master.first_stage(values), cost, reduced, basis)
        return Relaxed(np.inf)

    def expand(self, task: Task, lp: Relaxed) -> list[Leaf]:
        """Add cuts while the leaf's LP is whole, then branch. Returns any children, the more promising first."""
        leaf = task.leaf
        while (z := lp.z) is not None and lp.bound < task.cutoff:
            values = z[self.plan]
            if (_outside(values, task) > 0).any() or (_fraction(values) > _FRACTIONAL).any():
                break
            z[self.plan] = values.round() + 0.0
            key, known = z[self.plan].tobytes(), len(self.state.cuts)
            if key in self.solved or self._bounds.get(key, -np.inf) >= task.cutoff:
                break
            if self.state.cut_near(z, task.cutoff) < task.cutoff or len(self.state.cuts) == known:
                self._solve_plan(z, task.cutoff)
            lp = self.relax(replace(task, leaf=replace(leaf, basis=None)))
        if leaf.branch is not None and (z is not None or leaf.bound < lp.bound < np.inf):
            side, variable, distance = leaf.branch
            rise = min(lp.bound, task.cutoff + 20 * self.state.tolerance) - leaf.bound
            self._pseudocost[side, variable] += max(rise, 0) / distance
            self._trials[side, variable] += 1
        return self._replace(task, lp)

    def _solve_plan(self, z: np.ndarray, cutoff: float) -> None:
        """Solve the plan in `z`, or prove that it costs over the `cutoff`."""
        (bound, best), key = solve_local_integers(self.state, self._local, z, cutoff), z[self.plan].tobytes()
        self._bounds[key] = bound
        if best is not None and (bound < cutoff or best.cost - bound <= self.state.tolerance / 4):
            self.solved[key] = best
        elif best is None and bound < cutoff:
            raise SolverFailure("a plan that the master accepts could not be evaluated; try --method direct")

    def _replace(self, task: Task, lp: Relaxed) -> list[Leaf]:
        """Put the leaf's children in its place; or the leaf again, with what is now known of it."""
        leaves, leaf = task.leaves, replace(task.leaf, bound=lp.bound, branch=None, basis=lp.basis)
        leaves.remove(task.leaf)
        if lp.z is None or lp.reduced_costs is None:
            leaves.add(leaf, task.global_cutoff)
            return []
        values, slope = lp.z[self.plan], np.where(_fraction(lp.z[self.plan]) > _FRACTIONAL, 0, lp.reduced_costs)
        moved = lp.objective + np.abs(slope)
        fixed = (moved >= task.global_cutoff) & (leaf.low < leaf.high) & (slope != 0)
        leaves.dropped = moved[fixed].min(initial=leaves.dropped)
        low, high = (np.where(fixed, values.round(), limit) for limit in (leaf.low, leaf.high))
        leaf = replace(leaf, low=low, high=high, slope=slope, constant=lp.objective - slope @ values)
        children = self._branch(leaf, values, task) if lp.bound < task.cutoff else [leaf]
        for child in children:
            leaves.add(child, task.global_cutoff)
        return children if len(children) > 1 else []

    def _branch(self, leaf: Leaf, values: np.ndarray, task: Task) -> list[Leaf]:
        cost, fraction, outside = self.state.first.cost[self.plan], _fraction(values), _outside(values, task)
        rates, branches = self._pseudocost / self._trials, list[Any]([None, None])
        if (outside > 0).any() and not (leaf.low < leaf.high)[outside > 0].all():
            return [leaf]
        if (outside > 0).any():
            variable = int((outside * np.where(values > task.high, *rates)).argmax())
            up_first = values[variable] < task.low[variable]
            below = task.low[variable] - 1 if up_first else task.high[variable]
        elif (fraction > _FRACTIONAL).any():
            distance = np.stack([fraction, 1 - fraction])
            score = (rates * distance).prod(axis=0) * np.where(cost != 0, 1, 1e-9)
            variable = int(np.where(fraction > _FRACTIONAL, score, -1).argmax())
            below, up_first = np.floor(values[variable]), fraction[variable] > 0.1
            branches = [(side, variable, distance[side, variable]) for side in (0, 1)]
        else:
            if not (free := leaf.low < leaf.high).any():
                bound, best = max(leaf.bound, self._bounds[values.tobytes()]), self.solved.get(values.tobytes())
                if bound >= task.cutoff or (best is not None and best.cost - bound <= self.state.tolerance / 2):
                    return [replace(leaf, bound=bound)]
                # The solver's tolerances leave its gap open, and nothing more can be learnt of it here.
                task.leaves.dropped = min(task.leaves.dropped, bound)
                return []
            # The LP's plan is solved, but others in this leaf may cost less.
            variable = int(np.where(free, np.abs(cost), -1).argmax())
            up_first = values[variable] == leaf.high[variable]
            below = values[variable] - up_first
        high, low = leaf.high.copy(), leaf.low.copy()
        high[variable], low[variable] = below, below + 1
        down, up = replace(leaf, high=high, branch=branches[0]), replace(leaf, low=low, branch=branches[1])
        return [up, down] if up_first else [down, up]


def _fraction(values: np.ndarray) -> np.ndarray:
    return values - np.floor(values + _FRACTIONAL)


def _outside(values: np.ndarray, task: Task) -> np.ndarray:
    """How far each value lies beyond the task's bounds."""
    beyond = np.maximum(task.low - values, values - task.high)
    return np.where(beyond > _FRACTIONAL, beyond, 0)
