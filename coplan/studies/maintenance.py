"""Maintenance scheduled together with line switching, after Behnia and Akhbari (2018)."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from coplan.case.case import Case
from coplan.case.derived import quietly
from coplan.case.features import OF_THE_PLAN, OPERATED_BY_LEVEL, refuse_features
from coplan.case.keywords import MaintainSettings
from coplan.case.schema import ASSETS
from coplan.case.settings import MAINTAIN, PLAIN, split_settings
from coplan.case.words import counted
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, InputError, warn
from coplan.planning.cost_reduction import with_cost_reduction
from coplan.planning.derive import warn_of_overrides
from coplan.planning.exact_check import with_exact_check
from coplan.planning.fictitious_losses import fictitious_loss_notices, fictitious_losses, solve_with_one_way_flows
from coplan.planning.loop import finished
from coplan.planning.progress import Listener
from coplan.planning.repair import repair
from coplan.planning.study import Study, require_case
from coplan.planning.to_result import result_of
from coplan.result import Result
from coplan.results.builds import builds_table, read_builds
from coplan.solve.request import Infeasible
from coplan.studies.maintenance_calendar import explain_no_schedule, schedule_table


def maintain(
    case: Case, builds: Any = None, *, progress: Listener | None = None, **settings: Unpack[MaintainSettings]
) -> Result:
    """Choose when each task of the `maintenance` table starts, and which switchable lines are open in each level.

    The levels in order are the calendar, and costs are in $ over it. `builds`, as for `evaluate`, are in service
    throughout, at no cost. `settings` are method (joint or alternate), switching, max_open, reserve_margin, max_tasks,
    power, gas, scenarios, gap, time_limit (s), seed, workers, tangents, sides, directions, verify and repairs.

    The result has `schedule` and `switches`; its summary has `cost_without_switching` and `maintenance_cost`.
    """
    require_case(case)
    switching = case.study.get("switching") if settings.get("switching") is None else settings["switching"]
    options, shared = split_settings({**settings, "switching": switching}, MAINTAIN)
    if case.maintenance.empty:
        raise InputError("maintain: the case has no maintenance table; add one, or use evaluate with switching")
    if len(case.years):
        raise InputError("maintain: schedules one calendar; take out the years table, or give result.case_in(year)")
    refuse_features(case, "maintain", allowed=(*OPERATED_BY_LEVEL, *OF_THE_PLAN))
    if len(case.contingencies):
        warn("maintain schedules the intact network; the contingencies are left out")
    limits = {name: options[name] for name in ("reserve_margin", "max_tasks") if options[name] is not None}
    case = quietly(case, scheduling=limits)
    plain = {**PLAIN, "solver": "highs", "method": "auto"}
    warn_of_overrides("maintain", case, plain)
    if switching and not case.lines.switchable.any():
        warn("setting switching: has no effect, as no line is switchable; set that column to 1 for some")
    switching = options["switching"] and bool(case.lines.switchable.any())
    prepared = Study.prepare(case, {**shared, **plain, "switching": switching}, None, progress)
    fixed = read_builds(case, {} if builds is None else builds)
    _check_units(case, fixed)
    with prepared.running(None) as study:
        study = replace(with_cost_reduction(study), case=_without_investment(case), maintained=True)
        study = replace(study, settings=replace(study.settings, method=options["method"]))

        def scheduled(study: Study, _: Builds | None) -> tuple[Study, Result]:
            solved = solve_with_one_way_flows(replace(study, warm_start={}), fixed)
            result = result_of(replace(solved, notices=fictitious_loss_notices(fictitious_losses(solved.operation))))
            schedule = schedule_table(case, result.operation)
            figures = {
                "cost_without_switching": solved.solution.unswitched_cost,
                "maintenance_cost": float(schedule.cost.sum()),
            }
            return solved.study, replace(
                result,
                study="maintain",
                case=case,
                builds=builds_table(case, fixed),
                settings={**result.settings, "method": options["method"]},
                tables={**result.tables, "schedule": schedule},
                figures=figures,
            )

        try:
            study, result = scheduled(study, fixed)
        except Infeasible:
            raise InfeasibleError(explain_no_schedule(study, fixed)) from None
        if (result := with_exact_check(study, result)).exact is not None:
            result = repair(study, fixed, result, scheduled)[1]
    return finished(study, result)


def _without_investment(case: Case) -> Case:
    """The case with its candidates free: what they cost in a year is no cost of the calendar."""
    tables = {table: getattr(case, table).assign(annual_cost=0.0, capital_cost=np.nan) for table in ASSETS}
    return quietly(case, **tables)


def _check_units(case: Case, builds: Builds) -> None:
    problems = []
    for row, (name, task) in enumerate(case.maintenance.iterrows(), start=1):
        there = getattr(case, task["table"]).existing[task.asset] + builds[task["table"]].loc[task.asset].item()
        if task.units > there:
            problems.append(
                f"maintenance, row {row}, column units: task {name!r} takes out {task.units} of "
                f"{counted(there, 'unit')}; lower it, or build them"
            )
    if problems:
        raise InputError(problems)
