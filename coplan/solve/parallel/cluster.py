"""Solve subproblems on a dask.distributed cluster, and go on locally if it is lost."""

import asyncio
import contextlib
import itertools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np

from coplan.errors import CoplanError, InputError, StoppedError, warn
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.parallel.threads import Worker, WorkerPool, available_cores
from coplan.solve.twostage.split import Subproblem, TwoStage
from coplan.solve.twostage.subproblem import SubproblemResult

_CONNECT_SECONDS = 10
_NO_WORKERS_SECONDS = 120
_ANSWER_SECONDS = 60
_ASK_EVERY_SECONDS = 5
_POLL_SECONDS = 0.01
_DASK_ERRORS = (Exception, asyncio.CancelledError)
"""Dask has no base class for what it raises when a connection breaks."""


class Cluster:
    """A dask client whose loss costs only time: from then on, its tasks run in this process."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.lost = False

    def give_up(self, reason: str) -> None:
        """Use the cluster no more."""
        if not self.lost:
            self.lost = True
            warn(f"the cluster cannot be used any more ({reason}); the run goes on, on this machine")

    def ask(self, call: Callable[[], Any]) -> Any:
        """What a call to dask returns, or None if the cluster is lost. coplan's own errors pass through."""
        if self._client.status != "running":
            self.give_up("its scheduler is gone")
        if not self.lost:
            try:
                return call()
            except CoplanError:
                raise
            except _DASK_ERRORS as error:
                # If the fault is in the task, it is raised again when that runs here.
                self.give_up(type(error).__name__)
        return None

    def nthreads(self) -> dict[str, int]:
        """The threads of each worker, by its address."""
        return self.ask(lambda: self._client.nthreads(callback_timeout=_ANSWER_SECONDS)) or {}

    def submit(self, function: Callable[..., Any], *arguments: Any, **placement: Any) -> "Task":
        """Start a task. `arguments` may be earlier tasks, and `placement` holds dask's own options."""
        remote = [argument.future if isinstance(argument, Task) else argument for argument in arguments]
        return Task(self, self.ask(lambda: self._client.submit(function, *remote, **placement)), function, arguments)


class Task:
    """A dask future that is computed locally if the cluster is lost."""

    def __init__(self, cluster: Cluster, future: Any, function: Callable[..., Any], arguments: tuple) -> None:
        self.future, self._cluster, self._function, self._arguments = future, cluster, function, arguments
        self._results: list[Any] = []

    def done(self) -> bool:
        """Whether it has ended, or the cluster is lost."""
        return self._cluster.ask(lambda: self.future.done()) is not False

    def cancel(self) -> None:
        """Tell the cluster that the result is not needed."""
        self._cluster.ask(lambda: self.future.cancel())

    def result(self) -> Any:
        """The function's value, from the cluster or else worked out here."""
        self._results = self._results or self._cluster.ask(lambda: [self.future.result()])
        if not self._results:
            arguments = [argument.result() if isinstance(argument, Task) else argument for argument in self._arguments]
            self._results = [self._function(*arguments)]
        return self._results[0]


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Cluster | None]:
    """The cluster of `scheduler`: None, an address, or a `Client`, which is left open."""
    if scheduler is None or isinstance(scheduler, Cluster):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('scheduler: needs dask; install it with pip install ".[dask]" in a clone of coplan') from None
    with contextlib.ExitStack() as stack:
        try:
            client = scheduler
            if not isinstance(scheduler, Client):
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                stack.callback(_close, client)
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except _DASK_ERRORS as error:
            raise InputError(
                f"scheduler: no workers could be reached at {scheduler} ({error}); start `dask scheduler`, and "
                "`dask worker ADDRESS` where coplan is installed"
            ) from None
        yield Cluster(client)


def _close(client: Any) -> None:
    with contextlib.suppress(*_DASK_ERRORS):
        client.close()


def thread_count(client: Cluster) -> int:
    """How many tasks the cluster can run at once."""
    return max(sum(client.nthreads().values()), 1)


