"""Operate a plan that was made on fewer hours on all of them, and report the error."""

from dataclasses import replace
from typing import Any

from coplan.case.derived import quietly, with_lost_load_priced
from coplan.case.features import yearly_rules
from coplan.case.schema import COMMITTABLE
from coplan.errors import InputError, StoppedError, warn
from coplan.model.corrections import Corrections
from coplan.planning.commitment import MOST_FOR_ONE_MILP
from coplan.planning.security import solve_securely
from coplan.planning.size import estimated_rows, refuse_if_too_large
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of, result_of
from coplan.planning.windows import in_windows
from coplan.result import Result
from coplan.results.outcomes import FIGURES, counted_weights, failing, means
from coplan.results.record import kept_outcomes
from coplan.results.text import money
from coplan.solve.request import Infeasible
from coplan.solve.twostage.split import MOST_ROWS_FOR_ONE_LP

_MATERIAL_ERROR, _WIDEST_GAP = 0.02, 0.0025
"""The gap of the operation adds to the error, so it is kept well below a material one."""
_NOTICEABLE_MWH = 0.1


def with_full_year(study: Study, result: Result) -> Result:
    """`result` with the figures `full_year`, or with a notice of why it has none."""
    if study.full_case is None or not study.settings.full_year:
        return result
    try:
        with study.tracker.stage("full year", study.deadline, f"{len(study.full_case.levels):,} levels", holds=True):
            figures, notices = _operate(study, result)
        result = replace(result, figures={**result.figures, "full_year": figures})
    except Infeasible:
        notices = [
            "on all the levels the plan cannot be operated, even with load shedding; raise days, weeks or segments"
        ]
    except (InputError, StoppedError) as failure:
        notices = [f"the plan is not operated on all the levels: {failure}"]
    for notice in notices:
        warn(notice)
    return replace(result, notices=(*result.notices, *notices))


def _operate(study: Study, result: Result) -> tuple[dict[str, Any], list[str]]:
    case, settings, known = study.full_case, study.settings, study.corrections
    assert case is not None
    refuse_if_too_large(
        case, replace(settings, scenarios=result.scenarios.sizes["scenario"]), in_windows(case, settings, study.hook)
    )
    committable = sum(getattr(case, table).committable.sum() for table in COMMITTABLE)
    snapshots = len(case.levels) * max(len(case.years), 1) * result.scenarios.sizes["scenario"]
    whole = settings.commitment == "whole" or committable * snapshots <= MOST_FOR_ONE_MILP
    full = replace(
        study.silent(),
        tracker=study.tracker,
        settings=replace(settings, gap=min(settings.gap, _WIDEST_GAP)),
        case=with_lost_load_priced(case),
        scenarios=result.scenarios,
        draws=None,
        corrections=Corrections(tangents=known.tangents, widening=known.widening, cost_tangents=known.cost_tangents),
        contingencies=(),
        whole_units=whole,
        provisional=True,
    )
    operated = result_of(solve_securely(full, builds_of(result)), quiet=True)
    stated, found = _figures(result), _figures(operated)
    error = (stated["total_cost"] - found["total_cost"]) / (abs(found["total_cost"]) or 1.0)
    figures: dict[str, Any] = {"levels": len(case.levels), **found, "gap": operated.gap, "cost_error": error}
    place, notices, fails = f"on all {len(case.levels):,} levels", [], failing(case, kept_outcomes(operated)).any()
    sheds_more = found["unserved_mwh"] > stated["unserved_mwh"] + _NOTICEABLE_MWH
    is_worth_asking = fails or abs(error) > _MATERIAL_ERROR or estimated_rows(case, settings) <= MOST_ROWS_FOR_ONE_LP
    if (rules := yearly_rules(case)) and sheds_more and is_worth_asking:
        # A plan that just keeps a cap on fewer hours may keep it on all of them only by shedding load.
        free = quietly(full.case, carbon={"cap_t": None}, shares=None, limits=None, limit_terms=None)
        without = result_of(solve_securely(replace(full, case=free), builds_of(result)), quiet=True)
        loose = figures["without_yearly_rules"] = _figures(without)
        if (forced := found["unserved_mwh"] - loose["unserved_mwh"]) > _NOTICEABLE_MWH:
            emitted = f" and emits {loose['co2_t']:,.0f} t a year" if "co2_t" in loose else ""
            notices.append(
                f"{place}, the plan keeps {' and '.join(rules)} only by shedding {forced:,.1f} MWh a year; without "
                f"that it costs {money(loose['total_cost'])}{emitted}; plan on more levels, or with a margin"
            )
            found, fails = loose, failing(case, kept_outcomes(without)).any()
    if fails:
        price = max(full.case.lost_load.values())
        notices.append(
            f"{place}, the plan leaves {found['unserved_mwh']:,.1f} MWh a year unserved, counted at up to "
            f"{price:,.0f} $/MWh; raise days, weeks or segments"
        )
    if abs(error) > _MATERIAL_ERROR and not notices:
        side = "above" if error > 0 else "below"
        notices.append(
            f"the stated cost is {abs(error):.1%} {side} the plan's cost {place}; raise days, weeks or segments"
        )
    if not operated.is_secure:
        notices.append(f"{place}, the plan fails some outages; raise days, weeks or segments")
    if settings.linepack:
        notices.append(f"{place}, linepack is relaxed, so that cost is a lower bound")
    if not whole:
        notices.append(f"{place}, commitment is relaxed, so that cost is a lower bound; commitment = whole does not")
    return figures, notices


def _figures(result: Result) -> dict[str, float]:
    """Over a result's scenarios: its cost as the objective counts it, and the expected rest."""
    outcomes = kept_outcomes(result)
    counted = means(outcomes, counted_weights(outcomes, result.settings)).total_cost
    return {**means(outcomes).filter([*FIGURES, "co2_t"]), "total_cost": counted}
