"""The other studies, against enumeration through `evaluate`."""

import itertools
import math
from dataclasses import replace

import numpy as np

import coplan
from coplan.case.schema import CARRIERS, COMMITTABLE, EMITTERS
from coplan.case.settings import OTHER_STUDIES, PLAIN
from coplan.studies.market.clearing import beyond_exact_clearing

from .accounts import Accounts
from .plans import continuous_candidates, investment_cost, plan_of
from .problem import unless_infeasible
from .reporting import check_report
from .rewrites import scaled, with_the_same_scenarios
from .trial import FINE_TANGENTS, FINE_TOLERANCE, Failure, Trial, is_close, require

_FRONT_TOLERANCE = 1e-4
"""An exact front takes plans within 1e-5 of its range for one, and breaks ties with a weight of as much."""
_COSTS_OF_STORES = ["cost_per_mwh", "charge_cost_per_mwh", "spill_cost_per_mwh", "holding_cost_per_mwh_h"]
_OF_THE_MODEL = ("power", "gas", "commitment", "days", "weeks", "segments", "full_year")
"""Any of these keywords would ask `market` for its linear clearing."""


def plain(problem, **settings):
    """The intact, linear network at least expected cost, on HiGHS, with no constraint of the planner's own."""
    problem = replace(problem, constraint=None).with_parts(contingencies=None)
    return problem.with_settings(**{**PLAIN, "corrective": None, "solver": None, "method": None, **settings})


def run(name, problem, settings):
    """The problem's settings reach a study through the case, and as keywords where it takes them."""
    taken = {field.name for field in OTHER_STUDIES[name]}
    keywords = {key: value for key, value in problem.settings.items() if key in taken} | settings
    result = unless_infeasible(getattr(coplan, name), problem.case.replace(study=problem.settings), **keywords)
    if result is not None:
        check_report(result)
    return result


def maintain(trial, dice):
    """Every schedule is costed level by level, with `evaluate` of the units left. So no CO2 cap may link the levels.

    `evaluate` is given all the levels, which keeps the tangents. The units left must therefore serve them all.
    """
    require(len(trial.case.maintenance))
    settings = trial.further_settings["maintain"]
    problem = plain(trial.problem, switching=bool(settings["switching"] and trial.case.lines.switchable.any()))
    problem = with_the_same_scenarios(problem.with_parts(carbon={"cap_t": None}), trial.planned)
    result = run("maintain", problem, settings)
    limits = trial.case.scheduling | {
        name: settings[name] for name in ("reserve_margin", "max_tasks") if settings[name]
    }
    tasks, levels, costs = trial.case.maintenance, list(trial.case.levels.index), {}

    def costs_by_level(active):
        if active not in costs:
            costs[active] = _costs_during(problem, tasks.loc[list(active)], limits)
        return costs[active]

    windows = [
        range(levels.index(task.earliest or levels[0]), levels.index(task.latest or levels[-1]) + 2 - task.duration)
        for task in tasks.itertuples()
    ]
    best = math.inf
    for starts in map(np.array, itertools.product(*windows)):
        active = [tuple(tasks.index[(starts <= n) & (n < starts + tasks.duration)]) for n in range(len(levels))]
        best = min(best, sum(costs_by_level(own)[level] for level, own in enumerate(active)))

    cost = math.inf if result is None else result.total_cost
    if settings["method"] == "joint" or result is None:
        trial.expect_equal("maintain against the best schedule", cost, best)
    else:
        trial.expect_at_most("the best schedule against alternating", best, cost)
        trial.expect_at_most("the bound against the best schedule", result.lower_bound, best)


