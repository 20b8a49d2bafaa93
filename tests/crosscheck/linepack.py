"""Plans that rely on linepack, once exact physics has confirmed them, and how long outages can be ridden out."""

import math

import coplan
from coplan.case.schema import COMMITTABLE

from .accounts import Accounts, check_balances
from .plans import as_builds, continuous_candidates, plan_of
from .problem import unless_infeasible, withstands_outages
from .rewrites import scaled, with_the_same_scenarios
from .storage import check_stores
from .trial import Failure, require

_GAP = 1e-4
_CONFIRMED = {"verify": True, "gap": _GAP, "repairs": 1}
_LINEARISED_TOLERANCE = 1e-2
"""The lines' losses and the squares in costs keep their tangents, wherever the gas network is linearised."""


def _relies_on_linepack(trial):
    return trial.needs_a_plan().settings["linepack"]


def _is_solved(result):
    return result is not None and result.exact is not None and result.exact.solved.all()


def _is_all_in_the_exact_problem(problem):
    """That knows no outages, yearly rules or constraints of the planner's own, and costs all it runs."""
    others = problem.setting("security") != "none" or problem.has_yearly_rules or problem.constraint
    return not others and problem.setting("objective") == "total"


def confirmed_linepack_holds(trial, dice):
    """Both operations conserve gas, the relaxation is below the cost, and a check that passes has the exact cost."""
    require(_relies_on_linepack(trial) and dice.chance(0.4))
    result = trial.problem.with_settings(**_CONFIRMED).plan()
    require(_is_solved(result))
    for books in (Accounts(result), Accounts(result, result.exact)):
        check_balances(books)
        if len(trial.case.stores):
            check_stores(books)
    if not trial.allows(plan_of(result)):
        raise Failure(f"the plan breaks a budget, the reserve margin or the terms of an offer: {plan_of(result)}")
    require(withstands_outages(result))
    bound = result.figures["relaxation_bound"]
    trial.expect_at_most("relaxation_bound against the relaxation's optimum", bound, trial.cost)
    trial.expect_at_most("relaxation_bound against the confirmed cost", bound, result.total_cost, _GAP)
    trial.expect_at_most("the bound against the confirmed cost", result.lower_bound, result.total_cost)
    if result.exact_check.passed and _is_all_in_the_exact_problem(trial.problem):
        exact = result.exact_check.total_cost
        trial.expect_equal("the confirmed cost against the exact one", result.total_cost, exact, _LINEARISED_TOLERANCE)


def constant_data_need_no_linepack(trial, dice):
    """With every level like the first, the exact cost is that of steady flow.

    Nothing else may link the levels or be switched, as it might pay to do that by turns.
    """
    require(_relies_on_linepack(trial) and _is_all_in_the_exact_problem(trial.problem))
    problem = with_the_same_scenarios(trial.problem, trial.planned)
    case = problem.case
    require(not (len(case.stores) or problem.commits or problem.has_ramps or len(case.compressors) or len(case.valves)))
    # Gas that is paid for being taken makes the cost concave.
    require(all((getattr(case, table).cost_per_mwh >= 0).all() for table in COMMITTABLE))
    levels, profiles = case.levels, case.profiles
    levels = levels.assign(**levels.iloc[0].drop(["hours", "period", "step_hours"]))
    # A level's weight would otherwise make the same gas dearer in one step than in the next.
    levels["hours"] = levels.step_hours * levels.hours.sum() / levels.step_hours.sum()
    profiles = profiles.assign(**profiles.iloc[0]) if len(profiles) else None
    problem = problem.with_parts(levels=levels, profiles=profiles, sequence=None).with_settings(**_CONFIRMED)
    results = [problem.with_settings(linepack=on).evaluate(as_builds(plan_of(trial.planned))) for on in (True, False)]
    require(all(_is_solved(result) and result.exact_check.serves_required_load for result in results))
    trial.expect_equal("with linepack against steady", *(own.exact_check.total_cost for own in results), _GAP)


def value_of_linepack(trial, dice):
    """Each row is what `plan` or `evaluate` gives. That confirms six plans, so it is asked of few cases."""
    require(_relies_on_linepack(trial) and dice.chance(0.2) and not continuous_candidates(trial.case))
    # Its steady row keeps the finer tangents to squared costs that linepack takes, and `plan` does not.
    straight = {table: scaled(getattr(trial.case, table), ["cost_per_mw2h"], 0) for table in COMMITTABLE}
    problem = trial.problem.with_parts(**straight, loads=scaled(trial.case.loads, ["bid_slope"], 0))
    problem = problem.with_settings(**_CONFIRMED)
    keywords = {name: value for name, value in problem.keywords.items() if name not in ("linepack", "verify")}
    table = unless_infeasible(coplan.value_of_linepack, problem.case, **keywords)
    packed, steady = problem.plan(), problem.with_settings(linepack=False).plan()
    found = math.inf if table is None else table.total_cost["with linepack"]
    trial.expect_equal("with linepack", found, math.inf if packed is None else packed.total_cost, _GAP)
    require(table is not None)
    operated = steady and problem.evaluate(as_builds(plan_of(steady)))
    for name, result in (("steady", steady), ("steady plan with linepack", operated)):
        cost = result.total_cost if result is not None and result.is_secure else math.inf
        trial.expect_equal(name, table.total_cost[name], cost, _GAP)
        trial.expect_equal(f"the extra cost of {name}", table.extra_cost[name], table.total_cost[name] - found)


def outages_are_endured(trial, dice):
    """An outage that loses no load is endured for its length, and the plan is secure for as long as is stated."""
    result, listed = trial.needs_a_plan(), trial.case.contingencies
    require(listed.duration_hours.notna().any() and result.is_secure and not result.is_over_draws)
    events = listed.event.where(listed.event != "", listed.index)
    lasting, table = listed.duration_hours.groupby(events).max().dropna(), result.contingencies
    if not trial.problem.setting("corrective"):
        # The dispatch stays as it was after the outage of lines alone, so its length does not count.
        lasting = lasting[lasting.index.isin(events[listed["table"] != "lines"])]
    rows = [] if table is None else list(table[table.outage.isin(lasting.index)].itertuples())
    require(rows)
    for row in rows:
        if row.duration_hours != lasting[row.outage]:
            raise Failure(f"duration_hours of {row.outage}: {row.duration_hours} against {lasting[row.outage]}")
        # The endurance is rounded down to 0.01 h.
        if math.isnan(row.probability) and not row.endurance_hours > row.duration_hours - 0.01:
            raise Failure(f"{row.outage} is endured for {row.endurance_hours} h of {row.duration_hours} h")
    row = dice.pick(rows)
    if math.isnan(row.probability) and row.duration_hours < row.endurance_hours < math.inf:
        # Just short of it, as the search for it lets a trace of load go.
        hours = listed.duration_hours.mask(events == row.outage, max(0.99 * row.endurance_hours, row.duration_hours))
        longer = with_the_same_scenarios(trial.problem, result).with_parts(
            contingencies=listed.assign(duration_hours=hours)
        )
        cost = longer.cost(longer.evaluate(as_builds(plan_of(result))))
        trial.expect_equal(f"the cost with {row.outage} as long as it is endured", cost, trial.cost)
