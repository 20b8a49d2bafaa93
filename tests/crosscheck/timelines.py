"""Check a case against itself on more levels or on fewer."""

import math

import numpy as np
import pandas as pd

from coplan.case.schema import CARRIERS

from .accounts import Accounts, check_balances
from .commitment import check_ramps_and_commitment
from .inputs import periods_in
from .plans import as_builds, plan_of
from .problem import scenarios_of
from .rewrites import with_the_same_scenarios
from .storage import check_stores
from .trial import Failure, require

_LOST_LOAD = 5000
"""In $/MWh, where the case has no price."""


def unrolled_year_costs_no_more(trial, dice):
    """With every run of a period as levels of its own, a store may charge differently in each.

    If each period runs once, nothing changes. Nothing else may link the levels, as that would no longer be cyclic.
    """
    case, result = trial.case, trial.needs_a_plan()
    require(len(case.stores) and len(case.sequence) and (case.stores.cycle != "period").all())
    require(not (trial.problem.commits or trial.problem.has_ramps or trial.problem.setting("linepack")))
    problem, periods = with_the_same_scenarios(trial.problem, result), periods_in(case)
    order = [level for period in case.sequence.period for level in periods[period]]
    names = pd.Index([f"hour {number}" for number in range(len(order))], name="name")
    levels = case.levels.assign(hours=case.levels.hours / np.bincount(order), period="all").iloc[order]
    profiles = problem.case.profiles
    unrolled = problem.with_parts(
        levels=levels.set_axis(names),
        profiles=profiles.loc[levels.index].set_axis(names) if len(profiles) else None,
        stores=case.stores.assign(cycle=case.stores.cycle.replace("year", "period")),
        sequence=None,
        maintenance=None,
    )
    if (case.stores.cycle == "horizon").any():
        unrolled = unrolled.with_parts(sequence=pd.DataFrame({"name": ["once"], "period": "all"}))
    cost = unrolled.cost(unrolled.evaluate(as_builds(plan_of(result))))
    compare = trial.expect_equal if len(order) == len(case.levels) else trial.expect_at_most
    compare("unrolled against in periods", cost, trial.cost)


def fewer_hours_are_operated_in_full(trial, dice):
    """The levels become one period, of steps that suit days or weeks, and all lost load gets a price."""
    case, settings = trial.case, trial.further_settings["fewer"]
    require(len(case.levels) > 1 and case.levels.period.any())
    levels = case.levels.assign(period="all")
    for kind, hours in (("days", 24), ("weeks", 168)):
        if kind in settings:
            levels["step_hours"] = hours / dice.pick([1, 1, 2] if len(levels) > 3 else [1])
    prices = {f"{carrier}_per_mwh": _LOST_LOAD for carrier in CARRIERS} | case.lost_load
    full = trial.problem.with_parts(levels=levels, sequence=None, maintenance=None, lost_load=prices)
    result = full.with_settings(**settings).plan()
    require(result is not None and len(result.case.levels) < len(levels))
    if not math.isclose(result.case.levels.hours.sum(), levels.hours.sum()):
        raise Failure(f"the hours: {result.case.levels.hours.sum()} against {levels.hours.sum()}")
    for check in (check_balances, check_ramps_and_commitment, *[check_stores] * bool(len(case.stores))):
        check(Accounts(result))
    if not settings["full_year"]:
        if "full_year" in result.figures:
            raise Failure("the plan is operated on all the levels, though full_year is off")
        return
    # The figure is for the scenarios that the result keeps.
    kept = full if scenarios_of(result) is result.scenarios and not full.chooses_scenarios else None
    kept = kept or full.with_parts(reserve=None).with_scenarios(result.scenarios)
    operated = kept.evaluate(as_builds(plan_of(result)))
    stated = result.figures.get("full_year", {}).get("total_cost", math.inf)
    trial.expect_equal("full_year against evaluate", stated, math.inf if operated is None else operated.total_cost)
