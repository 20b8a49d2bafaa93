"""Co-planning of power, gas and heat: what to build, or how a given plan runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import linopy
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.errors import InfeasibleError, StoppedError
from coplan.model.investment import Builds
from coplan.model.network import Hook
from coplan.solve.highs import Deadline
from coplan.solve.progress import Infeasible
from coplan.studies.builds import builds_table, read_builds
from coplan.studies.diagnosis import explain_infeasibility
from coplan.studies.operation import expected
from coplan.studies.result import Result
from coplan.studies.study import Listener, Solved, Study


def plan(case: Case, *, constraints: Hook | None = None, progress: Listener | None = None, **settings: Any) -> Result:
    """Choose what to build, at the least cost in $/year.

    `settings` mirror the command line's flags: power, gas, objective, scenarios, method, gap, time_limit (s),
    seed, workers, solver, tangents and sides. They override the case's `[study]`.
    `constraints` is called with the `linopy.Model`, to add linear constraints of your own.
    `progress` is called from time to time with `round`, `lower_bound`, `upper_bound`, `gap` and `seconds`.

    Raises `InputError`, `InfeasibleError`, or `StoppedError` if time ran out before there was any plan.
    """
    return _run(Study.prepare(case, settings, constraints, progress), None)


def evaluate(
    case: Case,
    builds: Any,
    *,
    constraints: Hook | None = None,
    progress: Listener | None = None,
    **settings: Any,
) -> Result:
    """Operate a given plan, and return the same kind of result as `plan`, which has the same arguments.

    `builds` is a table with the columns table, name and count, the path of such a CSV, a `Result`, or
    {table: {name: count}}. A plan beyond the case's budgets is operated, with a warning.
    """
    study = Study.prepare(case, settings, constraints, progress)
    return _run(study, read_builds(case, builds))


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


def _run(study: Study, fixed: Builds | None) -> Result:
    """Plan, or operate `fixed`."""
    with _stopping_on_interrupt(study.deadline):
        try:
            solved = study.solve(fixed)
        except Infeasible:
            raise InfeasibleError(explain_infeasibility(study, fixed)) from None
        return _result(study, solved, _dispatch(study, solved))


def _result(study: Study, solved: Solved, operation: xr.Dataset) -> Result:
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
        settings={**asdict(study.settings), "method": solved.solution.method},
        status=solved.solution.status,
        builds=builds,
        costs=costs,
        lower_bound=min(solved.solution.lower_bound, costs.sum()),
        seconds=study.deadline.elapsed,
        operation=operation,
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
