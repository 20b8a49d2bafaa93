"""Co-planning of power, gas and heat: what to build, or how a given plan runs."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import linopy
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.schema import GAS_LINKS
from coplan.errors import InfeasibleError, InputError, StoppedError, warn
from coplan.model.investment import Builds
from coplan.model.network import Hook
from coplan.physics.exact import has_ac_data, operate_exactly
from coplan.solve.checkpoint import Checkpoint
from coplan.solve.cluster import connected
from coplan.solve.highs import Deadline, OutOfTime
from coplan.solve.progress import Infeasible
from coplan.studies.builds import builds_table, read_builds
from coplan.studies.diagnosis import explain_infeasibility
from coplan.studies.operation import expected
from coplan.studies.repair import correct_lines, correct_pipes
from coplan.studies.result import Result
from coplan.studies.study import Listener, Solved, Study
from coplan.studies.verification import MOST_COST_ERROR

_MOST_REPEATS = 5
_MOST_FREE_DIRECTIONS = 300
"""Gas links times snapshots, up to which coplan itself turns to a direction for each snapshot."""


def plan(
    case: Case,
    *,
    constraints: Hook | None = None,
    progress: Listener | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **settings: Any,
) -> Result:
    """Choose what to build, at the least cost in $/year.

    `settings` mirror the command line's flags: power, gas, objective, scenarios, method, gap, time_limit (s),
    seed, workers, solver, tangents, sides, directions, verify and repairs. They override the case's `[study]`.
    `constraints` is called with the `linopy.Model`, to add linear constraints of your own.
    `progress` is called from time to time with `round`, `lower_bound`, `upper_bound`, `gap` and `seconds`.
    `scheduler` is the address of a dask scheduler, or a `distributed.Client`, on which to solve snapshots.
    `checkpoint` is a file in which a decomposition keeps its progress; with `resume` it goes on from there.

    Raises `InputError`, `InfeasibleError`, or `StoppedError` if time ran out before there was any plan.
    """
    return _run(Study.prepare(case, settings, constraints, progress), None, scheduler, checkpoint, resume)


def evaluate(
    case: Case,
    builds: Any,
    *,
    constraints: Hook | None = None,
    progress: Listener | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **settings: Any,
) -> Result:
    """Operate a given plan, and return the same kind of result as `plan`, which has the same arguments.

    `builds` is a table with the columns table, name and count, the path of such a CSV, a `Result`, or
    {table: {name: count}}. A plan beyond the case's budgets is operated, with a warning.
    """
    study = Study.prepare(case, settings, constraints, progress)
    return _run(study, read_builds(case, builds), scheduler, checkpoint, resume)


def build_model(case: Case, *, constraints: Hook | None = None, **settings: Any) -> linopy.Model:
    """The model that `plan` solves, with its objective in $/year. Arguments are as for `plan`."""
    return Study.prepare(case, settings, constraints, None).network(None).model


def _dispatch(study: Study, solved: Solved) -> xr.Dataset:
    """The operation to report. An objective of investment alone leaves it arbitrary, so it is redone."""
    if study.settings.objective == "total" or not solved.operation.operating_cost_per_h.any():
        return solved.operation
    cheapest = replace(study, settings=replace(study.settings, objective="total"), listener=None, history=[])
    try:
        return cheapest.solve(solved.builds).operation
    except StoppedError:
        return solved.operation


def _run(study: Study, fixed: Builds | None, scheduler: Any, checkpoint: Any, resume: bool) -> Result:
    """Plan, or operate `fixed`; then check under exact physics, and repair what fails."""
    if resume and checkpoint is None:
        raise InputError("resume: needs a checkpoint; give the one of the earlier run (on the command line, its --out)")
    with connected(scheduler) as client, _stopping_on_interrupt(study.deadline):
        study = replace(
            study, client=client, checkpoint=checkpoint and Checkpoint(Path(checkpoint).expanduser(), resume)
        )
        study, solved = _first_plan(study, fixed)
        result = _checked(study, _result(study, solved))
        if result.exact is not None:
            result = _repair(study, fixed, result)
    if result.exact is not None and (problems := result.summary["exact"]["problems"]):
        warn("the plan fails its exact check: " + "; ".join(problems))
    return replace(result, seconds=study.deadline.elapsed)


def _first_plan(study: Study, fixed: Builds | None) -> tuple[Study, Solved]:
    with contextlib.suppress(Infeasible):
        return study, study.solve(fixed)
    if _may_free_directions(study):
        # The scenarios of a level may need gas to flow different ways.
        study = replace(study, settings=replace(study.settings, directions="snapshot"))
        with contextlib.suppress(Infeasible):
            return study, study.solve(fixed)
    raise InfeasibleError(explain_infeasibility(study, fixed))


def _may_free_directions(study: Study) -> bool:
    scenarios, case = study.scenarios.sizes["scenario"], study.case
    links = sum(len(getattr(case, table)) for table in GAS_LINKS) * (study.settings.gas == "weymouth")
    shared = study.settings.directions == "level" and scenarios > 1
    return shared and 0 < links * scenarios * len(case.levels) <= _MOST_FREE_DIRECTIONS


def _checked(study: Study, result: Result) -> Result:
    """`result` with its exact operation, or with a notice of why it has none."""
    settings, case, deadline = study.settings, study.case, study.deadline
    if not settings.verify:
        return result
    ac, notices = settings.power == "linear-ac" or has_ac_data(case), list(result.notices)
    if len(case.buses) and not ac:
        notices.append("the AC check is skipped, as the case has no reactive or voltage limits")
    if not (ac and len(case.buses)) and case.nodes.empty:
        return replace(result, notices=tuple(notices))
    if study.hook is not None:
        notices.append("the exact check does not apply your own constraints")
    arguments = result.planned_case, study.scenarios, result.operation, ac, study.request().workers
    try:
        exact = operate_exactly(*arguments, lambda: deadline.interrupted, study.client)
    except OutOfTime:
        return replace(result, notices=(*notices, "the exact check is skipped, as the run was interrupted"))
    return replace(result, exact=exact, notices=tuple(notices))


def _repair(study: Study, fixed: Builds | None, first: Result) -> Result:
    """Tighten the model and plan again until a plan passes. Returns the cheapest under exact physics."""
    settings, case, results = study.settings, study.case, [first]
    # A planner who asks for a coarser model gets that model's optimum.
    if (len(case.buses) and settings.power != "linear-ac") or (len(case.nodes) and settings.gas != "weymouth"):
        return first
    ending: list[str] = []
    previous_error = math.inf
    while not (verdict := results[-1].summary["exact"])["passed"] and len(results) <= settings.repairs:
        last, repeats = results[-1], sum(result.builds.equals(results[-1].builds) for result in results) - 1
        error = verdict["cost_error"] or 0.0
        closing_in = abs(error) > MOST_COST_ERROR and (repeats < 2 or abs(error) < 0.7 * abs(previous_error))
        if repeats >= _MOST_REPEATS or (repeats and verdict["serves_required_load"] and not closing_in):
            break  # The plan is settled, and so is what it really costs.
        previous_error = error
        assert last.exact is not None
        finer = replace(study.settings, sides=min(2 * settings.sides, 256))
        if error > MOST_COST_ERROR and _may_free_directions(study):
            finer = replace(finer, directions="snapshot")
        planned = last.planned_case
        corrections = correct_lines(study.corrections, planned, last.operation, last.exact, finer.sides)
        corrections = correct_pipes(corrections, planned, last.operation, allow_breaks=repeats > 0)
        if error < -MOST_COST_ERROR:
            corrections = replace(corrections, cost_tangents=min(3 * corrections.cost_tangents, 27))
        tighter = replace(study, settings=finer, corrections=corrections, history=[])
        try:
            study.deadline.check()
            again = _checked(tighter, _result(tighter, tighter.solve(fixed), len(results)))
        except Infeasible:
            if (
                not any(result.summary["exact"]["serves_required_load"] for result in results)
                and corrections.lines is None
            ):
                # The pipes' corrections only ever cut off what exact physics forbids.
                raise InfeasibleError(explain_infeasibility(tighter, fixed)) from None
            ending.append("the repair ended because its tightened model has no plan; add candidates")
            break
        except (StoppedError, OutOfTime):
            ending.append("the repair ran out of time")
            break
        if again.exact is None:
            break
        study = tighter
        results.append(again)
    return _cheapest(study, results, ending)


def _cheapest(study: Study, results: list[Result], notices: list[str]) -> Result:
    """The plan that costs least under exact physics, as the latest model sees it."""

    def rank(result: Result) -> tuple[float, float, float]:
        verdict = result.summary["exact"]
        unserved = sum(value for name, value in verdict["indices"].items() if name.startswith("unserved"))
        cost = math.inf if verdict["total_cost"] is None else verdict["total_cost"]
        return -verdict["solved"], 0.0 if verdict["serves_required_load"] else 1.0 + unserved, cost

    best, last = min(reversed(results), key=rank), results[-1]
    if best.builds.equals(last.builds) and rank(last)[:2] <= rank(best)[:2]:
        best = last
    elif best is not last:
        with contextlib.suppress(Infeasible, StoppedError):
            quiet = replace(study, listener=None, history=[])
            seen = _result(quiet, quiet.solve(read_builds(study.case.replace(budgets=None), best.builds)), last.repairs)
            bound = min(last.lower_bound, seen.total_cost)
            best = replace(
                seen,
                exact=best.exact,
                notices=best.notices,
                status=last.status,
                lower_bound=bound,
                history=last.history,
            )
        notices = [*notices, "an earlier round's plan is returned, as it costs less under exact physics"]
    return replace(best, notices=(*best.notices, *notices))


def _result(study: Study, solved: Solved, repairs: int = 0) -> Result:
    builds = builds_table(study.case, solved.builds)
    running = expected(solved.operation, "operating_cost_per_h") if study.settings.objective == "total" else 0.0
    costs = pd.Series(
        {
            "investment_cost": float(builds.annual_cost.sum()),
            "operating_cost": running,
            "lost_load_cost": expected(solved.operation, "lost_load_cost_per_h"),
        }
    )
    history = pd.DataFrame(map(asdict, study.history), columns=["round", "lower_bound", "upper_bound", "seconds"])
    return Result(
        case=study.case,
        settings={**asdict(study.settings), "method": solved.solution.method, "constraints": study.hook is not None},
        status=solved.solution.status,
        builds=builds,
        costs=costs,
        lower_bound=min(solved.solution.lower_bound, costs.sum()),
        seconds=study.deadline.elapsed,
        operation=_dispatch(study, solved),
        repairs=repairs,
        scenarios=study.scenarios,
        history=history,
    )


@contextmanager
def _stopping_on_interrupt(deadline: Deadline) -> Iterator[None]:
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
