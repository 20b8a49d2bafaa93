"""Solve the subproblems on threads, each from the basis of a similar one."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial.distance import cdist

from coplan.solve.deadline import Deadline
from coplan.solve.twostage.split import Recourse, Subproblem, TwoStage
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult, SubproblemSolver

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_WORKERS_A_THREAD = 6
_SOLVERS_KEPT = 8
_MEANS_KEPT = 6
_MOST_TO_ORDER = 250


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """Solves a run of similar subproblems in turn, so that each starts from a basis close to its optimum."""

    def __init__(self, guide: "Worker | None" = None) -> None:
        self._solvers: dict[Recourse, SubproblemSolver] = {}
        self._known: WeakKeyDictionary[Subproblem, dict[bytes, SubproblemResult]] = WeakKeyDictionary()
        """Recent results. Most trials change only some levels' gas directions, and leave the rest as they were."""
        self._guide = guide
        """The worker of these subproblems' mean. Its basis is the better start if it has solved for the same x."""

    def _solver(self, recourse: Recourse, x: np.ndarray) -> SubproblemSolver:
        solver = self._solvers.pop(recourse, None) or SubproblemSolver(recourse)
        guide = self._guide and self._guide._solvers.get(recourse)
        if guide and (solver.last_x is None or (guide.was_at(x) and not solver.was_at(x))):
            solver.start_like(guide)
        self._solvers[recourse] = solver
        _forget_oldest(self._solvers, _SOLVERS_KEPT)
        return solver

    def solve(
        self,
        subproblems: Sequence[Subproblem],
        x: np.ndarray,
        deadline: Deadline,
        keep: bool,
        prices: np.ndarray | None = None,
    ) -> list[SubproblemResult]:
        """The result of each subproblem at the first stage `x`, as for `SubproblemSolver.solve`."""
        results, given = [], x[None] if prices is None else np.vstack([x, prices])
        for subproblem in subproblems:
            deadline.check()
            known = self._known.setdefault(subproblem, {})
            key = bytes([keep, len(given)]) + given[:, subproblem.depends_on].tobytes()
            results.append(
                known.pop(key)
                if key in known
                else self._solver(subproblem.recourse, x).solve(subproblem, x, deadline, keep, prices)
            )
            known[key] = results[-1]
            _forget_oldest(known, 1 if keep else _MEANS_KEPT)
        return results


def _nearest_neighbour_order(subproblems: Sequence[Subproblem], members: np.ndarray) -> np.ndarray:
    """`members`, each followed by the most similar that is left, which saves simplex iterations."""
    if len(members) > _MOST_TO_ORDER:
        return np.concatenate([_nearest_neighbour_order(subproblems, half) for half in np.array_split(members, 2)])
    if len(members) < 3:
        return members
    chosen = [subproblems[number] for number in members]
    limits = np.array([np.concatenate([b.row_low, b.row_high, b.low, b.high, b.coupling.sum(axis=1)]) for b in chosen])
    limits = limits[:, np.isfinite(limits).all(axis=0) & (limits != limits[0]).any(axis=0)]
    distance = cdist(limits, limits, "cityblock")
    order = [distance.sum(axis=0).argmax()]
    for _ in members[1:]:
        distance[:, order[-1]] = np.inf
        order.append(distance[order[-1]].argmin())
    return members[order]


def _forget_oldest(recent: dict, kept: int) -> None:
    for key in list(recent)[:-kept]:
        del recent[key]


