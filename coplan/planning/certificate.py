"""A lower bound on the cost of any plan under exact physics, from a convex relaxation of it.

AC flow is relaxed to second-order cones (`model/power/soc.py`). Weymouth's equation is relaxed to its convex hull, with
a direction for each snapshot. Tangents make both an LP, and are fitted at each plan that the relaxation chooses.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import power_sources
from coplan.case.derived import energised_buses, possible
from coplan.case.features import yearly_rules
from coplan.case.gases import has_pressures
from coplan.case.schema import GAS_BRANCHES
from coplan.case.words import listing
from coplan.case.years import Builds, old_units
from coplan.errors import InputError, StoppedError, Unbounded, warn
from coplan.model.corrections import Corrections
from coplan.planning import cone_tangents
from coplan.planning.corrections import correct_pipes
from coplan.planning.derive import over_scenarios
from coplan.planning.exact_check import exact_rules, with_exact_check
from coplan.planning.exact_draws import with_exact_draws
from coplan.planning.over_draws import solve_study
from coplan.planning.repair import MOST_FREE_DIRECTIONS, exact_rank
from coplan.planning.size import size_of_a_scenario
from coplan.planning.study import WIDENING, Study
from coplan.planning.to_result import builds_of, result_of
from coplan.planning.user_constraints import limits_builds_alone
from coplan.result import Result
from coplan.results.builds import builds_table
from coplan.results.record import exact_cost_is_estimated, kept_outcomes
from coplan.results.verdict import MOST_COST_ERROR
from coplan.solve.deadline import OutOfTime
from coplan.solve.request import Infeasible, relative_gap

_WEAK = 0.02
_MOST_ROUNDS = 4
_MOST_FITS = 60
_SMALL = 4000
"""Components times snapshots, up to which every scenario is fitted, and finely."""
_DISPROVED = 2e-5
"""Neither solver's tolerance explains a bound this far above an exact cost."""


def refuse_uncertifiable(study: Study) -> None:
    """Raise `InputError` if the study asks for a certificate, and has no exact cost or no valid relaxation."""
    settings, case = study.settings, study.case
    if not settings.certify:
        return
    unchecked = "the exact check does not apply {}, so no exact cost can be set against a bound; {}"
    reason = ""
    if not settings.verify:
        reason = "needs the exact check, which verify = false turns off; turn that on"
    elif not has_pressures(case):
        reason = "needs the pipes' k_mw_per_bar, or both length_km and diameter_mm; give those"
    elif settings.security != "none":
        reason = unchecked.format("security", "set security to none")
    elif "cap_t" in case.carbon:
        reason = unchecked.format("[carbon] cap_t", "give CO2 a price in its place")
    elif rules := yearly_rules(case):
        reason = unchecked.format(rules[0], "take that out")
    elif not limits_builds_alone(study):
        reason = unchecked.format("your own constraints on operation", "keep those on builds alone")
    elif case.nodes.empty and not exact_rules(study).ac:
        reason = "the case has no reactive or voltage limits, and so no exact check; give some, or use power linear-ac"
    elif lines := _unlike_on_a_dead_island(case):
        reason = (
            f"there is no valid relaxation of the lines {listing(lines)}, which may be cut off from every source and "
            "have a tap, a shift or limits that rule out an idle line; take them out, or connect them"
        )
    if reason:
        raise InputError(f"setting certify: {reason}, or leave out certify")


def _unlike_on_a_dead_island(case: Case) -> list[str]:
    """The exact problem leaves out the lines of a dead island. The relaxation needs them to be able to lie idle."""
    if case.lines.empty:
        return []
    sources = [table for table, _, _ in power_sources(case)]
    firm = {table: np.atleast_2d(old_units(case, table)).min(axis=0) for table in ("lines", *sources)}
    firm["lines"] = firm["lines"] * (case.lines.switchable.to_numpy() == 0)
    buses = case.buses[~energised_buses(case, firm)]
    lines = possible(case.lines)
    lines = lines[lines.from_bus.isin(buses.index) & lines.to_bus.isin(buses.index)]
    charged = lines.b_pu.abs() / 2 * buses.v_max_pu.max() ** 2 * case.base_mva > lines.rating_mva
    driven = (lines.tap != 1) | (lines.shift_deg != 0) | (lines.angle_min_deg > 0) | (lines.angle_max_deg < 0)
    return list(lines.index[charged | driven | (buses.v_min_pu.max() > buses.v_max_pu.min())])


