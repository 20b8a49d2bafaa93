"""The Pareto study."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.derived import quietly, with_lost_load_priced
from coplan.case.keywords import ParetoSettings
from coplan.case.settings import FEWER_HOURS, PARETO, PLAIN, STUDY, split_settings
from coplan.errors import InfeasibleError, InputError, StoppedError, warn
from coplan.physics.clearing import Clearing
from coplan.planning.cost_reduction import with_cost_reduction
from coplan.planning.derive import co2_emitted_t, over_scenarios, warn_of_overrides, warn_of_unused, with_co2_cap
from coplan.planning.exact_check import with_exact_check
from coplan.planning.full_year import with_full_year
from coplan.planning.loop import run_study
from coplan.planning.progress import Listener
from coplan.planning.study import Study, require_case
from coplan.result import Result
from coplan.results.builds import builds_table, investment_cost, read_builds
from coplan.results.statistics import running_costs
from coplan.results.text import build_names
from coplan.solve.request import FrontProgress
from coplan.studies.market.clearing import cleared_operation, market_case, warn_of_contingencies, warn_of_offer_std
from coplan.studies.pareto import epsilon, evolution
from coplan.studies.pareto.fuzzy import satisfaction_levels, with_choice
from coplan.studies.pareto.objectives import Evaluator, Objectives
from coplan.studies.pareto.returns import Terms
from coplan.uncertainty.scenarios import seed_of, two_point_scenarios

_OBJECTIVES = ["investment", "congestion_cost", "attracted_investment"]
_SEARCHES = {"evolution": evolution.differential_evolution, "nsga2": evolution.nsga2}
_EXACT_ONLY = ("power", "gas", "gap", "solver", "tangents", "sides", "commitment", *FEWER_HOURS, "full_year")
_SEARCH_ONLY = ("population", "generations", "alpha", "salvage", "min_return")
_ALL_LOAD_SERVED = "[lost_load]: is left out, as every plan of this front serves all load; see --against unserved"


def pareto(
    case: Case | Result,
    *,
    satisfaction: Sequence[float] | None = None,
    progress: Listener | None = None,
    scheduler: Any = None,
    **settings: Unpack[ParetoSettings],
) -> Result:
    """Find the plans that trade investment off best, and choose one by `satisfaction`, a level for each objective.

    By default differential evolution weighs investment, congestion cost and attracted investment in a DC market;
    its settings are population, generations, alpha, salvage and min_return. With `against` (congestion, unserved
    or co2) the front is exact, for any case; its settings are objective, points, power, gas, gap, solver, tangents,
    sides, commitment, days, weeks, segments and full_year. Both take method, scenarios, time_limit (s), seed, workers
    and verify.

    The result is the chosen plan's; its `front` has every plan, with money in $. Given such a result in place of a
    case, it chooses again, with no search. `progress` is called with `round`, `plans`, `front` and `seconds`.
    """
    asked, (options, shared) = dict(settings), split_settings(settings, PARETO)
    if isinstance(case, Result):
        if case.front is None or shared or options != split_settings({}, PARETO)[0]:
            raise InputError("pareto: to choose again, give an earlier pareto result and the satisfaction alone")
        return _chosen(case, satisfaction)
    require_case(case)
    if options["method"] == "auto":
        options["method"] = "exact" if options["against"] else "evolution"
    if options["method"] == "exact":
        options["against"] = options["against"] or "congestion"
        _check_money(case, options["against"], options["objective"])
        objectives = [
            "investment" if options["objective"] == "investment" else "total_cost",
            epsilon.COLUMNS[options["against"]],
        ]
        satisfaction_levels(satisfaction, objectives)
        warn_of_unused(asked, _SEARCH_ONLY, "the front is exact")
        _warn_of_what_is_left_out(case, options, asked)
        prepared = Study.prepare(case, {**shared, **_plain(options)}, None, progress)
        case, front_case = prepared.case, epsilon.front_case(prepared.case, options["against"])
        prepared = replace(with_cost_reduction(prepared), case=front_case)
    else:
        if stray := [name for name in _EXACT_ONLY if name in shared] + ["against"] * bool(options["against"]):
            raise InputError(f"setting {stray[0]}: is for an exact front; set method to exact, or leave it out")
        objectives = _OBJECTIVES
        satisfaction_levels(satisfaction, objectives)
        warn_of_unused(asked, ("objective", "points"), "the front is not exact")
        prepared = _search_study(
            market_case(case, "the search of pareto", "an exact front, with --against, takes that"), shared, progress
        )
        case = prepared.case
    with prepared.running(scheduler) as study:
        values, builds, status = (_exact if options["method"] == "exact" else _search)(study, options)
    order = np.lexsort(values[:, : len(objectives)].T[::-1])
    front = pd.DataFrame(values[order], columns=[*objectives, "gap"][: values.shape[1]])
    front.insert(0, "plan", np.arange(1, len(front) + 1))
    front["builds"] = ["; ".join(build_names(builds[number])) for number in order]
    parts = [builds[number].assign(plan=plan) for plan, number in enumerate(order, start=1)]
    searched = Result(
        study="pareto",
        case=case,
        settings={**asdict(study.settings), **options},
        status=status,
        builds=builds[0],
        costs=pd.Series(dtype=float),
        lower_bound=-np.inf,
        seconds=study.deadline.elapsed,
        operation=study.scenarios,
        scenarios=study.scenarios,
        history=study.tracker.table(),
        tables={
            "front": front,
            "front_builds": pd.concat([p for p in parts if len(p)] or parts[:1], ignore_index=True),
        },
        figures={
            "objectives": objectives,
            "plans": len(front),
            "lower_bound_model": "none: a front has no one optimum",
        },
    )
    return _chosen(searched, satisfaction, study.full_case)


def _search_study(case: Case, settings: dict[str, Any], progress: Listener | None) -> Study:
    """The study under a search: over two-point estimates, unless a number of scenarios is asked for."""
    if "power_per_mwh" in case.lost_load:
        warn(_ALL_LOAD_SERVED)
    two_point = "scenarios" not in {**case.study, **settings}
    study = Study.prepare(case, {**settings, "scenarios": 1} if two_point else settings, None, progress)
    study = replace(study, scenarios=two_point_scenarios(case)) if two_point else with_cost_reduction(study)
    if "offer_factor" not in study.scenarios:
        warn_of_offer_std("pareto over other scenarios", case)
    return replace(study, case=quietly(case, lost_load=None))


def _warn_of_what_is_left_out(case: Case, options: dict[str, Any], asked: dict[str, Any]) -> None:
    """Name the parts of a case that an exact front cannot apply."""
    used = {**_plain(options), "repairs": 0}
    # Against the others, running costs are the second objective or play no part.
    if asked.get("objective") is not None or options["against"] != "co2":
        del used["objective"]
    warn_of_overrides("pareto", case, used)
    warn_of_offer_std("an exact front", case)
    warn_of_contingencies("pareto", case)
    if "cap_t" in case.carbon and options["against"] == "co2":
        warn(
            "[carbon] cap_t: holds for every plan, so the front ends there; take it out to see the plans that emit more"
        )
    if case.lost_load and options["against"] != "unserved":
        warn(_ALL_LOAD_SERVED)


def _check_money(case: Case, against: str, objective: str) -> None:
    if objective == "total" and against != "co2":
        raise InputError(f"setting objective: total cost is weighed against co2 alone; for {against}, leave it out")
    if objective == "investment" and against == "co2" and case.loads.bid_per_mwh.notna().any():
        raise InputError("setting objective: loads that bid would be cut to save CO2, at no cost; set it to total")


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    """The settings of the model under an exact front."""
    plain = {name: value for name, value in PLAIN.items() if name not in FEWER_HOURS}
    return {**plain, "objective": options["objective"], "loss_price": 0.0, "switching": False}


def _stopped(study: Study) -> str | None:
    return None if study.deadline.left else "interrupted" if study.deadline.interrupted else "time_limit"


def _search(study: Study, options: dict[str, Any]) -> tuple[np.ndarray, list[pd.DataFrame], str]:
    objectives = Objectives(study, Terms(options["alpha"], options["salvage"], options["min_return"]))
    if not len(objectives.most):
        raise InputError("pareto: the case has no candidate lines; give some a max_new")
    if len(study.case.years) > 1 and study.case.years.budget.notna().any():
        warn("the search builds every unit as early as it may, so later years' budgets go unused; see --against")
    with contextlib.closing(Evaluator(objectives, study)) as value_of:
        seed = seed_of(study.case, study.settings.seed)
        search = _SEARCHES[options["method"]](value_of, options["population"], options["generations"], seed)
        for generation, plans in enumerate(search, start=1):
            if generation % 10 == 1 or generation == options["generations"] or not study.deadline.left:
                study.report(FrontProgress(generation, len(value_of.known), len(plans), study.deadline.elapsed))
            if not study.deadline.left:
                break
        if not len(plans):
            failure = InfeasibleError if study.deadline.left else StoppedError
            raise failure("the search found no plan that serves the load within the budgets; `plan` can tell why")
        values, seen = value_of(plans)[:, :3], np.array(list(value_of.known.values()))
    # The archive forgets plans for want of room, and one of those may beat a later one.
    seen = seen[seen[:, 3] == 0, :3]
    kept = [not ((seen <= row).all(axis=1) & (seen < row).any(axis=1)).any() for row in values]
    kept = kept if any(kept) else [True] * len(values)
    return (
        values[kept] * [1, 1, -1] + 0.0,
        [objectives.returns(plan) for plan in plans[kept]],
        _stopped(study) or "heuristic",
    )


def _exact(study: Study, options: dict[str, Any]) -> tuple[np.ndarray, list[pd.DataFrame], str]:
    points, options["complete"] = epsilon.exact_front(study, options["against"], options["points"])
    values = np.array([(*point.values, point.gap) for point in points])
    # What differs only by the solver's tolerance is a tie.
    size = np.abs(values[:, :2]).max(axis=0).clip(min=1e-6)
    kept = evolution.non_dominated((values[:, :2] / size).round(6))
    return values[kept], [builds_table(study.case, points[n].builds) for n in kept], _stopped(study) or "optimal"


def _chosen(searched: Result, satisfaction: Sequence[float] | None, full_case: Case | None = None) -> Result:
    """The result of the plan that the satisfaction levels pick from a front, which may be on fewer hours."""
    objectives, plans = searched.figures["objectives"], searched.tables["front_builds"]
    levels = satisfaction_levels(satisfaction, objectives)
    front = with_choice(searched.tables["front"], objectives, levels)
    choice = front[front.chosen].iloc[0]
    rows = plans[plans.plan == choice.plan].drop(columns="plan").reset_index(drop=True)
    plan = rows[rows.columns.intersection(["table", "name", "count", "year"])]
    is_exact = searched.settings["method"] == "exact"
    operated = _evaluated(searched, plan, choice, full_case) if is_exact else _cleared(searched, plan)
    # The plan is held to its CO2 by a constraint that is not the case's, and that the exact check does not apply.
    is_held = searched.settings.get("against") == "co2"
    return replace(
        searched,
        **{name: getattr(operated, name) for name in ("builds", "costs", "operation", "exact", "notices", "repairs")},
        # The chosen plan's costs include running it, whichever money is among the front's `objectives`.
        settings={**searched.settings, "objective": "total", "constraints": is_held},
        tables={**searched.tables, "front": front, **({} if is_exact else {"returns": rows})},
        figures={
            **{name: value for name, value in searched.figures.items() if name != "full_year"},
            **({"full_year": operated.figures["full_year"]} if "full_year" in operated.figures else {}),
            "satisfaction": levels,
            "chosen": {"plan": int(choice.plan), **{name: float(choice[name]) for name in objectives}},
        },
    )


def _core_settings(searched: Result) -> dict[str, Any]:
    own = {f.name: searched.settings.get(f.name) for f in STUDY if f.name not in ("method", "time_limit")}
    # A result's case has its fewer hours already.
    return own | dict.fromkeys(FEWER_HOURS, 0)


def _cleared(searched: Result, plan: pd.DataFrame) -> Result:
    case, builds = searched.case, read_builds(searched.case, plan)
    operation = cleared_operation(Clearing(case, searched.scenarios), searched.scenarios, builds)
    assert operation is not None
    table = builds_table(case, builds)
    costs = pd.Series({"investment_cost": investment_cost(table), **running_costs(operation, {"objective": "total"})})
    study = Study.prepare(case, {**_core_settings(searched), "scenarios": 1}, None, None)
    result = replace(searched, builds=table, costs=costs, operation=operation, exact=None, notices=())
    return with_exact_check(replace(study, scenarios=searched.scenarios), result)


def _evaluated(searched: Result, plan: pd.DataFrame, choice: pd.Series, full_case: Case | None) -> Result:
    """The cheapest operation of a plan that keeps to its place on the front."""
    case, against = searched.case, searched.settings["against"]
    settings = {**_core_settings(searched), "objective": "total", "repairs": 0, "scenarios": 1}

    def operated(case: Case) -> tuple[Study, Result]:
        study = over_scenarios(Study.prepare(case, settings, None, None), searched.scenarios)
        if against == "co2":
            study = epsilon.within_co2(study, choice.co2_t + abs(choice.co2_t) * 1e-6 + 1e-3)
        return study, run_study(study, read_builds(case, plan))

    priced = with_lost_load_priced(quietly(case, lost_load=None))
    try:
        study, result = operated(priced if against == "unserved" else epsilon.front_case(case, against))
    except InfeasibleError:
        # Continuous capacity may fall short of the load by the solver's tolerance.
        study, result = operated(priced)
    if against == "unserved" and result.costs.lost_load_cost > 0:
        notice = (
            f"lost load is priced at {max(priced.lost_load.values()):,.0f} $/MWh here, so that the plan serves all "
            "that it can; evaluate gives its cost at the prices of the case"
        )
        result = replace(result, notices=(*result.notices, notice))
    if full_case is None:
        if any(searched.settings.get(name) for name in FEWER_HOURS) and "full_year" in searched.figures:
            notice = "this plan is not operated on all the levels, which a result does not keep; give it to evaluate"
            result = replace(result, notices=(*result.notices, notice))
        return result
    if against == "co2":
        emitted = co2_emitted_t(result.operation).dot(result.operation.probability).clip(min=0)
        full_case = with_co2_cap(replace(study, case=full_case), emitted).case
    return with_full_year(replace(study, hook=None, full_case=full_case), result)
