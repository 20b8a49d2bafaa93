"""When to stop: at a time limit, or on Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(Exception):
    """The time limit passed, or the user interrupted, in the middle of a step."""


class Deadline:
    """When to stop: at the time limit, or as soon as someone calls `interrupt`."""

    def __init__(self, seconds: float | None = None) -> None:
        self.started = time.monotonic()
        self.limit = math.inf if seconds is None else seconds
        self._interrupted = threading.Event()

    @property
    def interrupted(self) -> bool:
        """Whether someone has called `interrupt`."""
        return self._interrupted.is_set()

    def share(self, fraction: float) -> "Deadline":
        """A deadline after that part of the time left, which is interrupted with this one."""
        part = Deadline(self.left * fraction)
        part._interrupted = self._interrupted
        return part

    def unlimited(self, interruptible: bool = True) -> "Deadline":
        """A deadline with the same start and no limit, for a step that has to finish."""
        other = Deadline()
        other.started, other._interrupted = self.started, self._interrupted if interruptible else other._interrupted
        return other

    def at_most(self, seconds: float) -> "Deadline":
        """This deadline, or so many `seconds` from now if that is sooner."""
        other = self.unlimited()
        other.limit = min(self.limit, self.elapsed + seconds)
        return other

    def extra(self, fraction: float, least: float = 0.0, since: float = 0.0) -> "Deadline":
        """A deadline after that share of the time taken `since`, or `least` seconds; never later than this one."""
        return Deadline(min(max((self.elapsed - since) * fraction, least), self.left))

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        """Seconds to go."""
        return 0.0 if self.interrupted else max(self.limit - self.elapsed, 0.0)

    def interrupt(self) -> None:
        """Stop at the next opportunity."""
        self._interrupted.set()

    def expire(self) -> None:
        """Give up the time that is left, as too short for anything."""
        self.limit = min(self.limit, self.elapsed)

    def check(self) -> None:
        """Raise `OutOfTime` if it is time to stop."""
        if not self.left:
            raise OutOfTime


@contextmanager
def stopping_on_interrupt(deadline: Deadline) -> Iterator[None]:
    """Turn the first Ctrl-C into a request to stop with the best plan. A second one interrupts as usual."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return

    def stop(*_: object) -> None:
        deadline.interrupt()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