def with_certificate(study: Study, result: Result, fixed: Builds | None) -> tuple[Study, Result]:
    """`result` with its bound, or a better plan that the relaxation found; and the study of the one returned."""
    if not study.settings.certify or result.exact is None:
        return study, result
    with study.tracker.stage("certify", study.deadline, holds=True):
        return _by_relaxation(study, result, fixed)


def _by_relaxation(study: Study, result: Result, fixed: Builds | None) -> tuple[Study, Result]:
    bound, notices, relaxed, builds = -math.inf, [], _relaxation(study, result), builds_of(result)
    tried, gap = [result.builds], study.settings.gap
    try:
        result = with_exact_draws(study, result)
        relaxed = _fitted(relaxed, result, builds, at_exact_points=True)[0]
        for _ in range(_MOST_ROUNDS):
            relaxed.deadline.check()
            solved = solve_study(replace(relaxed, warm_start={} if fixed else builds, floor=bound), fixed)
            if relaxed.draws is not None and solved.outcomes is None:
                raise StoppedError("it could not be solved over all the draws")
            widened = solved.study.corrections.widening > relaxed.corrections.widening
            bound = max(-math.inf if widened else bound, solved.solution.lower_bound)
            relaxed = replace(
                relaxed, corrections=replace(relaxed.corrections, widening=solved.study.corrections.widening)
            )
            builds, plan = solved.builds, builds_table(study.case, solved.builds)
            if _gap(result, bound) <= gap or any(plan.equals(other) for other in tried):
                break
            tried.append(plan)
            study, result = _better_of(study, result, builds)
            relaxed, rise = _fitted(relaxed, result, builds)
            if rise <= gap * abs(bound) / 2:
                break
    except Infeasible:
        proved = "no plan works" if fixed is None else "this plan does not work"
        notices.append(f"the relaxation has no solution, which proves that {proved} under exact physics")
        bound = math.inf
    except (OutOfTime, StoppedError, Unbounded) as failure:
        reason = str(failure) if study.deadline.left else "it ran out of time"
        outcome = "its bound may be weak" if math.isfinite(bound) else "gives no bound"
        notices.append(f"the relaxation was not solved to the end, and {outcome}: {reason}")
    if not result.builds.equals(tried[0]):
        notices.append("the relaxation found this plan, which does better under exact physics than the linear model's")
    return study, _certified(result, bound, notices, given_plan=fixed is not None)


def _relaxation(study: Study, result: Result) -> Study:
    """The study with its physics relaxed, over the same draws or scenarios as the result's cost."""
    case, settings = study.case, study.settings
    draws = study.draws if result.is_over_draws else None
    count = (study.scenarios if draws is None else draws).sizes["scenario"]
    small = count * size_of_a_scenario(case) <= _SMALL
    branches = sum(len(getattr(case, table)) for table in GAS_BRANCHES)
    few = small and branches * count * len(case.levels) * max(len(case.years), 1) <= MOST_FREE_DIRECTIONS
    settings = replace(
        settings,
        power="soc" if exact_rules(study).ac else "dc-losses" if settings.has_losses else "dc",
        gas="weymouth",
        form="milp",
        gap=settings.gap / 2,
        directions="snapshot" if few else "relaxed",
        solver_options=settings.solver_options if settings.form == "milp" else {},
    )
    known = study.corrections
    corrections = Corrections(
        tangents=known.tangents,
        widening=max(known.widening, WIDENING),
        cost_tangents=max(known.cost_tangents, 5 if small else 1),
    )
    relaxed = replace(study, settings=settings, corrections=corrections, draws=draws, provisional=True)
    return replace(relaxed, checkpoint=None, floor=-math.inf, integers={})


