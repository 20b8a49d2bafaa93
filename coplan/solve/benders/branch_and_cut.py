"""Branch-and-Benders-cut: a tree over the builds, in which cuts are added at whole-number nodes.

For a few dozen builds this beats a sequence of masters, since nothing is proved twice. HiGHS has no lazy constraints,
so the tree is ours. See Rahmaniani, Crainic, Gendreau and Rei, European Journal of Operational Research 259 (2017).

Each block of the first stage, as a rule a year, has its own tree, so that their sizes add up where those of one tree
would multiply. The rows that link the blocks are relaxed, and enforced by branching, as in the dual decomposition of
Carøe and Schultz, Operations Research Letters 24 (1999). A node of that outer search is bounded by the best leaf of
each tree within its limits, and only such leaves are expanded.
"""

import heapq
import itertools
from dataclasses import dataclass, field

import numpy as np

from coplan.solve.benders.blocks import Block, Links
from coplan.solve.benders.leaves import Leaf, Leaves
from coplan.solve.benders.state import BendersState, Incumbent
from coplan.solve.benders.tree import Task, Tree
from coplan.solve.highs import SolverFailure
from coplan.solve.request import Infeasible

_MOST_AT_ONCE = 4
_DIVE_GAPS = 10
"""A dive goes on while its bound is within so many gaps of the least."""
_BLOCK_GAP = 0.9
"""Within a node, each block is solved to this share of the gap."""
_MOST_IN_A_DIVE = 150
_MOST_COMBINATIONS = 300


@dataclass(order=True)
class _Node:
    """Limits on the whole first stage."""

    bound: float
    order: int
    low: np.ndarray = field(compare=False)
    high: np.ndarray = field(compare=False)


