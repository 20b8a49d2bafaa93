"""Confirm a plan that relies on linepack, which the relaxation that chose it overstates.

1. Operate the plan under exact physics, linearise the gas network there and solve again, as in sequential LP. That
   sizes any continuous capacity afresh, and gives the cost that is stated.
2. Rule the plan out of the relaxation by a no-good cut, and solve that for the next best plan.
3. End once the relaxation's bound on all the other plans is within the gap of the best confirmed one.

This is logic-based Benders decomposition. See Hooker and Ottosson, Mathematical Programming 96 (2003).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from coplan.case.components import is_continuous
from coplan.case.features import has_continuous_candidates, whole_builds, yearly_rules
from coplan.case.schema import ASSETS
from coplan.case.words import counted
from coplan.case.years import Builds, least_builds, most_builds, units_in_service
from coplan.errors import InfeasibleError, StoppedError, warn
from coplan.planning.exact_check import with_exact_check
from coplan.planning.repair import corrected, exact_rank, is_repairable
from coplan.planning.security import solve_securely
from coplan.planning.study import Solved, Study
from coplan.planning.to_result import builds_of, result_of
from coplan.result import Result
from coplan.results.verdict import is_looser
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.request import ROUNDING, Infeasible, relative_gap

_TRUST = 0.02
"""The share of its range by which a pressure may leave the exact point, once the plan is settled."""
_NARROWING = (0.4, 0.1, _TRUST)
_WIDER = 10.0
_MOST_STEPS = 8
OVERSTATED = "linepack is as the relaxation has it, which overstates it: the cost is only a lower bound"


def confirmed(first: Solved, fixed: Builds | None) -> tuple[Study, Result]:
    """The plan that costs least under exact physics of those tried, from the `first` on, with its study."""
    study, settings = first.study, first.study.settings
    tried, solved, others, notices = [_linearised(first, fixed)], first, first.solution.lower_bound, []
    while tried[-1][1].exact is not None:
        best = min(tried, key=lambda pair: _rank(pair[1]))[1]
        if fixed is not None or not _has_whole_candidates(study):
            others = math.inf
        if _rank(best).serves and relative_gap(min(others, best.total_cost), best.total_cost) <= settings.gap:
            break
        if others == math.inf or len(tried) > settings.repairs:
            break
        try:
            study.deadline.check()
            ruled_out = replace(solved.study.corrections, excluded=(*solved.study.corrections.excluded, solved.builds))
            with study.tracker.stage("repair", study.deadline, f"plan {len(tried) + 1} for linepack", holds=True):
                solved = solve_securely(replace(solved.study, corrections=ruled_out, warm_start={}, floor=others), None)
        except Infeasible:
            others = math.inf
            break
        except (StoppedError, OutOfTime):
            break
        others = solved.solution.lower_bound
        if not _rank(best).serves or relative_gap(min(others, best.total_cost), best.total_cost) > settings.gap:
            try:
                tried.append(_linearised(solved, None))
            except SolverFailure:
                break
    checked = [pair for pair in tried if pair[1].exact is not None] or tried
    study, best = min(checked, key=lambda pair: _rank(pair[1]) if pair[1].exact is not None else ())
    if others == math.inf and all(_is_refuted(result) for _, result in checked) and not study.deadline.interrupted:
        raise InfeasibleError(_no_operation(best, fixed))
    serving = [result.lower_bound for _, result in checked if _counts_for_the_bound(result)]
    lower, status = min(others, *serving, best.lower_bound), "optimal"
    if relative_gap(lower, best.total_cost) > settings.gap + 100 * ROUNDING:
        status = "heuristic" if study.deadline.left else "interrupted" if study.deadline.interrupted else "time_limit"
    if status == "heuristic":
        notices.append("the relaxation of linepack leaves this gap to the plans that were not tried; raise repairs")
    room = relative_gap(first.solution.lower_bound, best.total_cost)
    if study.case.valves.can_close.any() and room > settings.gap:
        notices.append(f"the valves' settings are a local optimum; others may cost up to {room:.1%} less")
    for notice in (*best.notices, *notices):
        if "exact check" not in notice and "check is skipped" not in notice:
            warn(notice)
    tried_once = (
        f"linearised at a local optimum for the {counted(len(checked), 'plan')} tried, and relaxed for any other"
    )
    model = f"the linear model, with linepack {'relaxed' if OVERSTATED in best.notices else tried_once}"
    figures = {**best.figures, "relaxation_bound": first.solution.lower_bound, "lower_bound_model": model}
    best = replace(best, notices=(*best.notices, *notices), repairs=len(checked) - 1)
    return study, replace(best, lower_bound=lower, status=status, figures=figures)


def _counts_for_the_bound(result: Result) -> bool:
    return result.exact is None or (result.is_secure and not _is_refuted(result) and not _rank(result).unserved)


def _is_refuted(result: Result) -> bool:
    """Whether the plan has an exact operation, near which the linearised model cannot keep the study's rules."""
    return result.exact is not None and bool(result.exact.solved.all()) and OVERSTATED in result.notices