def _costs_during(problem, tasks, limits):
    """What each level would cost with these tasks under way."""
    if len(tasks) > limits.get("max_tasks", math.inf):
        return np.full(len(problem.case.levels), math.inf)
    for task in tasks.itertuples():
        left = getattr(problem.case, task.table).existing[task.asset] - task.units
        problem = problem.with_cells(task.table, task.asset, existing=left)
    result = problem.evaluate({})
    require(math.isfinite(problem.cost(result)))
    books, probability = Accounts(result), result.scenarios.probability.to_numpy()
    costs = books.snapshot_costs[0] @ probability + tasks.cost_per_level.sum()
    if "reserve_margin" not in limits or problem.case.generators.empty:
        return costs
    units = books.units("generators")
    capacity = np.where(units > 0, books.varied("generators", "p_max_mw", np.inf).clip(min=0), 0) * units
    spare = (capacity * books.own_factor("generators")).sum(axis=-1)
    spare -= (1 + limits["reserve_margin"]) * books.firm_demand("power").sum(axis=-1)
    return np.where(spare[0] @ probability >= 0, costs, math.inf)


def market(trial, dice):
    """By either clearing, where the case fits the exact one."""
    settings = trial.further_settings["market"]
    if beyond_exact_clearing(trial.case) or settings["clearing"] == "linear":
        _linear_market(trial, None if settings["method"] == "genetic" else settings["method"])
    else:
        _exact_market(trial, settings)


def _linear_market(trial, method):
    """It gains what the best plan saves, and that is what the participants and the rents gain together."""
    problem = plain(trial.problem, dispatch=None, switching=None, max_open=None, loss_price=None)
    problem = with_the_same_scenarios(problem, trial.planned)
    result, by_hand = run("market", problem, {"method": method, "clearing": "linear"}), Trial(problem)
    terms = trial.case.limit_terms
    on_energy = terms[terms.limit.isin(terms.limit[terms.per_mwh != 0])]
    nothing = problem.with_parts(
        limits=trial.case.limits.loc[on_energy.limit.unique()], limit_terms=on_energy
    ).evaluate({})
    if nothing is None or by_hand.planned is None or result is None:
        if (result is None) != (nothing is None or by_hand.planned is None):
            raise Failure("market and plan disagree on whether the case can be served")
        return
    require(len({each.settings["directions"] for each in (result, nothing, by_hand.planned)}) == 1)
    summary, tolerance = result.summary, 10 * by_hand.tolerance
    trial.expect_equal("market against plan", result.total_cost, by_hand.cost, tolerance)
    trial.expect_at_most("the bound against plan", result.lower_bound, by_hand.cost, tolerance)
    running = result.total_cost - result.costs.investment_cost
    changes = result.gains.gain.sum() + summary["congestion_rent_change"] + summary.get("rule_rent_change", 0)
    for what, gain in (("the gain in welfare", summary["welfare_gain"]), ("the gains and rents", changes)):
        trial.expect_equal(f"{what} against evaluate", running + gain, nothing.total_cost, tolerance)


def _exact_market(trial, settings):
    """On what a DC power market can hold of the case. Its clearing is exact, so `evaluate` gets fine tangents."""
    case = trial.case
    require(not trial.problem.chooses_scenarios)
    problem = plain(trial.problem, power="dc", dispatch=None, switching=None, max_open=None, loss_price=None)
    problem = problem.with_parts(
        generators=case.generators.assign(max_new=0, min_new=0),
        buses=case.buses.assign(angle_max_deg=np.nan),
        carbon={"cap_t": None},
    )
    curved = case.generators.cost_per_mw2h.any() or case.loads.bid_slope.any()
    by_hand = Trial(problem.with_settings(tangents=FINE_TANGENTS) if curved else problem)
    require(len(by_hand.plans) > 1 and math.isfinite(by_hand.cost_of(())))
    result, best = (
        run("market", problem, {**settings, **dict.fromkeys(_OF_THE_MODEL)}),
        min(map(by_hand.cost_of, by_hand.plans)),
    )
    if result is None:
        raise Failure(f"market finds no plan, against {best:,.10g}")
    tolerance = FINE_TOLERANCE if curved else by_hand.tolerance
    trial.expect_equal("market against evaluate", result.total_cost, by_hand.cost_of(plan_of(result)), tolerance)
    trial.expect_at_most("the bound against the best plan", result.lower_bound, best, tolerance)
    if settings["method"] != "genetic":
        trial.expect_equal("market against the best plan", result.total_cost, best, tolerance)


