"""Bound a schedule of many overlapping tasks, by putting a price on each link in place of the link itself.

At any prices, the tasks' cheapest starts and the stages' cheapest patterns add up to a lower bound. Column
generation finds good prices: an LP mixes the patterns known so far, and its duals are the next to try.
"""

import numpy as np
from scipy import sparse

from coplan.solve.fleet import Fleet
from coplan.solve.highs import Deadline, Highs
from coplan.solve.matrix import Matrix
from coplan.solve.stage import Plane
from coplan.solve.tasks import Tasks

_REACH = 0.25
"""How far a price may move in one step, over its task's size. Free duals would swing wildly."""
_PULL = 3e-3
"""Draws prices down where the LP is indifferent. A needlessly high one rewards patterns that no schedule has."""
_TYPICAL = 0.25
"""The quantile of a task's costs in the stages that stands for its size: it will be done in the cheap ones."""
_MOST_STEPS = 6
_NEW_PATTERNS_EACH = 10


class Pricing:
    """`prices` are the best so far, as far as the known patterns tell."""

    def __init__(self, tasks: Tasks, fleet: Fleet, deadline: Deadline, unit: float) -> None:
        self._tasks, self._fleet, self._deadline, self._unit = tasks, fleet, deadline, unit
        alone = np.concatenate(fleet.map(lambda stage: stage.link_costs(), tasks.stages))
        self.prices, self._reach = np.zeros((2, len(alone)))
        self.sizes = np.zeros(len(tasks.links_of))
        """About what a level of each task costs."""
        for task, own in enumerate(tasks.links_of):
            finite = alone[own][np.isfinite(alone[own])]
            self.sizes[task] = np.quantile(finite, _TYPICAL) if len(finite) else 0.0
            self.prices[own], self._reach[own] = np.minimum(alone[own], self.sizes[task]), abs(self.sizes[task])
        self._reach = _REACH * (self._reach + self._reach.mean() / 10 + 1e-3 * unit)
        self._lp = self._mixing_lp()

    def _mixing_lp(self) -> Highs:
        """Its rows are the links, the stages and the tasks. Slacks on the links keep their duals within reach."""
        tasks, links = self._tasks, len(self.prices)
        slack, stages = sparse.eye_array(links), sparse.csr_array((len(tasks.stages), links))
        rows = sparse.block_array([[slack, -slack, -tasks.covers.T], [stages, None, None], [None, None, tasks.once]])
        sums, width = np.append(np.full(links, -_PULL), np.ones(rows.shape[0] - links)), rows.shape[1]
        zeros, endless = np.zeros(width), np.full(width, np.inf)
        lp = Highs(Matrix(sparse.csr_array(rows), sums, sums, zeros, zeros, endless, zeros > 0), simplex_strategy=4)
        for number, stage in enumerate(tasks.stages):
            patterns, costs = stage.known()
            self._add(lp, number, patterns[costs.argmin()], costs.min())
        return lp

    def _add(self, lp: Highs, stage: int, pattern: np.ndarray, cost: float) -> None:
        rows = np.append(self._tasks.spans[stage].start + np.flatnonzero(pattern), len(self.prices) + stage)
        lp.native.addCol(cost / self._unit, 0, np.inf, len(rows), rows.astype(np.int32), np.ones(len(rows)))

    def _split(self, prices: np.ndarray) -> list[tuple]:
        return [(stage, prices[span]) for stage, span in zip(self._tasks.stages, self._tasks.spans, strict=True)]

    def promise(self, prices: np.ndarray) -> float:
        """The bound at `prices`, if the stages had no patterns but the known ones."""
        known = [(*stage.known(), own) for stage, own in self._split(prices)]
        return self._tasks.cheapest(prices) + sum((costs - patterns @ own).min() for patterns, costs, own in known)

    def improve(self, tolerance: float) -> bool:
        """Step toward better prices, finding patterns by LP alone. False once a step promises under `tolerance`."""
        for _ in range(_MOST_STEPS):
            trial = self._best_within_reach()
            if self.promise(trial) <= self.promise(self.prices) + tolerance:
                return False
            self._fleet.map(lambda own: own[0].explore(own[1]), self._split(trial))
            if self.promise(trial) > self.promise(self.prices):
                self.prices = trial
        return True

    def _best_within_reach(self) -> np.ndarray:
        lp, links = self._lp, len(self.prices)
        lp.set_costs(np.arange(2 * links), np.append(self.prices + self._reach, self._reach - self.prices) / self._unit)
        while True:
            lp.run(self._deadline)
            duals, added = np.array(lp.native.getSolution().row_dual) * self._unit, False
            for number, (stage, prices) in enumerate(self._split(duals[:links])):
                patterns, costs = stage.known()
                gains = duals[links + number] + patterns @ prices - costs
                for new in np.argsort(-gains)[: min((gains > 1e-4 * self._unit).sum(), _NEW_PATTERNS_EACH)]:
                    self._add(lp, number, patterns[new], costs[new])
                    added = True
            if not added:
                return duals[:links]

    def prove(self) -> tuple[float, list[Plane]]:
        """The true bound at `prices` on the linked stages' cost, and the cut that each of them gives."""
        planes = self._fleet.map(lambda own: own[0].plane(own[1]), self._split(self.prices))
        return self._tasks.cheapest(self.prices) + sum(plane[0] for plane in planes), planes
