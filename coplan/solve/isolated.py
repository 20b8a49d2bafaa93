"""Call a function in a process of its own, so that it runs beside other threads and can be stopped at any time."""

import multiprocessing
import queue
import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, wait
from typing import Any, TypeVar

from coplan.errors import StoppedError
from coplan.solve.deadline import Deadline, OutOfTime

_Result = TypeVar("_Result")
_POLL_SECONDS, _IDLE_SECONDS = 0.1, 30
_idle: queue.LifoQueue = queue.LifoQueue()
"""Executors of one process each, so that one can be killed without the others."""
_is_isolated = False


def run_isolated(deadline: Deadline | None, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """The function's value. Raises `OutOfTime`, or `StoppedError` if its process is killed."""
    if not _may_start_processes():
        return function(*arguments)
    executor = _executor()
    try:
        future = executor.submit(function, *arguments)
        while not wait([future], _POLL_SECONDS).done:
            if deadline is not None and not deadline.left:
                raise OutOfTime
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    if isinstance(future.exception(), BrokenExecutor):
        raise StoppedError("a solver process was killed, perhaps for want of memory; try --method decompose")
    _idle.put(executor)
    return future.result()


def _may_start_processes() -> bool:
    """A dask worker may not, and a call that is isolated already need not."""
    return not (multiprocessing.current_process().daemon or _is_isolated)


def _start_isolated() -> None:
    global _is_isolated
    _is_isolated = True
    # Ctrl-C is for the calling process to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _executor() -> Any:
    from joblib.externals import loky  # slow to import

    try:
        return _idle.get_nowait()
    except queue.Empty:
        return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_start_isolated)