def pareto(trial, dice):
    """No point of an exact front is better than its plan can do, and no plan is better than the front.

    The second needs a front that is complete. Congestion is compared up to the constant that it subtracts.
    """
    settings = trial.further_settings["pareto"]
    against, by_total = settings["against"], settings["objective"] == "total"
    problem = plain(trial.problem, switching=None, max_open=None, loss_price=None)
    if trial.case.uncertainty.get("reduction", "adaptive") in ("cost", "adaptive") or problem.setting("all_draws"):
        # What `plan` then plans for depends on the costs, which are changed below.
        problem = with_the_same_scenarios(problem, trial.planned)
    emits = any(getattr(trial.case, table).co2_t_per_mwh.any() for table in EMITTERS)
    require(against != "co2" or (emits and trial.case.loads.bid_per_mwh.isna().all()))
    require(against != "co2" or len(trial.case.years) < 2)
    by_hand = Trial(_costing_only(problem, "congestion" if by_total else against))
    result = run("pareto", problem, {**settings, "points": 4} if continuous_candidates(trial.case) else settings)
    require(by_hand.planned is None or math.isfinite(by_hand.cost))
    if result is None or by_total:
        cheapest = math.inf if result is None else result.front.total_cost.min()
        trial.expect_equal("the cheapest of the front against plan", cheapest, by_hand.cost, _FRONT_TOLERANCE)
        return

    plans = by_hand.plans
    if continuous_candidates(trial.case):
        # Continuous capacity cannot be listed, so the front's own plans are operated too.
        builds = result.tables["front_builds"]
        plans = [*plans, *(plan_of(replace(result, builds=builds[builds.plan == n])) for n in result.front.plan)]
    values = {plan: _second_objective(by_hand, plan, against) for plan in plans}
    front = result.front.iloc[:, 1:3].to_numpy(float, copy=True)
    if against == "congestion":
        front[:, 1] += min(values.values()) - front[:, 1].min()
    points = [(investment_cost(trial.case, plan), value) for plan, value in values.items() if value < math.inf]
    slack = _FRONT_TOLERANCE * np.abs([*points, (1e3, 1e3)]).max(axis=0)
    for point in front:
        if not any(
            is_close(point[0], own[0], trial.tolerance) and abs(point[1] - own[1]) <= slack[1] for own in points
        ):
            raise Failure(f"the front against {against} has {point}, but the plans are {points}")
    for point in points if result.settings["complete"] else ():
        if not (front <= point + slack).all(axis=1).any():
            raise Failure(f"the front against {against} is {front.tolist()}, which misses {point}")


def _costing_only(problem, against):
    """The problem in which operating at least cost is least `against`. Lost load is the objective, or forbidden."""
    case, price = problem.case, 1.0 if against == "unserved" else None
    problem = problem.with_parts(lost_load={f"{carrier}_per_mwh": price for carrier in CARRIERS})
    if against == "unserved":
        return problem.with_settings(objective="investment")
    if against == "co2":
        running = ["cost_per_h", "cost_per_mwh", "cost_per_mw2h", "start_cost", "stop_cost"]
        free = {table: scaled(getattr(case, table), running, 0) for table in COMMITTABLE}
        free["stores"] = scaled(case.stores, _COSTS_OF_STORES, 0)
        links, years = case.links.assign(cost_per_mwh=0.0), case.years.assign(carbon_price=1.0)
        return problem.with_parts(**free, links=links, years=years, cost_points=None, carbon={"price_per_t": 1.0})
    return problem


def _second_objective(by_hand, plan, against):
    if math.isinf(by_hand.cost_of(plan)):
        return math.inf
    result = by_hand.evaluated(plan)
    if against == "co2":
        return result.indices.co2_t
    if against == "congestion":
        return result.costs.operating_cost
    if by_hand.case.years.empty:
        return result.costs.lost_load_cost
    # A present value does not tell the mean year's energy, and the operation shown sheds whatever it can.
    undiscounted = by_hand.problem.with_parts(discount_rate=0.0).evaluate(result)
    return undiscounted.costs.lost_load_cost / float(result.operation.span_years.sum())
