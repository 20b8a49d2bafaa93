"""Turn a solved model into a result."""

from dataclasses import asdict, replace

import pandas as pd
import xarray as xr

from coplan.errors import StoppedError
from coplan.model.investment import Builds
from coplan.studies.builds import builds_table, read_builds
from coplan.studies.operation import expected
from coplan.studies.result import Result
from coplan.studies.study import Solved, Study


def result_of(study: Study, solved: Solved, repairs: int = 0) -> Result:
    """A solved model as a result, not yet checked."""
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


def _dispatch(study: Study, solved: Solved) -> xr.Dataset:
    """The operation to report. An objective of investment alone leaves it arbitrary, so it is redone."""
    if study.settings.objective == "total" or not solved.operation.operating_cost_per_h.any():
        return solved.operation
    cheapest = replace(study, settings=replace(study.settings, objective="total"), listener=None, history=[])
    try:
        return cheapest.solve(solved.builds).operation
    except StoppedError:
        return solved.operation


def builds_of(result: Result) -> Builds:
    """A result's plan, as a model takes it."""
    return read_builds(result.case.replace(budgets=None), result.builds)
