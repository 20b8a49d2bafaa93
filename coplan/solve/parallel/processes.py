"""Map one pure function over many batches, on processes that keep the function and its caches."""

import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np
from joblib.externals import loky

from coplan.errors import warn
from coplan.solve.parallel.cluster import Cluster, ClusterWatch, results_of, thread_count

_SERIAL_SECONDS = 4.0
"""Starting a process takes about this long, so shorter searches never start one."""
_function: Callable[[Any], Any]


def _install(function: Callable[[Any], Any]) -> None:
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _apply(items: Sequence[Any], function: Callable[[Any], Any] | None = None) -> list[Any]:
    return list(map(function or _function, items))


class Pool:
    """This process and `workers` - 1 others, or a dask `client`. Results do not depend on which."""

    def __init__(self, function: Callable[[Any], Any], workers: int, client: Cluster | None = None) -> None:
        self._function, self._workers, self._client = function, workers, client
        self._processes: Any = None
        self._spent = 0.0
        self._remote = client and client.submit(list, [_Wrapped(function)], pure=False)

    def map(self, items: Sequence[Any]) -> list[Any]:
        """The function's value for each item."""
        if self._client is not None and not self._client.lost:
            parts = _divide(items, thread_count(self._client))
            futures = [self._client.submit(_apply_wrapped, part, self._remote, pure=False) for part in parts]
            return [value for part in results_of(futures, ClusterWatch(self._client, bool)) for value in part]
        started, shared = time.monotonic(), self._workers > 1 and self._spent > _SERIAL_SECONDS
        if shared and self._processes is None:
            self._processes = loky.ProcessPoolExecutor(
                self._workers - 1, initializer=_install, initargs=(self._function,)
            )
        first, *rest = _divide(items, self._workers if shared else 1)
        try:
            futures = [self._processes.submit(_apply, part) for part in rest]
            values = _apply(first, self._function) + [value for future in futures for value in future.result()]
        except BrokenExecutor:
            warn("a worker process was killed, perhaps for want of memory; the run goes on in one process")
            self._workers, values = 1, _apply(items, self._function)
        self._spent += time.monotonic() - started
        return values

    def close(self) -> None:
        """End the processes."""
        if self._processes is not None:
            self._processes.shutdown(kill_workers=True)


class _Wrapped:
    """Keeps dask from taking a callable for a task."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function


def _apply_wrapped(items: Sequence[Any], wrapped: list[_Wrapped]) -> list[Any]:
    return _apply(items, wrapped[0].function)


def _divide(items: Sequence[Any], parts: int) -> list[list[Any]]:
    return [
        [items[number] for number in part] for part in np.array_split(range(len(items)), max(min(parts, len(items)), 1))
    ]
