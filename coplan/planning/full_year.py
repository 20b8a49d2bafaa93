"""Operate a plan that was made on fewer hours on all of them, and report the error."""

from dataclasses import replace

from coplan.case.derived import with_lost_load_priced
from coplan.case.schema import COMMITTABLE
from coplan.errors import InputError, StoppedError, warn
from coplan.model.corrections import Corrections
from coplan.planning.commitment import MOST_FOR_ONE_MILP
from coplan.planning.security import solve_securely
from coplan.planning.size import refuse_if_too_large
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of, result_of
from coplan.result import Result
from coplan.results.outcomes import FIGURES, counted_weights, failing, means
from coplan.results.record import kept_outcomes
from coplan.solve.request import Infeasible

_MATERIAL_ERROR = 0.02


def with_full_year(study: Study, result: Result) -> Result:
    """`result` with the figures `full_year`, or with a notice of why it has none."""
    if study.full_case is None or not study.settings.full_year:
        return result
    try:
        figures, notices = _operate(study, result)
        result = replace(result, figures={**result.figures, "full_year": figures})
    except Infeasible:
        notices = ["on all the levels the plan cannot be operated, even with load shedding; plan on more of them"]
    except (InputError, StoppedError) as failure:
        notices = [f"the plan is not operated on all the levels: {failure}"]
    for notice in notices:
        warn(notice)
    return replace(result, notices=(*result.notices, *notices))


def _operate(study: Study, result: Result) -> tuple[dict[str, float], list[str]]:
    case, settings = study.full_case, study.settings
    assert case is not None
    refuse_if_too_large(case, replace(settings, scenarios=result.scenarios.sizes["scenario"]))
    committable = sum(getattr(case, table).committable.sum() for table in COMMITTABLE)
    snapshots = len(case.levels) * max(len(case.years), 1) * result.scenarios.sizes["scenario"]
    whole = settings.commitment == "whole" or committable * snapshots <= MOST_FOR_ONE_MILP
    full = replace(
        study.silent(),
        case=with_lost_load_priced(case),
        scenarios=result.scenarios,
        draws=None,
        corrections=Corrections(tangents=study.corrections.tangents, widening=study.corrections.widening),
        contingencies=(),
        whole_units=whole,
        provisional=True,
    )
    operated = result_of(solve_securely(full, builds_of(result)), quiet=True)
    outcomes = kept_outcomes(operated)
    stated, cost = (
        means(each, counted_weights(each, result.settings)).total_cost for each in (kept_outcomes(result), outcomes)
    )
    error = (stated - cost) / (abs(cost) or 1.0)
    figures = {
        "levels": len(case.levels),
        **means(outcomes).filter([*FIGURES, "co2_t"]),
        "total_cost": cost,
        "cost_error": error,
    }
    place, notices = f"on all {len(case.levels):,} levels", []
    if failing(case, outcomes).any():
        price = max(full.case.lost_load.values())
        notices.append(
            f"{place}, the plan leaves {figures['unserved_mwh']:,.1f} MWh a year unserved, counted at up to "
            f"{price:,.0f} $/MWh; plan on more of them"
        )
    elif abs(error) > _MATERIAL_ERROR:
        notices.append(f"{place}, the plan costs {cost / stated - 1:+.1%} more than is stated; plan on more of them")
    if not operated.is_secure:
        notices.append(f"{place}, the plan fails some outages; plan on more of them")
    if not whole:
        notices.append(f"{place}, commitment is relaxed, so that cost is a lower bound; commitment = whole does not")
    return figures, notices
