"""Maximise the Lagrangian dual by column generation (Dantzig-Wolfe), stabilised by a box step.

The links are relaxed, with a price on each. At any prices, the tasks' cheapest starts and the levels' cheapest
patterns add up to a lower bound. The restricted master mixes the known patterns, and its duals are the next prices.
See du Merle, Villeneuve, Desrosiers and Hansen, Discrete Mathematics 194 (1999).
"""

import numpy as np
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.highs import Highs
from coplan.solve.lagrangian.local_search import Tasks
from coplan.solve.lagrangian.subproblem import LagrangianCut
from coplan.solve.matrix import Matrix
from coplan.solve.parallel.threads import WorkerPool

_BOX = 0.25
"""How far a price may move in one step, over its task's size. Free duals would swing wildly."""
_PERTURBATION = 3e-3
"""Lowers the prices where the duals are not unique. A needlessly high one rewards patterns that no schedule has."""
_TYPICAL = 0.25
"""The quantile of a task's costs in the levels that stands for its size: it will be done in the cheap ones."""
_MOST_STEPS = 6
_NEW_PATTERNS_EACH = 10


class ColumnGeneration:
    """The restricted master. `prices` are the best Lagrange multipliers for the patterns known so far."""

    def __init__(self, tasks: Tasks, pool: WorkerPool, deadline: Deadline, unit: float) -> None:
        self._tasks, self._pool, self._deadline, self._unit = tasks, pool, deadline, unit
        alone = np.concatenate(pool.map(lambda level: level.link_costs(), tasks.levels))
        self.prices, self._box = np.zeros((2, len(alone)))
        self.sizes = np.zeros(len(tasks.links_of))
        """About what each task costs for each level that it lasts."""
        for task, links in enumerate(tasks.links_of):
            finite = alone[links][np.isfinite(alone[links])]
            self.sizes[task] = np.quantile(finite, _TYPICAL) if len(finite) else 0.0
            self.prices[links], self._box[links] = np.minimum(alone[links], self.sizes[task]), abs(self.sizes[task])
        self._box = _BOX * (self._box + self._box.mean() / 10 + 1e-3 * unit)
        self._lp = self._restricted_master()

    def _restricted_master(self) -> Highs:
        """Its rows are the links, the levels and the tasks. Slacks on the links keep their duals in the box."""
        tasks, links = self._tasks, len(self.prices)
        slack, levels = sparse.eye_array(links), sparse.csr_array((len(tasks.levels), links))
        rows = sparse.block_array([[slack, -slack, -tasks.covers.T], [levels, None, None], [None, None, tasks.once]])
        sums, width = np.append(np.full(links, -_PERTURBATION), np.ones(rows.shape[0] - links)), rows.shape[1]
        zeros, endless = np.zeros(width), np.full(width, np.inf)
        lp = Highs(Matrix(sparse.csr_array(rows), sums, sums, zeros, zeros, endless, zeros > 0), simplex_strategy=4)
        for number, level in enumerate(tasks.levels):
            patterns, costs = level.known()
            self._add(lp, number, patterns[costs.argmin()], costs.min())
        return lp

    def _add(self, lp: Highs, level: int, pattern: np.ndarray, cost: float) -> None:
        rows = np.append(self._tasks.spans[level].start + np.flatnonzero(pattern), len(self.prices) + level)
        lp.native.addCol(cost / self._unit, 0, np.inf, len(rows), rows.astype(np.int32), np.ones(len(rows)))

    def _split(self, prices: np.ndarray) -> list[tuple]:
        return [(level, prices[span]) for level, span in zip(self._tasks.levels, self._tasks.spans, strict=True)]

    def estimated_bound(self, prices: np.ndarray) -> float:
        """The bound at `prices`, if the levels had no patterns but the known ones."""
        known = [(*level.known(), multipliers) for level, multipliers in self._split(prices)]
        return self._tasks.cheapest(prices) + sum(
            (costs - patterns @ multipliers).min() for patterns, costs, multipliers in known
        )

    def improve(self, tolerance: float) -> bool:
        """Step toward better prices, finding patterns by LP alone. False once a step would gain under `tolerance`."""
        for _ in range(_MOST_STEPS):
            trial = self._best_in_box()
            if self.estimated_bound(trial) <= self.estimated_bound(self.prices) + tolerance:
                return False
            self._pool.map(lambda pair: pair[0].explore(pair[1]), self._split(trial))
            if self.estimated_bound(trial) > self.estimated_bound(self.prices):
                self.prices = trial
        return True

    def _best_in_box(self) -> np.ndarray:
        lp, links = self._lp, len(self.prices)
        lp.set_costs(np.arange(2 * links), np.append(self.prices + self._box, self._box - self.prices) / self._unit)
        while True:
            lp.run(self._deadline)
            duals, added = np.array(lp.native.getSolution().row_dual) * self._unit, False
            for number, (level, prices) in enumerate(self._split(duals[:links])):
                patterns, costs = level.known()
                gains = duals[links + number] + patterns @ prices - costs
                for new in np.argsort(-gains)[: min((gains > 1e-4 * self._unit).sum(), _NEW_PATTERNS_EACH)]:
                    self._add(lp, number, patterns[new], costs[new])
                    added = True
            if not added:
                return duals[:links]

    def prove(self) -> tuple[float, list[LagrangianCut]]:
        """The true Lagrangian bound at `prices` on the levels that have links, and each one's cut."""
        new_cuts = self._pool.map(lambda pair: pair[0].lagrangian_cut(pair[1]), self._split(self.prices))
        return self._tasks.cheapest(self.prices) + sum(lagrangian_cut[0] for lagrangian_cut in new_cuts), new_cuts
