"""Confirm a plan that relies on linepack, which the relaxation that chose it overstates.

1. Operate the plan under exact physics, linearise the gas network there and solve again, as in sequential LP. That
   sizes any continuous capacity afresh, and gives the cost that is stated.
2. Rule the plan out of the relaxation by a no-good cut, and solve that for the next best plan.
3. End once the relaxation's bound on all the other plans is within the gap of the best confirmed one.

This is logic-based Benders decomposition. See Hooker and Ottosson, Mathematical Programming 96 (2003).
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from coplan.case.components import is_continuous
from coplan.case.features import has_continuous_candidates
from coplan.case.schema import ASSETS
from coplan.case.years import Builds, least_builds, most_builds, units_in_service
from coplan.errors import StoppedError, warn
from coplan.planning.exact_check import corrected, exact_rank, is_repairable, with_exact_check
from coplan.planning.security import solve_securely
from coplan.planning.study import Solved, Study
from coplan.planning.to_result import builds_of, result_of
from coplan.result import Result
from coplan.results.verdict import is_looser
from coplan.solve.deadline import OutOfTime
from coplan.solve.request import ROUNDING, Infeasible, relative_gap

_TRUST = 0.02
"""The share of its range by which a pressure may leave the exact point, once the plan is settled."""
_WIDER = 10.0
_MOST_STEPS = 8
OVERSTATED = "linepack is as the relaxation has it, which overstates it: the cost is only a lower bound"


def confirmed(first: Solved, fixed: Builds | None) -> tuple[Study, Result]:
    """The plan that costs least under exact physics of those tried, from the `first` on, with its study."""
    study, settings = first.study, first.study.settings
    tried, solved, others, notices = [_linearised(first, fixed)], first, first.solution.lower_bound, []
    while tried[-1][1].exact is not None:
        best = min(tried, key=lambda pair: exact_rank(pair[1]))[1]
        if fixed is not None or not _has_whole_candidates(study):
            others = math.inf
        if exact_rank(best)[1] == 0 and relative_gap(min(others, best.total_cost), best.total_cost) <= settings.gap:
            break
        if others == math.inf or len(tried) > settings.repairs:
            break
        try:
            study.deadline.check()
            ruled_out = replace(solved.study.corrections, excluded=(*solved.study.corrections.excluded, solved.builds))
            solved = solve_securely(replace(solved.study, corrections=ruled_out, warm_start={}, floor=others), None)
        except Infeasible:
            others = math.inf
            break
        except (StoppedError, OutOfTime):
            break
        others = solved.solution.lower_bound
        if exact_rank(best)[1] > 0 or relative_gap(min(others, best.total_cost), best.total_cost) > settings.gap:
            tried.append(_linearised(solved, None))
    checked = [pair for pair in tried if pair[1].exact is not None] or tried
    study, best = min(checked, key=lambda pair: exact_rank(pair[1]) if pair[1].exact is not None else ())
    serving = [result.lower_bound for _, result in checked if result.exact is None or exact_rank(result)[1] == 0]
    lower, status = min(others, *serving, best.lower_bound), "optimal"
    if relative_gap(lower, best.total_cost) > settings.gap + 100 * ROUNDING:
        status = "heuristic" if study.deadline.left else "interrupted" if study.deadline.interrupted else "time_limit"
    if status == "heuristic":
        notices.append("the relaxation of linepack leaves this gap to the plans that were not tried; raise repairs")
    if study.corrections.linepack is None:
        notices.append(OVERSTATED)
    for notice in (*best.notices, *notices):
        if "exact check" not in notice and "check is skipped" not in notice:
            warn(notice)
    model = f"the linear model, with linepack linearised for the {len(checked)} plan(s) tried and relaxed for any other"
    figures = {**best.figures, "relaxation_bound": first.solution.lower_bound, "lower_bound_model": model}
    found = {"notices": (*best.notices, *notices), "history": first.study.history_table(), "repairs": len(checked) - 1}
    return study, replace(best, lower_bound=lower, status=status, figures=figures, **found)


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
        trust = _TRUST * (_WIDER if looser else _WIDER / 2**step if sizing else 1)
        if (again := _solve_at(study, result, max(trust, _TRUST), sizing)) is None:
            break
        study, cost = again.study, exact_rank(result)[2]
        result = with_exact_check(study, _quiet(again))
        if result.exact is None:
            break
        if best is None or _rank(result) < _rank(best[1]):
            best = study, result
        settled = not sizing or abs(exact_rank(result)[2] - cost) <= study.settings.gap / 2 * abs(cost)
        if (_rank(result)[0] == 0 and settled) or (step and not (sizing or is_repairable(study))):
            break
    return best or (solved.study, with_exact_check(solved.study, _quiet(solved)))


def _quiet(solved: Solved) -> Result:
    return result_of(solved, quiet=True)


def _rank(result: Result) -> tuple[float, ...]:
    check = result.exact_check
    return (0 if check is not None and check.passed else 1, *exact_rank(result))


def _solve_at(study: Study, result: Result, trust: float, sizing: bool) -> Solved | None:
    """The plan of `result`, with the gas network linearised at its exact operation. None if that cannot serve it."""
    assert result.exact is not None
    builds = builds_of(result)
    point = result.exact[["pressure_bar", "pipe_mw"]].assign(
        pipe_units=units_in_service(study.case, "pipes", builds["pipes"])
    )
    whole = {
        table: built.where(~is_continuous(study.case, table), np.nan) for table, built in builds.items() if built.size
    }
    for room in dict.fromkeys([trust, min(trust * _WIDER, 1.0)]):
        corrections = replace(study.corrections, linepack=point.assign_attrs(trust=room))
        with contextlib.suppress(Infeasible, StoppedError):
            at_point = replace(
                study, corrections=corrections, decided=whole if sizing else {}, deadline=study.deadline.unlimited()
            )
            solved = solve_securely(at_point, None if sizing else builds)
            return replace(solved, study=replace(solved.study, deadline=study.deadline, decided={}))
    return None
