"""Turn a solved model into a result."""

from dataclasses import asdict, replace
from functools import partial

import linopy
import pandas as pd

from coplan.case.schema import CARRIERS, TABLES
from coplan.case.years import Builds
from coplan.errors import StoppedError, warn
from coplan.planning.draw_trials import exceeds_cap
from coplan.planning.security import solve_securely
from coplan.planning.study import Solved, Study
from coplan.result import Result
from coplan.results.builds import builds_table, investment_cost, read_builds
from coplan.results.outcomes import FIGURES, counted_weights, failing, means, outcomes_of
from coplan.results.statistics import running_costs
from coplan.results.storage import simultaneous_charging
from coplan.results.switches import islanding_notices, switches_table
from coplan.solve.request import Infeasible
from coplan.uncertainty.risk import tail_probability

_MOST_UNDERSTATED = 0.02
DRAWS_GIVEN_UP = "the draws cannot all be served, so the plan, its cost and its bound are for the kept scenarios alone"


def result_of(solved: Solved, quiet: bool = False) -> Result:
    """A solved model as a result, not yet checked. Unless `quiet`, its notices are warned of."""
    study, builds, shown = solved.study, builds_table(solved.study.case, solved.builds), _dispatch(solved)
    investment = investment_cost(builds)
    costs = pd.Series({"investment_cost": investment, **_running_costs(solved, investment)})
    tables, notices = {}, solved.notices + shown.notices + (DRAWS_GIVEN_UP,) * study.gave_up_draws
    # The outages were screened in every draw, and any other dispatch only in those that are kept.
    if (contingencies := (shown if solved.outcomes is None else solved).contingencies) is not None:
        tables["contingencies"] = contingencies
    if "line_open" in shown.operation:
        tables["switches"] = switches_table(study.case, solved.builds, shown.operation)
        notices += islanding_notices(tables["switches"])
    notices += simultaneous_charging(study.case, shown.operation)
    if study.settings.objective == "total" and solved.understated_cost > _MOST_UNDERSTATED * costs.abs().sum() > 0:
        notices += (
            f"the tangents understate the quadratic costs by {solved.understated_cost:,.0f}, which may change the "
            "plan; raise the setting tangents, or give plants limits near their real output",
        )
    for notice in () if quiet else dict.fromkeys(notices):
        warn(notice)
    result = Result(
        case=study.case,
        settings={**asdict(study.settings), "method": solved.solution.method, "constraints": study.hook is not None},
        status=solved.solution.status,
        builds=builds,
        costs=costs,
        lower_bound=min(solved.solution.lower_bound, costs.sum()),
        seconds=study.deadline.elapsed,
        operation=shown.operation,
        repairs=study.repairs,
        scenarios=study.scenarios,
        history=study.tracker.table(),
        notices=tuple(dict.fromkeys(notices)),
        tables=tables,
        constraints=study.hook,
        figures=_risk_figures(solved, investment) if study.settings.risk_weight else {},
    )
    outcomes = solved.trial if solved.outcomes is None else solved.outcomes
    return result if outcomes is None else with_outcomes(study, result, outcomes, solved.outcomes is not None)


def with_outcomes(study: Study, result: Result, outcomes: pd.DataFrame, planned_for: bool) -> Result:
    """`result` with its plan's outcome in each draw. If `planned_for` them, its costs and its bound are theirs."""
    figures = {
        "count": len(outcomes),
        "operated": int(outcomes.operated.sum()),
        "failing": int(failing(result.case, outcomes).sum()),
        "planned_for": planned_for,
        **means(outcomes)[list(FIGURES)].to_dict(),
    }
    if "cap_t" in study.case.carbon and not planned_for:
        figures["exceed_co2_cap"] = exceeds_cap(study, outcomes)
    if study.settings.objective != "total":
        # With no cost of fuel, the draws' dispatch is arbitrary.
        outcomes = outcomes.drop(columns="co2_t", errors="ignore")
    return replace(result, tables={**result.tables, "draws": outcomes}, figures={**result.figures, "draws": figures})


def _running_costs(solved: Solved, investment: float) -> dict[str, float]:
    """Over all the draws if the plan was made for them, and else over the scenarios."""
    settings, outcomes = asdict(solved.study.settings), solved.outcomes
    running = running_costs(solved.operation, settings)
    if outcomes is None:
        return running
    counted = means(outcomes, counted_weights(outcomes, settings))
    if outcomes.operated.all():
        lost = counted.lost_load_cost
        return {"operating_cost": counted.total_cost - investment - lost, "lost_load_cost": lost}
    # The kept draws show by how much the others' lower bounds fall short.
    estimates = outcomes.set_index("scenario").total_cost.loc[solved.operation.indexes["scenario"]]
    beyond_kept = counted.total_cost - estimates @ solved.operation.probability.to_numpy()
    return {**running, "operating_cost": running["operating_cost"] + beyond_kept}


def _risk_figures(solved: Solved, investment: float) -> dict[str, float]:
    settings, outcomes = solved.study.settings, solved.outcomes
    outcomes = outcomes_of(solved.operation, settings.objective, investment) if outcomes is None else outcomes
    costs, probability = outcomes.total_cost.to_numpy() - investment, outcomes.probability.to_numpy()
    cvar = tail_probability(costs, probability, settings.risk_level) @ costs
    return {"expected_cost": investment + probability @ costs, "cvar": cvar}


def _dispatch(solved: Solved) -> Solved:
    """The operation to report. The investment objective leaves it arbitrary, so it is solved again at least cost."""
    settings = solved.study.settings
    if settings.objective == "total" or settings.loss_price or not solved.operation.operating_cost_per_h.any():
        return solved
    cheapest = replace(solved.study.silent(), settings=replace(settings, objective="total"))
    counted = sum(running_costs(solved.operation, asdict(settings)).values())
    try:
        # Where lost load is cheaper than fuel, the least total cost sheds more than the objective has counted.
        for study in (cheapest, replace(cheapest, hook=partial(_shed_no_more, solved))):
            again = solve_securely(study, solved.builds)
            if sum(running_costs(again.operation, asdict(settings)).values()) <= counted * (1 + 1e-6) + 1e-3:
                return again
    except (Infeasible, StoppedError):
        pass
    return replace(solved, notices=(*solved.notices, "the dispatch shown is feasible, but may not be the cheapest"))


def _shed_no_more(solved: Solved, model: linopy.Model) -> None:
    """The study's own constraints, and in no snapshot a higher cost of lost load than `solved` has."""
    if solved.study.hook is not None:
        solved.study.hook(model)
    prices, most = solved.study.case.lost_load, solved.operation.lost_load_cost_per_h
    costs = [
        model.variables[where.unserved].sum(TABLES[where.table].dim) * (price / max(prices.values()))
        for carrier, where in CARRIERS.items()
        if (price := prices.get(f"{carrier}_per_mwh")) and where.unserved in model.variables
    ]
    if costs:
        model.add_constraints(sum(costs[1:], costs[0]) <= most / max(prices.values()), name="lost_load_as_planned")


def builds_of(result: Result) -> Builds:
    """A result's plan, as a model takes it."""
    return read_builds(result.case, result.builds, budgeted=False)