def _no_operation(closest: Result, fixed: Builds | None) -> str:
    assert closest.exact_check is not None
    rules = [f"no operation is found that keeps {rule}" for rule in yearly_rules(closest.case)]
    reasons = closest.exact_check.problems or rules or ["no operation is found that keeps your outages and constraints"]
    headline = "no plan serves this case" if fixed is None else "this plan cannot serve the case"
    advice = "only the relaxation, which overstates linepack, serves it; add candidates, or price lost load"
    return "\n".join([headline, *(f"- under exact linepack, {reason}" for reason in reasons), f"- {advice}"])


def _has_whole_candidates(study: Study) -> bool:
    case = study.case
    return any(((most_builds(case, t) > least_builds(case, t)) & ~is_continuous(case, t)).any() for t in ASSETS)


def _linearised(solved: Solved, fixed: Builds | None) -> tuple[Study, Result]:
    """A plan in the model that is linearised at its exact operation; as it came, if that has no solution."""
    study = solved.study
    sizing = fixed is None and has_continuous_candidates(study.case)
    result = with_exact_check(study, _quiet(solved), outages=False)
    looser, best = is_looser(study.case, result.settings), None
    study = replace(study.silent(), corrections=replace(study.corrections, excluded=()))
    for step in range(_MOST_STEPS):
        if result.exact is None or not result.exact.solved.all():
            break
        if step and is_repairable(study):
            study = replace(corrected(study, result, repeated=False), warm_start={})
        # What the exact problem does not know of, and new sizes, may need the gas to flow otherwise.
        trusts = _NARROWING if looser else [max(_TRUST * (_WIDER / 2**step if sizing else 1), _TRUST)]
        again = _solve_at(study, builds_of(result), result.exact, trusts[0], sizing)
        for trust in trusts[1:]:
            again = again and _solve_at(again.study, again.builds, again.operation, trust, sizing)
        if again is None:
            break
        study, cost = again.study, _rank(result).cost
        result = with_exact_check(study, _quiet(again))
        if result.exact is None:
            break
        if best is None or (not _passes(result), _rank(result)) < (not _passes(best[1]), _rank(best[1])):
            best = replace(study, tracker=solved.study.tracker), result
        # New sizes or valve settings may lower the cost, and then call for another linearisation.
        moves = sizing or (not looser and study.case.valves.can_close.any())
        settled = not moves or abs(_rank(result).cost - cost) <= study.settings.gap / 2 * abs(cost)
        if (_passes(result) and settled) or (step and not (moves or is_repairable(study))):
            break
    relaxed = replace(solved, notices=(*solved.notices, OVERSTATED))
    return best or (solved.study, with_exact_check(solved.study, _quiet(relaxed)))


def _quiet(solved: Solved) -> Result:
    return result_of(solved, quiet=True)


def _passes(result: Result) -> bool:
    return result.exact_check is not None and result.exact_check.passed


class _Rank(NamedTuple):
    """Lower is better."""

    unsolved: float
    unconfirmed: bool
    unserved: float
    insecure: bool
    cost: float

    @property
    def serves(self) -> bool:
        return not (self.unconfirmed or self.unserved or self.insecure)


def _rank(result: Result) -> _Rank:
    unsolved, unserved, cost = exact_rank(result)
    # The exact cost leaves out what outages and yearly rules add.
    cost = result.total_cost if is_looser(result.case, result.settings) and math.isfinite(cost) else cost
    return _Rank(unsolved, OVERSTATED in result.notices, unserved, not result.is_secure, cost)


def _solve_at(study: Study, builds: Builds, state: xr.Dataset, trust: float, sizing: bool) -> Solved | None:
    """A plan, with the gas network linearised at a `state`. None if that cannot serve it."""
    units = units_in_service(study.case, "pipes", builds["pipes"])
    # With no pipe in service, the exact operation has no flows.
    flow = state.get("pipe_mw", state.pressure_bar.sum("node") * (0.0 * units))
    point, solved = state[["pressure_bar"]].assign(pipe_mw=flow, pipe_units=units), None
    decided = whole_builds(study.case, builds) if sizing else {}
    for room in dict.fromkeys([trust, min(trust * _WIDER, 1.0)]):
        corrections = replace(study.corrections, linepack=point.assign_attrs(trust=room))
        try:
            at_point = replace(study, corrections=corrections, decided=decided, deadline=study.deadline.unlimited())
            wider = solve_securely(at_point, None if sizing else builds)
            if (is_secure := _quiet(wider).is_secure) or solved is None:
                solved = replace(wider, study=replace(wider.study, deadline=study.deadline, decided={}))
            if is_secure:
                break
        except (Infeasible, StoppedError) as error:
            # A solver's failure does not show that the plan cannot serve.
            if isinstance(error, SolverFailure) and solved is None:
                raise
    return solved
