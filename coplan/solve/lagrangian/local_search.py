"""Large neighbourhood search over task starts: remove a few tasks, and reinsert each where it costs least.

See Shaw, Principles and Practice of Constraint Programming (1998).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from coplan.solve.deadline import Deadline
from coplan.solve.lagrangian.subproblem import LevelSubproblem
from coplan.solve.matrix import Matrix

_MOST_MOVED = 5


class Tasks:
    """The starts that each task may take, and the links that they set. Links are in the order of the `levels`."""

    def __init__(self, first: Matrix, schedule: np.ndarray, levels: Sequence[LevelSubproblem]) -> None:
        self.levels = [level for level in levels if len(level.links)]
        self.starts = np.flatnonzero(schedule & (first.low < first.high))
        self.links = np.concatenate([level.part.columns[level.links] for level in self.levels])
        ends = np.cumsum([len(level.links) for level in self.levels])
        self.spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self.level_of = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        of_starts, of_links = (sparse.csr_array(first.rows[:, columns] != 0) for columns in (self.starts, self.links))
        self.covers = sparse.csr_array(of_starts.T @ of_links, dtype=float)
        """A row for each start, with 1 for its links."""
        self.once = sparse.csr_array(of_starts[(of_links.sum(axis=1) == 0) & (of_starts.sum(axis=1) > 0)], dtype=float)
        """A row for each task, with 1 for its starts."""
        self.starts_of = np.split(self.once.indices, self.once.indptr[1:-1])
        self.links_of = [np.unique(self.covers[starts].indices) for starts in self.starts_of]

    def cheapest(self, prices: np.ndarray) -> float:
        """What the schedule costs at least, if each link that it sets has a price."""
        costs = self.covers @ prices
        return sum(costs[starts].min() for starts in self.starts_of)


class NeighbourhoodSearch:
    """The search. It uses the levels' LP estimates, so the schedule that it finds must still be solved exactly."""

    def __init__(self, tasks: Tasks, sizes: np.ndarray, penalty: float) -> None:
        """`sizes` rank the tasks, as the large are best placed first. A level that cannot run costs `penalty`."""
        self._tasks, self._sizes, self._penalty = tasks, sizes, penalty
        self._covers = [tasks.covers[starts] for starts in tasks.starts_of]
        self._random = np.random.default_rng(0)
        self._chosen = np.full(len(sizes), -1)
        """The position of each task's start among its own; -1 while it has none."""

    def search(self, x: np.ndarray, trials: int, deadline: Deadline) -> np.ndarray:
        """`x` with the best schedule found so far, in this call or an earlier one."""
        tasks, count = self._tasks, len(self._chosen)
        self._chosen = self._completed(self._chosen, self._sizes)
        best = self._cost(self._chosen)
        for _ in range(trials):
            if not deadline.left:
                break
            trial, moved = self._chosen.copy(), int(self._random.integers(2, _MOST_MOVED + 1))
            trial[self._random.choice(count, min(moved, count), replace=False)] = -1
            trial = self._completed(trial, self._sizes * self._random.lognormal(size=count))
            if (cost := self._cost(trial)) <= best:
                self._chosen, best = trial, cost
        x = x.copy()
        x[tasks.starts], x[tasks.links] = 0, self._links(self._chosen)
        x[[tasks.starts[starts[start]] for starts, start in zip(tasks.starts_of, self._chosen, strict=True)]] = 1
        return x

    def _links(self, chosen: np.ndarray) -> np.ndarray:
        started = np.zeros(len(self._tasks.starts))
        started[[starts[start] for starts, start in zip(self._tasks.starts_of, chosen, strict=True) if start >= 0]] = 1
        return started @ self._tasks.covers

    def _estimate(self, links: np.ndarray, level: int) -> float:
        return min(self._tasks.levels[level].estimate(links[self._tasks.spans[level]]), self._penalty)

    def _cost(self, chosen: np.ndarray) -> float:
        links = self._links(chosen)
        return sum(self._estimate(links, level) for level in range(len(self._tasks.levels)))

    def _completed(self, chosen: np.ndarray, urgency: np.ndarray) -> np.ndarray:
        chosen = chosen.copy()
        for task in sorted(np.flatnonzero(chosen < 0), key=lambda task: -urgency[task]):
            links = self._links(chosen)
            rise = np.zeros(len(links))
            for link in self._tasks.links_of[task]:
                before = self._estimate(links, level := int(self._tasks.level_of[link]))
                links[link] = 1
                after = self._estimate(links, level)
                # A level that cannot run must not look like a free place for more tasks.
                rise[link], links[link] = after - before if after < self._penalty else self._penalty, 0
            chosen[task] = (self._covers[task] @ rise).argmin()
        return chosen
