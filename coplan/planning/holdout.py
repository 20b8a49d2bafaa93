"""Set a result beside its plan's outcomes in the draws that were dropped, and in fresh ones. Warn if they differ."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import demand_mw
from coplan.case.schema import CARRIERS
from coplan.case.settings import UNCERTAINTY, with_defaults
from coplan.errors import StoppedError, warn
from coplan.planning.draw_trials import Trial
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of, with_outcomes
from coplan.planning.user_constraints import holds_in_any_draw
from coplan.result import Result
from coplan.results.build_list import amount
from coplan.results.outcomes import CONFIDENCE, FIGURES, failing, intervals, means
from coplan.results.record import kept_outcomes, stated_figures
from coplan.results.verdict import MOST_COST_ERROR, UNSERVED_SHARE
from coplan.solve.deadline import OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.uncertainty.draws import OTHER_SEEDS, all_draws, fresh_draws
from coplan.uncertainty.scenarios import seed_of

_HOURS = 1.0
_NAMES = {
    "total_cost": ("costs", amount),
    "unserved_mwh": ("leaves unserved", "{:,.1f} MWh a year".format),
    "loss_of_load_hours": ("loses load for", "{:,.1f} hours a year".format),
}


def with_holdout(study: Study, result: Result, fresh: bool) -> Result:
    """`result` with its plan's outcome in every draw, and if `fresh`, the figures of draws that it has not seen."""
    case, seed = study.case, seed_of(study.case, study.settings.seed)
    options = with_defaults(case.uncertainty, UNCERTAINTY)
    dropped = None if result.draws is not None else all_draws(case, study.scenarios, seed)
    count = min(options["samples"], options["holdout"]) if "holdout" not in case.uncertainty else options["holdout"]
    sampled = fresh and study.scenarios.attrs["source"] == "sampled" and count > 1
    unseen = fresh_draws(case, count, seed + OTHER_SEEDS) if sampled else None
    if dropped is None and unseen is None:
        return _with_notices(result, _of_draws(study, result))
    if study.settings.linepack:
        return _with_notices(result, ["the plan is not tried on other draws, as linepack needs exact physics in each"])
    if not holds_in_any_draw(study, dropped):
        return _with_notices(
            result, ["the plan is not tried on other draws, as your constraints name scenarios or link them"]
        )
    kept, stated = kept_outcomes(result), stated_figures(result)
    try:
        study.deadline.check()
        study.tracker.announce("draws", study.deadline, "trying the plan on other draws")
        trial = Trial(study, builds_of(result), means(kept).total_cost, [d for d in (dropped, unseen) if d is not None])
        if dropped is not None:
            result = with_outcomes(study, result, trial.outcomes(dropped, costliest_first=True), planned_for=False)
        notices = _of_draws(study, result)
        if unseen is not None:
            figures, found = _of_fresh_draws(case, unseen, trial.outcomes(unseen, costliest_first=False), stated)
            result, notices = replace(result, figures={**result.figures, "holdout": figures}), notices + found
        return _with_notices(result, notices)
    except SolverFailure as failure:
        return _with_notices(result, [f"the plan is not tried on other draws: {failure}"])
    except (OutOfTime, StoppedError):
        return _with_notices(result, ["there was no time to try the plan on other draws"])


def _with_notices(result: Result, notices: list[str]) -> Result:
    for notice in notices:
        warn(notice)
    return replace(result, notices=(*result.notices, *notices))


def _of_draws(study: Study, result: Result) -> list[str]:
    """What the scenarios miss of the draws that they were kept of."""
    if (figures := result.figures.get("draws")) is None or figures["planned_for"]:
        return []
    stated = stated_figures(result)
    found = pd.Series({name: figures[name] for name in FIGURES})
    place = f"over all its {figures['count']:,} draws"
    least = _material(study.case, study.scenarios, stated)
    if figures["operated"] < figures["count"]:
        # The others may shed too, so only more than was stated says anything.
        least = least.where((found > stated) | (least.index == "total_cost"), np.inf)
    notices = _differences(place, found, stated, least)
    if notices and study.case.uncertainty.get("reduction", "adaptive") != "adaptive":
        notices[0] += "; leave out [uncertainty] reduction to plan for them"
    if figures.get("exceed_co2_cap"):
        notices.append(f"{place}, keeping the CO2 cap costs more than is shown; keep more scenarios, or set all_draws")
    return notices + _failures(figures["failing"], f"its {figures['count']:,}")


def _of_fresh_draws(
    case: Case, draws: xr.Dataset, outcomes: pd.DataFrame, stated: pd.Series
) -> tuple[dict[str, Any], list[str]]:
    outcomes = outcomes[outcomes.operated]
    served = outcomes[np.isfinite(outcomes.total_cost)]
    figures: dict[str, Any] = {"draws": len(outcomes), "failing": int(failing(case, outcomes).sum())}
    notices = _failures(figures["failing"], f"{len(outcomes):,} fresh")
    if len(served) < 2:
        return figures, notices
    table = intervals(served[list(FIGURES)])
    outside = (stated < table.low) | (stated > table.high)
    least = _material(case, draws, stated).where(outside, np.inf)
    differences = _differences(f"on {len(served):,} fresh draws", table["mean"], stated, least)
    figures |= {"confidence": CONFIDENCE, "differs": bool(differences), **table.assign(stated=stated).to_dict("index")}
    return figures, differences + notices


def _material(case: Case, draws: xr.Dataset, stated: pd.Series) -> pd.Series:
    """For each figure, the least difference that is worth a warning."""
    hours = xr.DataArray(case.levels.hours.to_numpy(), dims="level") * draws.probability
    demand = sum(float((demand_mw(case, draws, carrier).clip(min=0) * hours).sum()) for carrier in CARRIERS)
    energy = UNSERVED_SHARE * demand / max(len(case.years), 1)
    return pd.Series([MOST_COST_ERROR * abs(stated.total_cost) + 1e-6, energy + 1e-6, _HOURS], FIGURES)


def _differences(place: str, found: pd.Series, stated: pd.Series, least: pd.Series) -> list[str]:
    parts = [
        f"{verb} {words(found[name])}, not the stated {words(stated[name]).removesuffix(' a year')}"
        for name, (verb, words) in _NAMES.items()
        if abs(found[name] - stated[name]) > least[name]
    ]
    is_safe = not ((found - stated)[list(_NAMES)] > least[list(_NAMES)]).any()
    return [f"{place}, the plan {', and '.join(parts)}" + ", so those err on the safe side" * is_safe] if parts else []


def _failures(count: int, of: str) -> list[str]:
    words = f"in {count:,} of {of} draws the plan cannot serve all the load that has no price in [lost_load]"
    return [f"{words}, or cannot be operated"] if count else []
