"""Lagrangian decomposition of a maintenance schedule with line switching.

Linking binaries (the links, not DC lines) say which tasks are under way in each level. Given its links, each level
is a MILP of its own, with its switches (`subproblem.py`). Its exact cost gives an upper bound, and its Lagrangian cuts
a lower one (`master.py`). `alternate` is the heuristic of Behnia and Akhbari (2018), which proves no gap.
See Zou, Ahmed and Sun, Mathematical Programming 175 (2019), for Lagrangian cuts.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from coplan.solve.benders.state import Incumbent
from coplan.solve.deadline import OutOfTime
from coplan.solve.lagrangian.master import Schedule, ScheduleColumns, ScheduleProblem
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.request import ROUNDING, Infeasible, Progress, Request, relative_gap
from coplan.solve.twostage.split import TwoStage

_SETTLED = 1e-5
"""The relative change of cost at which alternating ends."""


def solve_schedule(
    problem: TwoStage, roles: ScheduleColumns, pool: WorkerPool, request: Request
) -> tuple[Incumbent | None, float, float | None]:
    """The best solution, if time allowed one; a lower bound; and the optimum with every switch closed, if proved."""
    search = _Search(partial(ScheduleProblem, problem, roles, pool), request, roles.switches)
    with contextlib.suppress(OutOfTime):
        search.run(request.method)
    if search.best is None or search.whole is None:
        return None, search.lower, None
    return search.whole.incumbent(search.best.x), search.lower, search.unswitched


class _Search:
    """Both methods. Whenever it stops, `best` is the best schedule so far and `lower` a bound on any."""

    def __init__(self, make: Callable[..., ScheduleProblem], request: Request, switches: np.ndarray) -> None:
        self._make, self._request, self._switches = make, request, switches
        self.best: Schedule | None = None
        self.whole: ScheduleProblem | None = None
        self.lower = -np.inf
        self.unswitched: float | None = None

    def _offer(self, found: Schedule | None) -> None:
        if found is not None and found.cost < (self.best.cost if self.best else np.inf):
            self.best = found

    def _with_switches(self, x: np.ndarray) -> ScheduleProblem:
        """The problem with its switches as in `x`. It gets a third of the time that is left."""
        deadline = self._request.deadline.share(1 / 3)
        return self._make(replace(self._request, report=lambda _: None, deadline=deadline), x)

    def run(self, method: str) -> None:
        self.whole = self._make(self._request)
        self.lower = self.whole.floor
        if self._switches.any():
            with contextlib.suppress(Infeasible, OutOfTime):
                self._offer(closed := self._with_switches(self._switches * 0.0).solve())
                if closed and relative_gap(closed.lower, closed.cost) <= self._request.gap + 100 * ROUNDING:
                    self.unswitched = closed.cost
        # With no schedule for closed switches, alternating has nowhere to start.
        if method == "alternate" and self.best is not None:
            self._alternate(self.whole, self.best)
        elif found := self.whole.solve(self.best.x if self.best else None):
            self._offer(found)
            self.lower, self.unswitched = found.lower, self.unswitched if self._switches.any() else found.cost

    def _alternate(self, switching: ScheduleProblem, best: Schedule) -> None:
        """Switch with the schedule fixed, then schedule with the switches fixed, until the cost settles."""
        for rounds in itertools.count(1):
            before = best.cost
            switched = switching.operate(best.x)
            self._offer(switched)
            self._offer(self._with_switches(switching.incumbent(switched.x).x).solve(switched.x))
            best = self.best or best
            self._request.report(Progress(rounds, self.lower, best.cost, self._request.deadline.elapsed))
            if before - best.cost <= _SETTLED * abs(before):
                return
