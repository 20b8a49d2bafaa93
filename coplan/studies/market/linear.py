"""The market of any case, cleared by the planning model: the plan of least total cost has the greatest welfare."""

from dataclasses import replace
from typing import Any

import pandas as pd

from coplan.case.case import Case
from coplan.case.derived import quietly
from coplan.case.features import whole_builds
from coplan.case.periods import what_links_levels
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, StoppedError, warn
from coplan.model.investment import build_variables
from coplan.planning.derive import with_settings
from coplan.planning.exact_check import with_exact_check
from coplan.planning.fictitious_losses import with_least_losses
from coplan.planning.full_year import with_full_year
from coplan.planning.loop import finished, first_plan
from coplan.planning.size import refuse_if_too_large
from coplan.planning.study import Solved, Study
from coplan.planning.to_result import result_of
from coplan.result import Result
from coplan.results.builds import read_builds
from coplan.results.statistics import expected
from coplan.solve.deadline import Deadline
from coplan.solve.request import ROUNDING, Infeasible
from coplan.studies.market.accounts import CO2_CAP, Accounts, accounts_of
from coplan.studies.market.benefit import gap_base
from coplan.studies.market.gains import gains_of_all

_RULES = (CO2_CAP, "shares", "limits")
_MATERIAL_SHARE = 0.01


def linear_market(study: Study, given: Builds | None, options: dict[str, Any]) -> Result:
    """The market's result for the `given` plan, or for the best one, against building nothing."""
    # The accounts are read from one model of all the levels.
    refuse_if_too_large(study.case, study.settings)
    nothing = read_builds(study.case, {}, budgeted=False)
    base = _with_nothing_built(study, nothing)
    solved = first_plan(with_settings(study, directions=base.study.settings.directions), given)
    if (directions := solved.study.settings.directions) != base.study.settings.directions:
        base = _with_nothing_built(with_settings(study, directions=directions), nothing)
    if "commitment" not in what_links_levels(study.case, False):
        base, solved = _tightened(base, nothing, base, solved), _tightened(solved, given, base, solved)
    (base, before), (solved, after) = _priced(base, nothing), _priced(solved, given)
    without, result = result_of(base, quiet=True), result_of(solved)
    result = _compared(result, without, before, after, searched=given is None)
    if "cap_t" in study.case.carbon:
        result.figures["co2_price_per_t"] = _by_year(solved.study.co2_shadow_price)
    study = replace(solved.study, tracker=study.tracker, deadline=study.deadline)
    # What the clearing with nothing built leaves open is an error of the net benefit too.
    unproved = max(each.total_cost - each.lower_bound for each in (result, without))
    is_closed = unproved <= study.settings.gap * result.figures["gap_base"] + 100 * ROUNDING * abs(result.total_cost)
    stopped = "heuristic" if study.deadline.left else "interrupted" if study.deadline.interrupted else "time_limit"
    result = replace(
        result, study="market", status="optimal" if is_closed else stopped, settings={**result.settings, **options}
    )
    return finished(study, with_full_year(study, with_exact_check(study, result)))


def _with_nothing_built(study: Study, nothing: Builds) -> Solved:
    """Limits on units alone are rules for a plan, like `min_new`, and so do not hold here."""
    try:
        return first_plan(replace(study.silent(), case=_without_limits_on_units(study.case)), nothing)
    except InfeasibleError as error:
        raise InfeasibleError(
            "with nothing built the market cannot be cleared, so there is no welfare to compare a plan with; "
            f"price lost load in [lost_load], or use plan\n{error}"
        ) from None


def _without_limits_on_units(case: Case) -> Case:
    terms = case.limit_terms
    kept = case.limits.index.isin(terms.limit[terms.per_mwh != 0])
    if kept.all():
        return case
    return quietly(case, limits=case.limits[kept], limit_terms=terms[terms.limit.isin(case.limits.index[kept])])