class BranchAndCut:
    """The search. Its lower bound is the least of the open nodes' bounds and the closed ones'."""

    def __init__(self, state: BendersState, local: np.ndarray, blocks: list[Block]) -> None:
        self.state, self.links = state, Links(state.first, blocks)
        self.at_once = min(state.request.workers, _MOST_AT_ONCE)
        parts = [state] if len(blocks) == 1 else [state.part(block.families, block.first) for block in blocks]
        for part in parts if len(parts) > 1 else ():
            part.lower = state.lower / len(parts)
        self.trees: list[Tree] = state.trees or []
        for tree, part in zip(self.trees, parts, strict=False):
            tree.resume(part)
        if not self.trees or any(tree.leaves.dropped < self._global_cutoff(tree, 0.0) for tree in self.trees):
            self.trees = [Tree(part, local, block.plan) for part, block in zip(parts, blocks, strict=True)]
        state.trees = self.trees
        self.closed, self.order = np.inf, itertools.count()
        self.diving: list[tuple[Tree, Leaf]] = []
        """The children that come next, whatever their bounds."""
        self.plans, self.next_dive, self.dives = 0, 0, 0

    def run(self) -> None:
        """Search until the gap is closed, or every node is. Raises `Infeasible`, `SolverFailure` or `OutOfTime`."""
        try:
            self._search()
        finally:
            self._gather()
        if self.state.converged:
            return self.state.report()
        if self.state.best is None and self.closed < np.inf:
            raise SolverFailure("a plan that the master accepts could not be evaluated; try --method direct")
        if self.state.best is None:
            raise Infeasible
        self.state.report()

    def _search(self) -> None:
        state, limits = self.state, self.links.narrowed(self.state.first.low, self.state.first.high)
        waiting = [_Node(state.lower, next(self.order), *limits)] if limits else []
        self._try_hint()
        while waiting:
            state.lower = max(state.lower, min(self.closed, waiting[0].bound, state.upper))
            if state.converged:
                return
            state.deadline.check()
            node = heapq.heappop(waiting)
            found = [tree.leaves.best(node.low[tree.plan], node.high[tree.plan], self.at_once) for tree in self.trees]
            bounds = np.array([bound for bound, _ in found])
            node.bound = max(node.bound, np.inf if np.isposinf(bounds).any() else bounds.sum())
            state.lower = max(state.lower, min(self.closed, node.bound, state.upper, *(n.bound for n in waiting[:1])))
            if node.bound >= state.target:
                self.closed = min(self.closed, node.bound)
            elif (waiting and waiting[0].bound < node.bound) or self._expand(node, bounds, [each for _, each in found]):
                heapq.heappush(waiting, node)
            else:
                for child in self._branch(node):
                    heapq.heappush(waiting, child)
            if len(self.trees) > 1:
                self._link_plans(node)
            if state.is_due(5):
                self._gather()
                state.report()
        state.lower = max(state.lower, min(self.closed, state.upper))

    def _gather(self) -> None:
        if len(self.trees) > 1:
            self.state.gather([tree.state for tree in self.trees])

    def _global_cutoff(self, tree: Tree, gaps: float = 0.5) -> float:
        """The cost from which a tree's plans cannot close in on the incumbent. It allows for that to rise by `gaps`."""
        others = sum(other.leaves.least for other in self.trees if other is not tree)
        return self.state.target + gaps * self.state.tolerance - others if np.isfinite(others) else np.inf

    def _expand(self, node: _Node, bounds: np.ndarray, best: list[dict[Leaf, float]]) -> bool:
        """Expand the `best` leaves within a node, in the trees whose gaps are widest. False if none has a gap there."""
        cutoffs, wanted = {}, []
        for number, (tree, leaves) in enumerate(zip(self.trees, best, strict=True)):
            if len(self.trees) > 1 and np.isfinite(tree.leaves.least):
                tree.state.lower = tree.leaves.least
            known = min((found.cost for found in self._plans_within(tree, node.low, node.high)), default=np.inf)
            others = np.delete(bounds, number).sum()
            cutoff = self.state.target - others if np.isfinite(others) else np.inf
            cutoffs[tree] = cutoff = min(cutoff, known - _BLOCK_GAP * tree.state.tolerance)
            wanted += [
                ((bound - known, rank), tree, leaf)
                for rank, (leaf, bound) in enumerate(leaves.items())
                if bound < cutoff
            ]
        if not wanted:
            return False
        diving = [(tree, leaf) for tree, leaf in self.diving if leaf.bound < cutoffs[tree] and _meets(tree, leaf, node)]
        ranked = [(tree, leaf) for _, tree, leaf in sorted(wanted, key=lambda each: each[0])]
        chosen = list(dict.fromkeys([*diving, *ranked]))[: self.at_once]
        solvers = {tree: iter(tree.solvers) for tree in self.trees}
        tasks = [
            (
                tree,
                Task(
                    tree.leaves,
                    leaf,
                    next(solvers[tree]),
                    node.low[tree.plan],
                    node.high[tree.plan],
                    cutoffs[tree],
                    self._global_cutoff(tree),
                ),
            )
            for tree, leaf in chosen
        ]
        self.diving = []
        for (tree, _), children in zip(tasks, self._perform(tasks), strict=True):
            # Dive until there is a plan to prune with, and afterwards while the child is as good as any.
            slack = np.inf if np.isinf(tree.state.upper) else _DIVE_GAPS * tree.state.tolerance
            if children and children[0].bound - slack <= bounds[self.trees.index(tree)]:
                self.diving.append((tree, children[0]))
        return True

    def _perform(self, tasks: list[tuple[Tree, Task]]) -> list[list[Leaf]]:
        """Solve the tasks' LPs side by side, and then expand each. Returns their children."""
        lps, children = self.state.pool.map(lambda each: each[0].relax(each[1]), tasks), []
        for (tree, task), lp in zip(tasks, lps, strict=True):
            self.state.round += 1
            children.append(tree.expand(task, lp))
        return children

    def _branch(self, node: _Node) -> list[_Node]:
        """Close a node whose blocks' best plans fit together, or else branch on a column that they disagree about."""
        plans = [found for tree in self.trees for found in self._plans_within(tree, node.low, node.high)[:1]]
        if len(plans) < len(self.trees):
            self.closed = min(self.closed, node.bound)
            return []
        x = self._joined(plans)
        signs = self.links.conflicts(x)
        if not signs.any():
            self._offer(plans)
            self.closed = min(self.closed, node.bound)
            return []
        # A column that can still move in the way that would mend the row.
        movable = np.where(signs > 0, x > node.low, x < node.high) & (signs != 0)
        if not movable.any():
            return []
        column = np.where(movable, np.abs(self.state.first.cost), -1).argmax()
        high, low = node.high.copy(), node.low.copy()
        high[column] = x[column] - (signs[column] > 0)
        low[column] = high[column] + 1
        halves = self.links.narrowed(node.low, high), self.links.narrowed(low, node.high)
        return [_Node(node.bound, -next(self.order), *limits) for limits in halves if limits]

    def _joined(self, plans: list[Incumbent]) -> np.ndarray:
        x = plans[0].x
        for tree, found in zip(self.trees[1:], plans[1:], strict=True):
            x = np.where(tree.state.first.low < tree.state.first.high, found.x, x)
        return x

    def _offer(self, plans: list[Incumbent]) -> None:
        state = self.state
        if len(plans) > 1 and sum(found.cost for found in plans) < state.upper - 1e-3 * state.tolerance:
            x = self._joined(plans)
            state.offer(x, state.pool.evaluate(x, state.deadline))

    def _plans_within(self, tree: Tree, low: np.ndarray, high: np.ndarray) -> list[Incumbent]:
        """A tree's solved plans within limits, the cheapest first."""
        plans = sorted(tree.solved.values(), key=lambda found: found.cost)
        x = np.reshape([found.x[tree.plan] for found in plans], (len(plans), len(tree.plan)))
        return list(itertools.compress(plans, ((x >= low[tree.plan]) & (x <= high[tree.plan])).all(axis=1)))

    def _fixing(
        self, tree: Tree, found: Incumbent, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The limits that remain once a tree's plan is chosen."""
        low, high = low.copy(), high.copy()
        low[tree.plan] = high[tree.plan] = found.x[tree.plan]
        return self.links.narrowed(low, high)

    def _link_plans(self, node: _Node) -> None:
        """Look for a better incumbent among the blocks' plans, and from time to time dive for plans that fit them."""
        state = self.state
        if state.round >= self.next_dive and all(tree.solved for tree in self.trees):
            started, first = state.round, self.dives % len(self.trees)
            self.dives += 1
            # From each block in turn, outward: a year constrains its neighbours most.
            self._dive(
                [self.trees[at] for at in np.argsort(abs(np.arange(len(self.trees))[::-1] - first), kind="stable")],
                node,
            )
            self.next_dive = state.round + 4 * (state.round - started) + 20
        if (count := sum(len(tree.solved) for tree in self.trees)) > self.plans:
            self.plans = count
            self._combine([], state.first.low, state.first.high, itertools.count())

    def _combine(self, chosen: list[Incumbent], low: np.ndarray, high: np.ndarray, steps: itertools.count) -> None:
        """Depth-first search of the solved plans, for the blocks after those `chosen`."""
        if not (trees := self.trees[len(chosen) :]):
            return self._offer(chosen)
        options = [self._plans_within(tree, low, high) for tree in trees]
        if all(options):
            rest = sum(found.cost for found in (*chosen, *(plans[0] for plans in options[1:])))
            for found in options[0]:
                if rest + found.cost >= self.state.upper or next(steps) > _MOST_COMBINATIONS:
                    break
                if limits := self._fixing(trees[0], found, low, high):
                    self._combine([*chosen, found], *limits, steps)

    def _dive(self, trees: list[Tree], node: _Node) -> None:
        """Fix one block after another, each at the best plan that is known or quickly found within what is left."""
        low, high, spent = node.low, node.high, 0.0
        for position, tree in enumerate(trees):
            rest = sum(other.leaves.best(low[other.plan], high[other.plan], 1)[0] for other in trees[position + 1 :])
            known, cutoff = self._plans_within(tree, low, high), self.state.target - spent - rest
            if not np.isfinite(rest):
                return
            if position or not known:
                better = min(cutoff, known[0].cost - tree.state.tolerance) if known else cutoff
                self._depth_first(tree, low[tree.plan], high[tree.plan], better)
                known = self._plans_within(tree, low, high)
            if not known or known[0].cost >= cutoff or not (limits := self._fixing(tree, known[0], low, high)):
                return
            (low, high), spent = limits, spent + known[0].cost

    def _depth_first(self, tree: Tree, low: np.ndarray, high: np.ndarray, cutoff: float) -> None:
        """Search within limits, outside the tree's own leaves, until there is a plan below the `cutoff`."""
        leaves = Leaves(low, high, tree.leaves.best(low, high, 1)[0])
        stack, known = [leaf for leaf in leaves if leaf.bound < cutoff], len(tree.solved)
        for _ in range(_MOST_IN_A_DIVE // self.at_once):
            if not stack or any(found.cost < cutoff for found in list(tree.solved.values())[known:]):
                return
            top, stack = stack[: -self.at_once - 1 : -1], stack[: -self.at_once]
            tasks = [
                Task(leaves, leaf, solver, low, high, cutoff, cutoff)
                for leaf, solver in zip(top, tree.solvers, strict=False)
            ]
            families = [pair for pair in self._perform([(tree, task) for task in tasks]) if pair]
            stack += [child for pair in sorted(families, key=lambda pair: -pair[0].bound) for child in pair[::-1]]

    def _try_hint(self) -> None:
        """A good plan at the start prunes many nodes. The relaxed master completes what the hint leaves open."""
        hint = self.state.hint if self.state.best is None else self.state.best.x
        for tree in self.trees:
            given, first = hint[tree.plan], tree.state.first
            if not np.isnan(given).all() and tree.state.best is None:
                low, high = (np.where(np.isnan(given), limit[tree.plan], given) for limit in (first.low, first.high))
                if (low >= first.low[tree.plan]).all() and (high <= first.high[tree.plan]).all():
                    self._depth_first(tree, low, high, np.inf)


def _meets(tree: Tree, leaf: Leaf, node: _Node) -> bool:
    return bool((np.maximum(leaf.low, node.low[tree.plan]) <= np.minimum(leaf.high, node.high[tree.plan])).all())
