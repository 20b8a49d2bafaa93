"""A schedule as one start for each task, and a search that improves it by moving a few tasks at a time."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from coplan.solve.highs import Deadline
from coplan.solve.matrix import Matrix
from coplan.solve.stage import Stage

_MOST_MOVED = 5


class Tasks:
    """The starts that each task may take, and the links that they set. Links are in the order of the `stages`."""

    def __init__(self, first: Matrix, schedule: np.ndarray, stages: Sequence[Stage]) -> None:
        self.stages = [stage for stage in stages if len(stage.links)]
        self.starts = np.flatnonzero(schedule & (first.low < first.high))
        self.links = np.concatenate([stage.part.columns[stage.links] for stage in self.stages])
        ends = np.cumsum([len(stage.links) for stage in self.stages])
        self.spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self.stage_of = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        of_starts, of_links = (sparse.csr_array(first.rows[:, own] != 0) for own in (self.starts, self.links))
        self.covers = sparse.csr_array(of_starts.T @ of_links, dtype=float)
        """A row for each start, with 1 for its links."""
        self.once = sparse.csr_array(of_starts[(of_links.sum(axis=1) == 0) & (of_starts.sum(axis=1) > 0)], dtype=float)
        """A row for each task, with 1 for its starts."""
        self.starts_of = np.split(self.once.indices, self.once.indptr[1:-1])
        self.links_of = [np.unique(self.covers[own].indices) for own in self.starts_of]

    def cheapest(self, prices: np.ndarray) -> float:
        """What the schedule costs at least, if each link that it sets has a price."""
        costs = self.covers @ prices
        return sum(costs[own].min() for own in self.starts_of)


class Shuffler:
    """Takes a few tasks out and puts each back where it costs least, for as long as that pays.

    Costs are the stages' quick estimates, so what it finds is still to be operated.
    """

    def __init__(self, tasks: Tasks, sizes: np.ndarray, hopeless: float) -> None:
        """`sizes` rank the tasks, as the large are best placed first. A stage that cannot run costs `hopeless`."""
        self._tasks, self._sizes, self._hopeless = tasks, sizes, hopeless
        self._covers = [tasks.covers[own] for own in tasks.starts_of]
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
        x[[tasks.starts[own[start]] for own, start in zip(tasks.starts_of, self._chosen, strict=True)]] = 1
        return x

    def _links(self, chosen: np.ndarray) -> np.ndarray:
        started = np.zeros(len(self._tasks.starts))
        started[[own[start] for own, start in zip(self._tasks.starts_of, chosen, strict=True) if start >= 0]] = 1
        return started @ self._tasks.covers

    def _estimate(self, links: np.ndarray, stage: int) -> float:
        return min(self._tasks.stages[stage].estimate(links[self._tasks.spans[stage]]), self._hopeless)

    def _cost(self, chosen: np.ndarray) -> float:
        links = self._links(chosen)
        return sum(self._estimate(links, stage) for stage in range(len(self._tasks.stages)))

    def _completed(self, chosen: np.ndarray, urgency: np.ndarray) -> np.ndarray:
        chosen = chosen.copy()
        for task in sorted(np.flatnonzero(chosen < 0), key=lambda task: -urgency[task]):
            links = self._links(chosen)
            rise = np.zeros(len(links))
            for link in self._tasks.links_of[task]:
                before = self._estimate(links, stage := int(self._tasks.stage_of[link]))
                links[link] = 1
                after = self._estimate(links, stage)
                # A stage that cannot run must not look like a free place for more tasks.
                rise[link], links[link] = after - before if after < self._hopeless else self._hopeless, 0
            chosen[task] = (self._covers[task] @ rise).argmin()
        return chosen