class WorkerPool:
    """Runs `Worker`s on threads. A subproblem always goes to the same `Worker`, so a rerun gives the same duals."""

    is_exact = True
    """Whether an evaluation gives each subproblem's cost, and not a lower bound on it."""

    def __init__(self, problem: TwoStage, workers: int) -> None:
        self._start(problem, workers)
        self._order = np.concatenate(
            [_nearest_neighbour_order(problem.subproblems, members) for members in problem.families]
        )
        self._shares = self.divide(workers)
        self._family = np.empty(len(self._order), dtype=int)
        self._family[self._order] = np.repeat(np.arange(len(problem.families)), list(map(len, problem.families)))
        self._workers = [
            Worker(self._mean_workers[self._mean_worker(self._family[share[0]])]) for share in self._shares
        ]

    def _start(self, problem: TwoStage, workers: int) -> None:
        self.problem, self._threads = problem, ThreadPoolExecutor(workers)
        self._mean_workers = [Worker() for _ in range(min(len(problem.families), workers * _MOST_WORKERS_A_THREAD))]

    def _mean_worker(self, family: int) -> int:
        return family * len(self._mean_workers) // len(self.problem.families)

    def divide(self, workers: int) -> list[np.ndarray]:
        """Cut the ordered subproblems into runs: so many that each of the threads gets a part of every level."""
        runs = workers * min(len(self.problem.families), _MOST_WORKERS_A_THREAD)
        return np.array_split(self._order, min(runs, len(self._order)))

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Apply `function` in parallel: HiGHS releases the GIL."""
        return [function(items[0])] if len(items) == 1 else list(self._threads.map(function, items))

    def solve_all(
        self, x: np.ndarray, deadline: Deadline, families: np.ndarray | None = None, prices: np.ndarray | None = None
    ) -> list[SubproblemResult]:
        """The result of every snapshot, with its values and duals. Those outside the `families` cost nothing."""
        wanted = np.ones(len(self._order), dtype=bool) if families is None else np.isin(self._family, families)
        results = [SubproblemResult(True, 0.0, np.zeros(len(x)))] * len(wanted)
        for numbers, found in self._solve_runs(wanted, x, deadline, prices):
            for number, result in zip(numbers, found, strict=True):
                results[number] = result
        return results

    def _solve_runs(
        self, wanted: np.ndarray, x: np.ndarray, deadline: Deadline, prices: np.ndarray | None
    ) -> list[tuple[np.ndarray, list[SubproblemResult]]]:
        """For each run, the numbers of the `wanted` subproblems and their results."""

        def solve_run(worker: int) -> tuple[np.ndarray, list[SubproblemResult]]:
            numbers = self._shares[worker][wanted[self._shares[worker]]]
            subproblems = [self.problem.subproblems[number] for number in numbers]
            return numbers, self._workers[worker].solve(subproblems, x, deadline, True, prices)

        return self.map(solve_run, [number for number, share in enumerate(self._shares) if wanted[share].any()])

    def evaluate(
        self,
        x: np.ndarray,
        deadline: Deadline,
        cutoff: float = np.inf,
        families: np.ndarray | None = None,
        roughly: bool = False,
    ) -> Evaluation:
        """`solve_all`, as arrays.

        A pool that is not exact may stop once they are sure to cost over the `cutoff`, and sooner if `roughly` will do.
        """
        return Evaluation(self.solve_all(x, deadline, families))

    def solve_means(
        self,
        means: Sequence[tuple[int, Subproblem]],
        x: np.ndarray,
        deadline: Deadline,
        prices: np.ndarray | None = None,
    ) -> list[SubproblemResult]:
        """The result of each mean subproblem, given with the number of its family."""
        worker_of = np.array([self._mean_worker(family) for family, _ in means])

        def solve_run(worker: int) -> dict[int, SubproblemResult]:
            numbers = np.flatnonzero(worker_of == worker).tolist()
            results = self._mean_workers[worker].solve(
                [means[number][1] for number in numbers], x, deadline, False, prices
            )
            return dict(zip(numbers, results, strict=True))

        found = {
            key: value
            for part in self.map(solve_run, np.unique(worker_of).tolist()[::-1])
            for key, value in part.items()
        }
        return [found[number] for number in range(len(means))]

    def close(self) -> None:
        """Stop the threads."""
        self._threads.shutdown(cancel_futures=True)