def _fitted(relaxed: Study, result: Result, builds: Builds, at_exact_points: bool = False) -> tuple[Study, float]:
    """The relaxation with tangents where it strays from its cones under a plan, and by how much they raise its cost."""
    case, corrections, scenarios = relaxed.case, relaxed.corrections, _to_fit(relaxed, result)
    ac, several = relaxed.settings.power == "soc" and "line_mw" in result.operation, scenarios.sizes["scenario"] > 1
    if ac and at_exact_points and result.exact is not None and "line_mvar" in result.exact:
        corrections = cone_tangents.at_exact_points(corrections, case, builds, result.exact)
    trial = over_scenarios(relaxed.silent(), scenarios)
    trial = replace(
        trial, settings=replace(trial.settings, gap=trial.settings.gap / 20), separable=not trial.settings.risk_weight
    )
    costs: list[float] = []
    with contextlib.suppress(Infeasible):
        for number in range(_MOST_FITS):
            relaxed.deadline.check()
            fitting = replace(trial, corrections=corrections)
            solved = fitting.solve_model(fitting.network(builds))
            costs.append(solved.solution.objective)
            if len(costs) > 3 and costs[-1] - costs[-3] <= max(relaxed.settings.gap, 1e-5) / 10 * abs(costs[-1]):
                break
            finer = (
                cone_tangents.where_violated(corrections, case, builds, solved.operation, several and not number)
                if ac
                else None
            )
            finer = correct_pipes(finer or corrections, case, builds, solved.operation, allow_breaks=False)
            if finer.cones is corrections.cones and finer.tangents == corrections.tangents:
                break
            corrections = finer
        return replace(relaxed, corrections=corrections), costs[-1] - costs[0]
    return replace(relaxed, corrections=corrections), math.inf


def _to_fit(relaxed: Study, result: Result) -> xr.Dataset:
    """All the result's scenarios if they are few; else the likeliest, and two of the costliest."""
    scenarios = result.scenarios
    if scenarios.sizes["scenario"] * size_of_a_scenario(relaxed.case) <= _SMALL:
        return scenarios
    costliest = np.argsort(-kept_outcomes(result).total_cost.to_numpy(), kind="stable")
    chosen = [scenarios.probability.to_numpy().argmax(), costliest[len(costliest) // 5], costliest[0]]
    return scenarios.isel(scenario=list(dict.fromkeys(chosen)))


def _better_of(study: Study, result: Result, builds: Builds) -> tuple[Study, Result]:
    """`result`, or that of another plan if it does better under exact physics."""
    same = replace(study.silent(), draws=study.draws if result.is_over_draws else None)
    with contextlib.suppress(Infeasible):
        solved = solve_study(same, builds)
        other = with_exact_check(solved.study, result_of(solved))
        alike = other.exact is not None and other.is_over_draws == result.is_over_draws
        # The estimate of its exact cost must come close, before every draw is operated.
        promising = alike and _beats(other, result, -MOST_COST_ERROR)
        other = with_exact_draws(solved.study, other) if promising else other
        if promising and not exact_cost_is_estimated(other) and _beats(other, result):
            bound = min(result.lower_bound, other.total_cost)
            return replace(solved.study, tracker=study.tracker), replace(other, status=result.status, lower_bound=bound)
    return study, result


def _beats(result: Result, other: Result, margin: float = 1e-6) -> bool:
    (*failures, cost), (*other_failures, other_cost) = exact_rank(result), exact_rank(other)
    return (failures, cost + margin * abs(cost) if math.isfinite(cost) else cost) < (other_failures, other_cost)


def _exact_cost(result: Result) -> float:
    """Infinite unless the plan is known to work in every snapshot."""
    check = result.exact_check
    if check is None or check.total_cost is None or exact_cost_is_estimated(result):
        return math.inf
    return check.total_cost if check.serves_required_load else math.inf


def _gap(result: Result, bound: float) -> float:
    return relative_gap(bound, _exact_cost(result))


def _certified(result: Result, bound: float, notices: list[str], given_plan: bool) -> Result:
    cost = _exact_cost(result)
    if math.isfinite(cost) and bound - cost > _DISPROVED * max(abs(cost), result.costs.abs().sum(), 1.0):
        bound, notices = -math.inf, ["no bound is certified: the relaxation's was above the plan's own exact cost"]
    elif _WEAK < (gap := _gap(result, bound)) < math.inf:
        notices.append(
            f"the certified bound is weak: the {gap:.1%} that it leaves open may be the relaxation's error alone"
        )
    if exact_cost_is_estimated(result):
        notices.append("no gap is certified: there was no time to operate every draw, so the exact cost is an estimate")
    for notice in notices:
        warn(notice)
    certificate = {"lower_bound": min(bound, cost) if math.isfinite(bound) else None, "given_plan": given_plan}
    figures = {**result.figures, "certificate": certificate}
    return replace(result, figures=figures, notices=(*result.notices, *notices))
