"""Operate snapshots on a dask.distributed cluster."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from coplan.errors import InputError, StoppedError
from coplan.solve.blocks import Block, TwoStage
from coplan.solve.fleet import Fleet, Lane, available_cores
from coplan.solve.highs import Deadline, OutOfTime
from coplan.solve.operator import Outcome

_CONNECT_SECONDS = 10
_NO_WORKERS_SECONDS = 120
_POLL_SECONDS = 0.01


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for `scheduler`: None, an address, or a `Client`, which is left open."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('scheduler: needs dask; install it with pip install ".[dask]" in a clone of coplan') from None
    with contextlib.ExitStack() as stack:
        try:
            client = scheduler
            if not isinstance(scheduler, Client):
                client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"scheduler: no workers could be reached at {scheduler} ({error}); start `dask scheduler`, and "
                "`dask worker ADDRESS` where coplan is installed"
            ) from None
        yield client


def thread_count(client: Any) -> int:
    """How many tasks the cluster can run at once."""
    return max(sum(client.nthreads().values()), 1)


def results_of(futures: Sequence[Any], stop: Callable[[], bool]) -> list[Any]:
    """Wait for futures, of dask or of a process pool. Raises `OutOfTime` as soon as `stop` says so."""
    while not all(future.done() for future in futures):
        if stop():
            for future in futures:
                future.cancel()
            raise OutOfTime
        time.sleep(_POLL_SECONDS)
    return [future.result() for future in futures]


class Watch:
    """Says to stop at the deadline, or once the cluster has long been without workers."""

    def __init__(self, client: Any, stop: Callable[[], bool]) -> None:
        self._client, self._stop = client, stop
        self._asked = self._staffed = time.monotonic()

    def __call__(self) -> bool:
        now = time.monotonic()
        if now > self._asked + 5:
            self._asked = now
            if self._client.status == "running" and self._client.nthreads():
                self._staffed = now
            elif now > self._staffed + _NO_WORKERS_SECONDS:
                raise StoppedError("the cluster has lost all its workers; start some, and go on with --resume")
        return self._stop()


class _Share:
    """Blocks, and their warm solvers, in a worker's memory. A copy sent to another worker starts cold."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.lane = blocks, Lane()

    def __reduce__(self) -> tuple:
        return _Share, (self.blocks,)


def _operate(share: _Share, x: np.ndarray) -> list[Outcome]:
    return share.lane.operate(share.blocks, x, Deadline(), keep=True)


class ClusterFleet(Fleet):
    """Snapshots on the cluster; the few group means on local threads.

    Each share is a task's result, so dask rebuilds it elsewhere if its worker is lost.
    """

    def __init__(self, problem: TwoStage, client: Any) -> None:
        super().__init__(problem, available_cores())
        self._client = client
        addresses = [address for address, threads in sorted(client.nthreads().items()) for _ in range(threads)]
        shares = self.divide(len(addresses))
        self._homes = [
            {"workers": [addresses[number % len(addresses)]], "allow_other_workers": True, "pure": False}
            for number in range(len(shares))
        ]
        with warnings.catch_warnings():
            # The blocks travel in the task graph on purpose: scattered data is lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._remote = [
                client.submit(_Share, _Opaque(problem.blocks[number] for number in share), **home)
                for share, home in zip(shares, self._homes, strict=True)
            ]

    def operate_all(self, x: np.ndarray, deadline: Deadline) -> list[Outcome]:
        """The outcome of every snapshot, with its values and duals."""
        futures = [
            self._client.submit(_operate, share, x, **home)
            for share, home in zip(self._remote, self._homes, strict=True)
        ]
        return self._in_order(results_of(futures, Watch(self._client, lambda: not deadline.left)))

    def close(self) -> None:
        """Free the workers' memory."""
        self._remote = []
        super().close()


class _Opaque(list):
    """Keeps dask from walking through every block in search of tasks, as it does with a plain list."""
