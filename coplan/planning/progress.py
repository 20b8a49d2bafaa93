"""One account of a run's progress, through all its searches, outage rounds, checks and repairs."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from coplan.errors import InputError
from coplan.results.text import money
from coplan.solve.deadline import Deadline
from coplan.solve.request import FrontProgress, Progress

Listener = Callable[[Any], object] | bool
"""A function that is told of the progress, or True to print it."""


def print_progress(progress: Progress | FrontProgress) -> None:
    """Write one line to the standard error."""
    if isinstance(progress, FrontProgress):
        line = (
            f"round {progress.round:>3}  plans {progress.plans:>6} front {progress.front:>4}  {progress.seconds:.0f} s"
        )
    else:
        gap = f"{progress.gap:.3%}" if math.isfinite(progress.gap) else "none"
        line = (
            f"{progress.stage:<9} round {progress.round:>4}  lower bound {money(progress.lower_bound):>14}  "
            f"best plan {money(progress.upper_bound):>14}  gap {gap:>8}  {progress.seconds:6.1f} s  {progress.detail}"
        )
    print(line.rstrip(), file=sys.stderr, flush=True)


class Display:
    """The listener of one call. Where that makes several runs, as `sweep` does, its clock and its rounds go on."""

    def __init__(self, listener: Listener | None) -> None:
        if not (listener is None or isinstance(listener, bool) or callable(listener)):
            raise InputError("progress: expected True, or a function that takes the progress")
        self._listener = print_progress if listener is True else listener or None
        self._started, self._earlier_rounds, self._round, self._task = time.monotonic(), 0, 0, ""

    @classmethod
    def of(cls, listener: Any) -> "Display":
        """`listener` itself, if it is one already."""
        return listener if isinstance(listener, cls) else cls(listener)

    def begin(self, task: str) -> None:
        """Name the run that comes next."""
        self._earlier_rounds, self._task = self._round, task

    def __call__(self, progress: Progress | FrontProgress) -> None:
        """Pass on a run's progress."""
        if self._task and isinstance(progress, Progress):
            self._round = max(self._round, self._earlier_rounds + progress.round)
            detail = "; ".join(filter(None, [self._task, progress.detail]))
            progress = replace(progress, round=self._round, seconds=time.monotonic() - self._started, detail=detail)
        if self._listener is not None:
            self._listener(progress)


class Tracker:
    """The history of one run. Its bounds are those of the answer that the run would give if it were stopped."""

    def __init__(self, display: Display | None = None) -> None:
        self.display = display or Display(None)
        self._history: list[Progress | FrontProgress] = []
        self._last = Progress(0, -math.inf, math.inf, 0.0)
        self._earlier_rounds, self._round_of_search = 0, 0
        self._stages: list[tuple[str, str]] = []
        """The stages that have begun and not ended, each with its detail."""
        self._holds = 0
        self._incumbent_cost: float | None = None

    def report(self, progress: Progress | FrontProgress) -> None:
        """Record where a search stands."""
        if isinstance(progress, FrontProgress):
            self._history.append(progress)
            return self.display(progress)
        if progress.round < self._round_of_search:
            self._earlier_rounds = self._last.round
        self._round_of_search, note = progress.round, ""
        if self._incumbent_cost is not None:
            if progress.upper_bound < self._incumbent_cost * (1 - math.copysign(1e-9, self._incumbent_cost)):
                note = f"a plan of {money(progress.upper_bound)} is still to be screened"
            progress = replace(
                progress, lower_bound=min(progress.lower_bound, self._incumbent_cost), upper_bound=self._incumbent_cost
            )
        if self._holds:
            note = f"its own gap is {progress.gap:.2%}" if math.isfinite(progress.gap) else ""
            progress = replace(self._last, seconds=progress.seconds)
        elif math.isfinite(self._last.upper_bound) and not math.isfinite(progress.upper_bound):
            # As when losses are tied to flows, or a stand-in limit is widened.
            progress, note = replace(self._last, seconds=progress.seconds), "solving a corrected model"
        self._record(replace(progress, round=self._earlier_rounds + self._round_of_search), note)

    def _record(self, progress: Progress, note: str = "", stage: str = "search") -> None:
        details = [*(detail for _, detail in self._stages), note]
        stage = self._stages[0][0] if self._stages else stage
        self._last = replace(progress, stage=stage, detail=", ".join(filter(None, details)))
        self._history.append(self._last)
        self.display(self._last)

    def say(self, deadline: Deadline, note: str = "") -> None:
        """Tell what is being done now. Before the first bound, there is nothing to add it to."""
        if self._history and isinstance(self._history[-1], Progress):
            self._earlier_rounds, self._round_of_search = self._last.round, 0
            self._record(replace(self._last, seconds=deadline.elapsed), note)

    def announce(self, name: str, deadline: Deadline, detail: str) -> None:
        """A stage that has nothing more to report."""
        with self.stage(name, deadline, detail):
            pass

    def settle(self, deadline: Deadline, lower: float, upper: float) -> None:
        """Take the bounds of the answer as it now stands."""
        if not self._holds and (lower, upper) != (self._last.lower_bound, self._last.upper_bound):
            settled = replace(self._last, lower_bound=lower, upper_bound=upper, seconds=deadline.elapsed)
            self._record(settled, stage=self._last.stage)

    def finish(self, deadline: Deadline, lower: float, upper: float) -> None:
        """End with the bounds of the result."""
        self._record(replace(self._last, lower_bound=lower, upper_bound=upper, seconds=deadline.elapsed), stage="done")

    @contextmanager
    def stage(self, name: str, deadline: Deadline, detail: str = "", *, holds: bool = False) -> Iterator[None]:
        """A part of the run. If it `holds` the bounds, its searches are of other models, and show as a detail."""
        self._stages.append((name, detail or name * bool(self._stages)))
        self._holds += holds
        try:
            self.say(deadline)
            yield
        finally:
            self._stages.pop()
            self._holds -= holds

    @contextmanager
    def incumbent(self, cost: float) -> Iterator[None]:
        """While a search's plans have yet to be screened, the incumbent is the secure one of this `cost`."""
        before, self._incumbent_cost = self._incumbent_cost, cost
        try:
            yield
        finally:
            self._incumbent_cost = before

    def table(self) -> pd.DataFrame:
        """The history."""
        columns = [name for name in asdict(self._history[0] if self._history else self._last) if name != "detail"]
        return pd.DataFrame(map(asdict, self._history), columns=columns)
