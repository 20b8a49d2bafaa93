"""Check a plan under exact physics, and plan again on a tightened model while it fails."""

import contextlib
import math
from dataclasses import replace

from coplan.case.schema import GAS_BRANCHES
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, StoppedError
from coplan.physics.exact import has_ac_data, operate_plan
from coplan.physics.program import Rules
from coplan.planning.corrections import correct
from coplan.planning.exact_outages import with_exact_outages
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.security import solve_securely
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of, result_of
from coplan.result import Result
from coplan.results.verdict import MOST_COST_ERROR, ExactCheck, is_looser
from coplan.solve.deadline import OutOfTime
from coplan.solve.request import Infeasible

_MOST_REPEATS = 5
_MOST_FREE_DIRECTIONS = 300
"""Gas branches times snapshots, up to which coplan may switch to a flow direction for each snapshot."""


def may_free_directions(study: Study) -> bool:
    """Whether the case is small enough for a gas direction in each snapshot, and does not have that yet."""
    scenarios, case = study.scenarios.sizes["scenario"], study.case
    links = sum(len(getattr(case, table)) for table in GAS_BRANCHES) * (study.settings.gas == "weymouth")
    shared = study.settings.directions == "level" and scenarios > 1
    return shared and 0 < links * scenarios * len(case.levels) * max(len(case.years), 1) <= _MOST_FREE_DIRECTIONS


def with_exact_check(study: Study, result: Result) -> Result:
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


def repair(study: Study, fixed: Builds | None, first: Result) -> Result:
    """Tighten the model and plan again until a plan passes. Returns the cheapest under exact physics."""
    settings, case, results = study.settings, study.case, [first]
    # A planner who asks for a coarser model gets that model's optimum.
    if (len(case.buses) and settings.power != "linear-ac") or (len(case.nodes) and settings.gas != "weymouth"):
        return first
    if settings.switching:
        return first  # What is learnt of a line in one switch state does not hold in another.
    ending: list[str] = []
    previous_error = math.inf
    while not (verdict := _verdict(results[-1])).passed and len(results) <= settings.repairs:
        last, repeats = results[-1], sum(result.builds.equals(results[-1].builds) for result in results) - 1
        error = verdict.cost_error or 0.0
        if is_looser(case, last.settings):
            error = min(error, 0.0)
        converging = abs(error) > MOST_COST_ERROR and (repeats < 2 or abs(error) < 0.7 * abs(previous_error))
        if repeats >= _MOST_REPEATS or (repeats and verdict.serves_required_load and not converging):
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
        tighter = replace(study, settings=finer, corrections=corrections, history=[], warm_start=builds_of(last))
        try:
            study.deadline.check()
            solved = solve_securely(tighter, fixed)
            again = with_exact_check(solved.study, result_of(solved, len(results)))
        except Infeasible:
            if (
                not any(_verdict(result).serves_required_load for result in results)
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
    """The plan that costs least under exact physics, with its linear figures from the latest model."""

    def rank(result: Result) -> tuple[float, float, float]:
        verdict = _verdict(result)
        unserved = sum(value for name, value in verdict.indices.items() if name.startswith("unserved"))
        cost = math.inf if verdict.total_cost is None else verdict.total_cost
        return -verdict.solved, 0.0 if verdict.serves_required_load else 1.0 + unserved, cost

    best, last = min(reversed(results), key=rank), results[-1]
    if best.builds.equals(last.builds) and rank(last)[:2] <= rank(best)[:2]:
        best = last
    elif best is not last:
        with contextlib.suppress(Infeasible, StoppedError):
            seen = result_of(solve_securely(study.silent(), builds_of(best)), last.repairs)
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


def _verdict(result: Result) -> ExactCheck:
    verdict = result.exact_check
    assert verdict is not None
    return verdict
