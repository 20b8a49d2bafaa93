"""Check a plan under exact physics, and plan again on a tightened model while it fails."""

import contextlib
import math
from dataclasses import replace

from coplan.case.schema import GAS_LINKS
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, StoppedError
from coplan.physics.exact import has_ac_data, operate_plan
from coplan.physics.program import Rules
from coplan.solve.highs import OutOfTime
from coplan.solve.progress import Infeasible
from coplan.studies.diagnosis import explain_infeasibility
from coplan.studies.exact_outages import with_exact_outages
from coplan.studies.outcome import builds_of, result_of
from coplan.studies.repair import correct
from coplan.studies.result import Result
from coplan.studies.security import solve_securely
from coplan.studies.study import Study
from coplan.studies.verification import MOST_COST_ERROR, is_looser

_MOST_REPEATS = 5
_MOST_FREE_DIRECTIONS = 300
"""Gas links times snapshots, up to which coplan itself turns to a direction for each snapshot."""


def may_free_directions(study: Study) -> bool:
    """Whether the case is small enough for a gas direction in each snapshot, and does not have that yet."""
    scenarios, case = study.scenarios.sizes["scenario"], study.case
    links = sum(len(getattr(case, table)) for table in GAS_LINKS) * (study.settings.gas == "weymouth")
    shared = study.settings.directions == "level" and scenarios > 1
    return shared and 0 < links * scenarios * len(case.levels) * max(len(case.years), 1) <= _MOST_FREE_DIRECTIONS


def checked(study: Study, result: Result) -> Result:
    """`result` with its exact operation, or with a notice of why it has none."""
    settings, case, deadline = study.settings, study.case, study.deadline
    if not settings.verify:
        return result
    ac, notices = settings.power == "linear-ac" or has_ac_data(case), list(result.notices)
    if len(case.buses) and not ac:
        notices.append("the AC check is skipped, as the case has no reactive or voltage limits")
    if not (ac and len(case.buses)) and case.nodes.empty:
        return replace(result, notices=tuple(notices))
    if study.hook is not None:
        notices.append("the exact check does not apply your own constraints")
    if "cap_t" in case.carbon:
        notices.append("the exact check does not apply the CO2 cap")
    rules = Rules(ac, settings.has_losses, settings.dispatch == "scheduled", settings.loss_price)
    arguments = case, builds_of(result), study.scenarios, result.operation, rules, study.request().workers
    try:
        exact = operate_plan(*arguments, lambda: deadline.interrupted, study.client)
        return with_exact_outages(study, replace(result, exact=exact, notices=tuple(notices)), ac)
    except OutOfTime:
        return replace(result, notices=(*notices, "the exact check is skipped, as the run was interrupted"))


def repaired(study: Study, fixed: Builds | None, first: Result) -> Result:
    """Tighten the model and plan again until a plan passes. Returns the cheapest under exact physics."""
    settings, case, results = study.settings, study.case, [first]
    # A planner who asks for a coarser model gets that model's optimum.
    if (len(case.buses) and settings.power != "linear-ac") or (len(case.nodes) and settings.gas != "weymouth"):
        return first
    if settings.switching:
        return first  # What is learnt of a line in one switch state does not hold in another.
    ending: list[str] = []
    previous_error = math.inf
    while not (verdict := results[-1].summary["exact"])["passed"] and len(results) <= settings.repairs:
        last, repeats = results[-1], sum(result.builds.equals(results[-1].builds) for result in results) - 1
        error = verdict["cost_error"] or 0.0
        if is_looser(case, last.settings):
            error = min(error, 0.0)
        closing_in = abs(error) > MOST_COST_ERROR and (repeats < 2 or abs(error) < 0.7 * abs(previous_error))
        if repeats >= _MOST_REPEATS or (repeats and verdict["serves_required_load"] and not closing_in):
            break  # The plan is settled, and so is what it really costs.
        previous_error = error
        assert last.exact is not None
        finer = replace(study.settings, sides=min(2 * settings.sides, 256))
        if error > MOST_COST_ERROR and may_free_directions(study):
            finer = replace(finer, directions="snapshot")
        operations = last.operation, last.exact
        corrections = correct(study.corrections, case, builds_of(last), *operations, finer.sides, repeats > 0)
        if error < -MOST_COST_ERROR:
            corrections = replace(corrections, cost_tangents=min(3 * corrections.cost_tangents, 27))
        tighter = replace(study, settings=finer, corrections=corrections, history=[], likely=builds_of(last))
        try:
            study.deadline.check()
            solved = solve_securely(tighter, fixed)
            again = checked(solved.study, result_of(solved, len(results)))
        except Infeasible:
            if (
                not any(result.summary["exact"]["serves_required_load"] for result in results)
                and corrections.lines is None
                and settings.security == "none"
            ):
                # The pipes' corrections only ever cut off what exact physics forbids.
                raise InfeasibleError(explain_infeasibility(tighter, fixed)) from None
            ending.append("the repair ended because its tightened model has no plan; add candidates")
            break
        except (StoppedError, OutOfTime) as failure:
            ending.append(f"the repair ended early: {failure}" if study.deadline.left else "the repair ran out of time")
            break
        if again.exact is None:
            break
        study = solved.study
        results.append(again)
    return _cheapest(study, results, ending)


def _cheapest(study: Study, results: list[Result], notices: list[str]) -> Result:
    """The plan that costs least under exact physics, as the latest model sees it."""

    def rank(result: Result) -> tuple[float, float, float]:
        verdict = result.summary["exact"]
        unserved = sum(value for name, value in verdict["indices"].items() if name.startswith("unserved"))
        cost = math.inf if verdict["total_cost"] is None else verdict["total_cost"]
        return -verdict["solved"], 0.0 if verdict["serves_required_load"] else 1.0 + unserved, cost

    best, last = min(reversed(results), key=rank), results[-1]
    if best.builds.equals(last.builds) and rank(last)[:2] <= rank(best)[:2]:
        best = last
    elif best is not last:
        with contextlib.suppress(Infeasible, StoppedError):
            seen = result_of(solve_securely(study.aside(), builds_of(best)), last.repairs)
            if not seen.is_secure and last.is_secure:
                return replace(last, notices=(*last.notices, *notices))
            bound = min(last.lower_bound, seen.total_cost)
            best = replace(
                seen,
                exact=best.exact,
                notices=best.notices,
                status=last.status,
                lower_bound=bound,
                history=last.history,
            )
        notices = [*notices, "an earlier round's plan is returned, as it costs less under exact physics"]
    return replace(best, notices=(*best.notices, *notices))
