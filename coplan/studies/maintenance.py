"""Maintenance scheduled together with line switching, after Behnia and Akhbari (2018)."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coplan.case.case import Case
from coplan.case.derived import quietly
from coplan.case.schema import ASSETS
from coplan.case.settings import MAINTAIN, PLAIN, own_settings
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, InputError, warn
from coplan.model.network import Network
from coplan.solve.blocks import columns_of, snapshot_of_columns, split
from coplan.solve.driver import assemble, finish, stopped
from coplan.solve.fleet import Fleet
from coplan.solve.highs import OutOfTime
from coplan.solve.linked import Linked, Roles, Scheduled
from coplan.solve.matrix import read_model
from coplan.solve.progress import ROUNDING, Infeasible, Progress, Request, relative_gap
from coplan.studies.builds import builds_table, read_builds
from coplan.studies.calendar import explain_no_schedule, schedule_table
from coplan.studies.costly import with_costly_scenarios
from coplan.studies.derive import warn_of_overrides
from coplan.studies.losses import inventing, invention_notices, with_one_way_flows
from coplan.studies.operation import read_operation
from coplan.studies.outcome import result_of
from coplan.studies.result import Result
from coplan.studies.study import Listener, Solved, Study, require_case
from coplan.studies.verified import checked

_SETTLED = 1e-5
"""The relative change of cost at which alternating ends."""


def maintain(case: Case, builds: Any = None, *, progress: Listener | None = None, **settings: Any) -> Result:
    """Choose when each task of the `maintenance` table starts, and which switchable lines are open in each level.

    The levels in order are the calendar, and costs are in $ over it. `builds`, as for `evaluate`, are in service
    throughout, at no cost. `settings` are method (joint or alternate), switching, max_open, reserve_margin, max_tasks,
    power, gas, scenarios, gap, time_limit (s), seed, workers, tangents, sides, directions and verify.

    The result has `schedule` and `switches`; its summary has `cost_without_switching` and `maintenance_cost`.
    """
    require_case(case)
    switching = case.study.get("switching") if settings.get("switching") is None else settings["switching"]
    own, settings = own_settings({**settings, "switching": switching}, MAINTAIN)
    if case.maintenance.empty:
        raise InputError("maintain: the case has no maintenance table; add one, or use evaluate with switching")
    if len(case.years):
        raise InputError("maintain: schedules one calendar; take out the years table, or give result.case_in(year)")
    if len(case.contingencies):
        warn("maintain schedules the intact network; the contingencies are left out")
    limits = {name: own[name] for name in ("reserve_margin", "max_tasks") if own[name] is not None}
    case = quietly(case, scheduling=limits)
    plain = {**PLAIN, "solver": "highs", "method": "auto"}
    warn_of_overrides("maintain", case, {**plain, "repairs": 0})
    if switching and not case.lines.switchable.any():
        warn("setting switching: has no effect, as no line is switchable; set that column to 1 for some")
    switching = own["switching"] and bool(case.lines.switchable.any())
    prepared = Study.prepare(case, {**settings, **plain, "switching": switching}, None, progress)
    fixed = read_builds(case, {} if builds is None else builds)
    _check_units(case, fixed)
    with prepared.running(None) as study:
        study = replace(with_costly_scenarios(study), case=_without_investment(case), maintained=True)
        try:
            solved, unswitched = _solve(study, fixed, study.network(fixed), own["method"])
            while tied := with_one_way_flows(study, solved.operation):
                study = tied
                solved, unswitched = _solve(study, fixed, study.network(fixed), own["method"])
        except Infeasible:
            raise InfeasibleError(explain_no_schedule(study, fixed)) from None
        result = result_of(replace(solved, notices=invention_notices(inventing(solved.operation))))
        schedule = schedule_table(case, result.operation)
        result = replace(
            result,
            study="maintain",
            case=case,
            builds=builds_table(case, fixed),
            status="heuristic" if own["method"] == "alternate" and study.deadline.left else result.status,
            settings={**result.settings, "method": own["method"]},
            tables={**result.tables, "schedule": schedule},
            figures={"cost_without_switching": unswitched, "maintenance_cost": float(schedule.cost.sum())},
        )
        result = checked(study, result)
    return replace(result, seconds=study.deadline.elapsed)


def _without_investment(case: Case) -> Case:
    """The case with its candidates free: what they cost in a year is no cost of the calendar."""
    tables = {table: getattr(case, table).assign(annual_cost=0.0, capital_cost=np.nan) for table in ASSETS}
    return quietly(case, **tables)


def _check_units(case: Case, builds: Builds) -> None:
    problems = []
    for row, (name, task) in enumerate(case.maintenance.iterrows(), start=1):
        there = getattr(case, task["table"]).existing[task.asset] + int(builds[task["table"]].loc[task.asset])
        if task.units > there:
            problems.append(
                f"maintenance, row {row}, column units: task {name!r} takes out {task.units} of {there} unit(s); "
                "lower it, or build them"
            )
    if problems:
        raise InputError(problems)


def _solve(study: Study, builds: Builds, network: Network, method: str) -> tuple[Solved, float | None]:
    """The schedule, and the cost of the best one with every switch closed."""
    model, request = network.model, study.request()
    matrix, labels = read_model(model)
    problem = split(matrix, snapshot_of_columns(model, labels, matrix, network.hours), network.hours)
    roles = Roles(*(columns_of(model, labels, [name], problem) for name in ("task_start", "task_active", "line_open")))
    with contextlib.closing(Fleet(problem, request.workers)) as fleet:
        search = _Search(partial(Linked, problem, roles, fleet), request, roles.switches)
        with contextlib.suppress(OutOfTime):
            search.run(method)
        if search.best is None or search.linked is None:
            raise stopped(request)
        best = search.linked.incumbent(search.best.x)
    values, duals = assemble(matrix, problem, best.x, best.outcomes)
    # Alternating promises no gap.
    promised = replace(request, gap=np.inf) if method == "alternate" and request.deadline.left else request
    solution = finish(matrix, labels, promised, "decompose", values, duals, search.lower)
    return Solved(study, builds, read_operation(network, solution), solution), search.unswitched


class _Search:
    """Both methods. Whenever it stops, `best` is the best schedule so far and `lower` a bound on any."""

    def __init__(self, make: Callable[..., Linked], request: Request, switches: np.ndarray) -> None:
        self._make, self._request, self._switches = make, request, switches
        self.best: Scheduled | None = None
        self.linked: Linked | None = None
        self.lower = -np.inf
        self.unswitched: float | None = None

    def _offer(self, found: Scheduled | None) -> None:
        if found is not None and found.cost < (self.best.cost if self.best else np.inf):
            self.best = found

    def _held(self, x: np.ndarray) -> Linked:
        """The problem with its switches as in `x`. It leaves most of the time to the search that it serves."""
        deadline = self._request.deadline.share(1 / 3)
        return self._make(replace(self._request, report=lambda _: None, deadline=deadline), x)

    def run(self, method: str) -> None:
        self.linked = self._make(self._request)
        self.lower = self.linked.floor
        if self._switches.any():
            with contextlib.suppress(Infeasible, OutOfTime):
                self._offer(closed := self._held(self._switches * 0.0).solve())
                if closed and relative_gap(closed.lower, closed.cost) <= self._request.gap + 100 * ROUNDING:
                    self.unswitched = closed.cost
        # With no schedule for closed switches, alternating has nowhere to start.
        if method == "alternate" and self.best is not None:
            self._alternate(self.linked, self.best)
        elif found := self.linked.solve(self.best.x if self.best else None):
            self._offer(found)
            self.lower, self.unswitched = found.lower, self.unswitched if self._switches.any() else found.cost

    def _alternate(self, switching: Linked, best: Scheduled) -> None:
        """Switch with the schedule fixed, then schedule with the switches fixed, until the cost settles."""
        for rounds in itertools.count(1):
            before = best.cost
            switched = switching.operate(best.x)
            self._offer(switched)
            self._offer(self._held(switching.incumbent(switched.x).x).solve(switched.x))
            best = self.best or best
            self._request.report(Progress(rounds, self.lower, best.cost, self._request.deadline.elapsed))
            if before - best.cost <= _SETTLED * abs(before):
                return