def _tightened(solved: Solved, fixed: Builds | None, base: Solved, planned: Solved) -> Solved:
    """A search's gap is a share of the total cost, and a market's of the net benefit, which may be far less."""
    study, found, base_cost = solved.study, solved.solution, base.solution.objective
    allowed = study.settings.gap * gap_base(base_cost - planned.solution.objective, base_cost)
    if found.objective - found.lower_bound <= allowed + ROUNDING * abs(found.objective) or not study.deadline.left:
        return solved
    tighter = with_settings(study, gap=min(0.7 * allowed / max(abs(found.objective), 1.0), study.settings.gap))
    try:
        again = first_plan(replace(tighter, warm_start=solved.builds if fixed is None else {}), fixed)
    except StoppedError:
        return solved
    best = min(again, solved, key=lambda each: each.solution.objective)
    bound = min(max(found.lower_bound, again.solution.lower_bound), best.solution.objective)
    return replace(
        best,
        study=with_settings(best.study, gap=study.settings.gap),
        solution=replace(best.solution, lower_bound=bound),
    )


def _priced(solved: Solved, fixed: Builds | None) -> tuple[Solved, Accounts]:
    """The same plan as one LP, with its whole numbers held. Its continuous capacity then earns what it costs."""
    study = replace(solved.study.silent().on_highs(), deadline=Deadline())
    network = study.network(fixed)
    # What the plan leaves out stays out, which makes the LP far quicker.
    whole = whole_builds(study.case, solved.builds)
    model, held = network.model, build_variables({t: whole[t].where(solved.builds[t] > 0, 0) for t in whole})
    for name in (*model.integers, *model.binaries):
        if name not in held and (model.variables[name].labels >= 0).any():
            held[name] = solved.solution.value(model.variables[name]).round()
    try:
        priced = study.solve_model(network, method="direct", pinned=held)
    except Infeasible:
        # The search met its constraints only within a tolerance.
        priced = study.solve_model(network, method="direct", hint=held)
    accounts, first = accounts_of(network, priced.solution), solved.solution
    solution = replace(priced.solution, method=first.method, lower_bound=first.lower_bound)
    study = replace(priced.study, settings=solved.study.settings)
    return with_least_losses(replace(priced, study=study, solution=solution, notices=solved.notices)), accounts


def _compared(result: Result, without: Result, before: Accounts, after: Accounts, searched: bool) -> Result:
    """`result` with what its plan changes."""
    net = without.total_cost - result.total_cost
    gain = net + float(result.costs.investment_cost)
    rents = pd.DataFrame(
        {"rent": after.rents, "change": after.rents - before.rents.reindex_like(after.rents).fillna(0)}
    )
    rents = rents.reset_index()
    of_rules = rents["table"].isin(_RULES)
    figures: dict[str, Any] = {
        "net_benefit": net,
        "net_benefit_bound": without.total_cost - result.lower_bound if searched else None,
        "welfare_gain": gain,
        "congestion_rent": float(rents.rent[~of_rules].sum()),
        "congestion_rent_change": float(rents.change[~of_rules].sum()),
        **({} if len(result.case.years) else {"build_years": {}}),
        "gap_base": gap_base(net, without.total_cost),
        "lower_bound_model": "the linear model" if searched else "this plan's clearing; no other plan was tried",
    }
    if of_rules.any():
        figures |= {
            "rule_rent": float(rents.rent[of_rules].sum()),
            "rule_rent_change": float(rents.change[of_rules].sum()),
        }
    tables = {"gains": gains_of_all(result.case, after.surplus - before.surplus, result.builds), "rents": rents}
    notices = _notices(result, without, gain)
    for notice in notices:
        warn(notice)
    return replace(result, tables=tables, figures=figures, notices=(*result.notices, *notices))


def _notices(result: Result, without: Result, gain: float) -> list[str]:
    notices = [f"with nothing built, {notice}" for notice in without.notices if notice not in result.notices]
    avoided = expected(without.operation, "lost_load_cost_per_h") - expected(result.operation, "lost_load_cost_per_h")
    if avoided > _MATERIAL_SHARE * gain > 0:
        unserved = without.indices.filter(like="unserved").sum()
        notices.append(
            f"with nothing built, {unserved:,.0f} MWh a year go unserved, so the price of lost load makes up "
            f"{avoided / gain:.0%} of the gain in welfare"
        )
    return notices


def _by_year(price: Any) -> Any:
    """One number, or over several years one for each."""
    if not getattr(price, "dims", ()):
        return float(price)
    return {str(year): float(value) for year, value in price.to_series().items()}
