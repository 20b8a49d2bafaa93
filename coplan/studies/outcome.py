"""Turn a solved model into a result."""

from dataclasses import asdict, replace

import pandas as pd

from coplan.case.years import Builds
from coplan.errors import StoppedError, warn
from coplan.studies.builds import builds_table, investment_cost, read_builds
from coplan.studies.operation import running_costs, scenario_costs
from coplan.studies.result import Result
from coplan.studies.security import solve_securely
from coplan.studies.study import Solved
from coplan.studies.switches import islanding_notices, switches_table
from coplan.uncertainty.risk import tail_probability


def result_of(solved: Solved, repairs: int = 0) -> Result:
    """A solved model as a result, not yet checked."""
    study, builds, shown = solved.study, builds_table(solved.study.case, solved.builds), _dispatch(solved)
    running = running_costs(solved.operation, asdict(study.settings))
    costs = pd.Series({"investment_cost": investment_cost(builds), **running})
    tables, notices = {}, solved.notices + shown.notices
    if shown.contingencies is not None:
        tables["contingencies"] = shown.contingencies
    if "line_open" in shown.operation:
        tables["switches"] = switches_table(study.case, solved.builds, shown.operation)
        notices += islanding_notices(tables["switches"])
    for notice in dict.fromkeys(notices):
        warn(notice)
    return Result(
        case=study.case,
        settings={**asdict(study.settings), "method": solved.solution.method, "constraints": study.hook is not None},
        status=solved.solution.status,
        builds=builds,
        costs=costs,
        lower_bound=min(solved.solution.lower_bound, costs.sum()),
        seconds=study.deadline.elapsed,
        operation=shown.operation,
        repairs=repairs,
        scenarios=study.scenarios,
        history=study.history_table(),
        notices=tuple(dict.fromkeys(notices)),
        tables=tables,
        figures=_risk_figures(solved, costs.investment_cost) if study.settings.risk_weight else {},
    )


def _risk_figures(solved: Solved, investment: float) -> dict[str, float]:
    settings, probability = solved.study.settings, solved.operation.probability.to_numpy()
    costs = scenario_costs(solved.operation, settings.objective).sum(axis=1).to_numpy()
    cvar = tail_probability(costs, probability, settings.risk_level) @ costs
    return {"expected_cost": investment + probability @ costs, "cvar": cvar}


def _dispatch(solved: Solved) -> Solved:
    """The operation to report. An objective of investment alone leaves it arbitrary, so it is redone."""
    settings = solved.study.settings
    if settings.objective == "total" or settings.loss_price or not solved.operation.operating_cost_per_h.any():
        return solved
    try:
        return solve_securely(
            replace(solved.study.aside(), settings=replace(settings, objective="total")), solved.builds
        )
    except StoppedError:
        return solved


def builds_of(result: Result) -> Builds:
    """A result's plan, as a model takes it."""
    return read_builds(result.case, result.builds, budgeted=False)