def placements(client: Cluster, count: int) -> list[dict[str, Any]]:
    """Dask's options that deal so many tasks out to the workers' threads in turn, for as long as those live."""
    addresses = [address for address, threads in sorted(client.nthreads().items()) for _ in range(threads)]
    wanted = [{"workers": [address], "allow_other_workers": True} for address in addresses] or [{}]
    return [{**wanted[number % len(wanted)], "pure": False} for number in range(count)]


def results_of(futures: Sequence[Any], stop: Callable[[], bool]) -> list[Any]:
    """Wait for tasks, or futures of a process pool. Raises `OutOfTime` as soon as `stop` says so."""
    results = []
    for future in futures:
        while not (stopping := stop()) and not future.done():
            time.sleep(_POLL_SECONDS)
        if stopping:
            for each in futures:
                each.cancel()
            raise OutOfTime
        try:
            results.append(future.result())
        except BrokenExecutor:
            raise StoppedError("a worker process was killed, perhaps for want of memory; try --workers 1") from None
    return results


class ClusterWatch:
    """A `stop` function that also gives up a cluster which has long been without workers."""

    def __init__(self, client: Cluster, stop: Callable[[], bool]) -> None:
        self._client, self._stop = client, stop
        self._asked = self._had_workers = time.monotonic()

    def __call__(self) -> bool:
        now = time.monotonic()
        if now > self._asked + _ASK_EVERY_SECONDS:
            self._asked = now
            if self._client.nthreads():
                self._had_workers = now
            elif now > self._had_workers + _NO_WORKERS_SECONDS:
                self._client.give_up("it has no workers")
        return self._stop()


class _RemoteWorker:
    """Subproblems, and their warm solvers, in a dask worker's memory. A copy sent elsewhere starts cold."""

    def __init__(self, subproblems: list[Subproblem]) -> None:
        self.subproblems, self.worker = subproblems, Worker()

    def __reduce__(self) -> tuple:
        return _RemoteWorker, (self.subproblems,)


def _solve_remotely(
    share: _RemoteWorker, wanted: np.ndarray, x: np.ndarray, prices: np.ndarray | None
) -> list[SubproblemResult]:
    return share.worker.solve(list(itertools.compress(share.subproblems, wanted)), x, Deadline(), True, prices)


class ClusterPool(WorkerPool):
    """Subproblems on the cluster, and the few mean subproblems on local threads.

    Each remote worker is the result of a task, so dask rebuilds it elsewhere if its machine is lost.
    """

    def __init__(self, problem: TwoStage, client: Cluster) -> None:
        super().__init__(problem, available_cores())
        self._client = client
        shares = self._remote_shares = self.divide(thread_count(client))
        self._placements = placements(client, len(shares))
        with warnings.catch_warnings():
            # The subproblems travel in the task graph on purpose: scattered data is lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._remote = [
                client.submit(_RemoteWorker, _Opaque(problem.subproblems[number] for number in share), **placement)
                for share, placement in zip(shares, self._placements, strict=True)
            ]

    def _solve_runs(
        self, wanted: np.ndarray, x: np.ndarray, deadline: Deadline, prices: np.ndarray | None
    ) -> list[tuple[np.ndarray, list[SubproblemResult]]]:
        if self._client.lost:
            return super()._solve_runs(wanted, x, deadline, prices)
        numbers, futures = [], []
        for share, remote, placement in zip(self._remote_shares, self._remote, self._placements, strict=True):
            if (chosen := wanted[share]).any():
                numbers.append(share[chosen])
                futures.append(self._client.submit(_solve_remotely, remote, chosen, x, prices, **placement))
        return list(
            zip(numbers, results_of(futures, ClusterWatch(self._client, lambda: not deadline.left)), strict=True)
        )

    def close(self) -> None:
        """Free the workers' memory."""
        self._remote = []
        super().close()


class _Opaque(list):
    """Keeps dask from walking through every subproblem in search of tasks, as it does with a plain list."""
