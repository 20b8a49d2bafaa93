"""Have workers build the windows, solve them and read their operation: on this machine, or on a cluster."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol

import numpy as np

from coplan.solve.deadline import Deadline
from coplan.solve.isolated import run_isolated
from coplan.solve.parallel.cluster import Cluster, ClusterWatch, placements, results_of
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.twostage.subproblem import SubproblemResult
from coplan.solve.windows.join import JoinedWindows, join
from coplan.solve.windows.prices import Valuation
from coplan.solve.windows.window import Outline, Window


class Recipe(Protocol):
    """The data of one window, which can be sent to another process."""

    def build(self) -> Window:
        """The window's subproblems."""

    def read(self, values: np.ndarray, duals: np.ndarray) -> Any:
        """Its operation, from values and duals by label."""


class WindowPool(WorkerPool):
    """On a cluster each window is the result of a task, so dask builds it again elsewhere if its worker is lost."""

    problem: JoinedWindows

    def __init__(self, recipes: Sequence[Recipe], workers: int, client: Cluster | None) -> None:
        self._recipes, self._client, self._threads = recipes, client, ThreadPoolExecutor(workers)
        self._local: dict[int, Window] = {}
        self._placements = placements(client, len(recipes)) if client else []
        self._remote = [
            client.submit(_build, recipe, None, **placement)
            for recipe, placement in zip(recipes, self._placements, strict=False)
            if client
        ]

    def build(self, deadline: Deadline, duals: Mapping[str, Any]) -> list[Outline]:
        """Build the windows, and join them into `problem`."""
        outlines = self._on_each([_outline] * len(self._recipes), deadline)
        self.problem = join(outlines, duals)
        return outlines

    def _on_each(self, functions: list[Callable[[Window, Deadline], Any]], deadline: Deadline) -> list[Any]:
        if (client := self._client) is not None and not client.lost:
            tasks = [
                client.submit(_apply, function, window, **placement)
                for function, window, placement in zip(functions, self._remote, self._placements, strict=True)
            ]
            return results_of(tasks, ClusterWatch(client, lambda: not deadline.left))

        def apply(number: int) -> Any:
            deadline.check()
            if number not in self._local:
                self._local[number] = _build(self._recipes[number], deadline)
            return functions[number](self._local[number], deadline)

        return self.map(apply, range(len(functions)))

    def _own(self, x: np.ndarray, prices: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray | None]]:
        return [(own @ x, None if prices is None else prices[..., own.indices]) for own in self.problem.maps]

    def solve_all(
        self, x: np.ndarray, deadline: Deadline, families: np.ndarray | None = None, prices: np.ndarray | None = None
    ) -> list[SubproblemResult]:
        """As for any pool, for all families. The values and duals stay with the workers."""
        found = self._on_each([partial(_solve, *own) for own in self._own(x, prices)], deadline)
        return [
            SubproblemResult(result.feasible, result.value, result.slope @ own, usage=result.usage)
            for own, results in zip(self.problem.maps, found, strict=True)
            for result in results
        ]

    def read(self, x: np.ndarray, valuation: Valuation | None, deadline: Deadline) -> list[Any]:
        """What each recipe reads of its window at `x`, with the duals at any `valuation`."""
        each = len(self.problem.subproblems) // len(self._recipes)
        reads: list[Callable[[Window, Deadline], Any]] = [
            partial(_read, recipe, own @ x, valuation and valuation.of_window(slice(n * each, (n + 1) * each), own))
            for n, (recipe, own) in enumerate(zip(self._recipes, self.problem.maps, strict=True))
        ]
        return self._on_each(reads, deadline)

    def close(self) -> None:
        """Free the workers' memory."""
        self._remote, self._local = [], {}
        super().close()


def _build(recipe: Recipe, deadline: Deadline | None) -> Window:
    return run_isolated(deadline, recipe.build)


def _apply(function: Callable[[Window, Deadline], Any], window: Window) -> Any:
    return function(window, Deadline())


def _outline(window: Window, _: Deadline) -> Outline:
    return window.outline


def _solve(x: np.ndarray, prices: np.ndarray | None, window: Window, deadline: Deadline) -> list[SubproblemResult]:
    return window.solve(x, prices, deadline)


def _read(recipe: Recipe, x: np.ndarray, valuation: Valuation | None, window: Window, deadline: Deadline) -> Any:
    return run_isolated(deadline, recipe.read, *window.operate(x, valuation))
