"""What a gap is over: all the draws, and with `certify` exact physics."""

import math
from dataclasses import replace

import numpy as np

import coplan

from .accounts import Accounts
from .plans import as_builds
from .trial import Failure, Inapplicable, Trial, require

_EXACT_TOLERANCE = 2e-5
"""Ipopt leaves traces of lost load, and keeps its constraints only to 1e-8 p.u."""


def draws_count_as_scenarios(trial, dice):
    """A plan for all the draws costs what it does with each as a scenario, and a kept draw costs what its row says."""
    result = trial.needs_a_plan()
    require(result.is_over_draws)
    trial.expect_equal("against every draw as a scenario", trial.cost, trial.every_draw.cost)
    if result.settings["objective"] == "total":
        rows = result.draws.set_index("scenario").total_cost[result.scenarios.scenario.to_numpy()]
        for row, cost in zip(rows, Accounts(result).scenario_costs, strict=True):
            trial.expect_equal("a kept draw against its row", cost + result.costs.investment_cost, row)
    if not np.isclose(result.scenarios.probability.sum(), 1) or (result.scenarios.probability <= 0).any():
        raise Failure(f"the kept draws' probabilities: {result.scenarios.probability.to_numpy()}")


def certified_bound_holds(trial, dice):
    """No plan that works under exact physics costs less there than the bound, and the bound disproves no plan."""
    require(trial.further_settings["certify"])
    trial = Trial(_certifiable(trial.every_draw.problem, dice))
    checked = trial.problem.with_settings(verify=True, repairs=0, gap=1e-5)
    try:
        result = checked.with_settings(certify=True).plan()
    except coplan.InputError as error:
        if "setting certify" in str(error):
            raise Inapplicable from None
        raise
    require(result is not None and result.exact is not None)
    allowed = [plan for plan in trial.plans if math.isfinite(trial.cost_of(plan))]
    checks = [checked.evaluate(as_builds(plan)).exact_check for plan in allowed]
    best = min((check.total_cost for check in checks if check.serves_required_load), default=math.inf)
    if (bound := result.exact_check.lower_bound) is None:
        if math.isfinite(best):
            raise Failure(f"no bound, though a plan costs {best:,.10g}: {result.notices}")
        return
    trial.expect_at_most("the certified bound against the best exact cost", bound, best, _EXACT_TOLERANCE)


def _certifiable(problem, dice):
    """Mostly without what `certify` refuses, and under AC flow."""
    problem = problem.with_settings(linepack=None)
    if dice.chance(0.1):
        return problem
    problem = problem.with_parts(carbon={"cap_t": None}).with_settings(security="none", corrective=False)
    if problem.constraint and not problem.constraint.is_on_builds:
        problem = replace(problem, constraint=None)
    return problem.with_settings(power="linear-ac", form="milp") if problem.case.nodes.empty else problem
