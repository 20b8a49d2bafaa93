"""How a plan fares on draws that it was not made for."""

import warnings
from dataclasses import replace
from typing import Unpack

import pandas as pd

from coplan.case.derived import with_lost_load_priced
from coplan.case.features import refuse_rules_on_the_mean
from coplan.case.keywords import QuestionSettings
from coplan.case.words import listing
from coplan.errors import CoplanWarning, InputError, warn
from coplan.planning.derive import over_scenarios, warn_of_unused, with_settings
from coplan.planning.to_result import builds_of
from coplan.planning.user_constraints import guarded, holds_in_any_draw
from coplan.result import Result
from coplan.results.outcomes import intervals
from coplan.results.record import kept_outcomes, stated_figures
from coplan.solve.parallel.cluster import connected
from coplan.studies.questions.common import failed_outages, study_of
from coplan.studies.questions.draws import operate_draws
from coplan.uncertainty.draws import OTHER_SEEDS, fresh_draws
from coplan.uncertainty.scenarios import seed_of

_ROWS = ["total_cost", "unserved_mwh"]


def out_of_sample(
    result: Result, draws: int = 500, *, confidence: float = 0.95, **settings: Unpack[QuestionSettings]
) -> pd.DataFrame:
    """Operate a result's plan on fresh, equally likely draws from its case's `[uncertainty]`, each as if alone.

    Returns the rows `total_cost` in $/year and `unserved_mwh` a year, each with its expected value `in_sample`,
    its `mean` over the draws, and the `low` and `high` ends of Student's interval for that mean. Lost load with no
    price costs 10,000 $/MWh. A cap on CO2 holds for the mean of the draws. Those that fail an outage are operated
    without it, and counted in a warning and in `attrs["insecure_draws"]`.
    `settings` override the result's own, and `constraints` those that it was made with; `seed` chooses other draws,
    and `directions="level"` lets them share their gas flow directions, which is quicker but can overstate the cost.
    """
    changes = {
        "seed": None,
        "scenarios": None,
        "all_draws": None,
        "certify": None,
        "directions": settings.get("directions") or "snapshot",
    }
    study, runner = study_of(result, "out_of_sample", {**settings, **changes})
    if not isinstance(draws, int) or draws < 2 or not 0 < confidence < 1:
        raise InputError("out_of_sample: give two draws or more, and a confidence between 0 and 1")
    refuse_rules_on_the_mean(study.case, "out_of_sample")
    unused = ("scenarios", "all_draws", "certify", "risk_weight", "risk_level", "checkpoint")
    warn_of_unused(settings, unused, "out_of_sample operates each draw by itself")
    if "constraints" not in settings and study.scenarios.sizes["scenario"] > 1 and not holds_in_any_draw(study):
        raise InputError(
            "out_of_sample: the result's constraints link several scenarios or single some out, and say nothing of "
            "one draw; give those that hold in each draw as constraints=, or constraints=None to leave them out"
        )
    seed = seed_of(study.case, study.settings.seed) + OTHER_SEEDS
    if settings.get("seed") is not None:
        seed = seed_of(study.case, with_settings(study, seed=settings["seed"]).settings.seed)
    if (fresh := fresh_draws(study.case, draws, seed)) is None:
        raise InputError("out_of_sample: the case has nothing to draw from; set load_std or wind_std in [uncertainty]")
    study = over_scenarios(guarded(study, "out_of_sample"), fresh)
    with connected(runner.scheduler) as client, warnings.catch_warnings():
        # What matters is said once, below, and not for each batch.
        warnings.simplefilter("ignore", CoplanWarning)
        study = replace(study, case=with_lost_load_priced(study.case), client=client)
        results = operate_draws(study, builds_of(result))
    table = intervals(pd.concat(map(kept_outcomes, results))[_ROWS], confidence)
    table.insert(0, "in_sample", stated_figures(result))
    table.attrs["insecure_draws"] = _warn_of_failures(results, draws)
    return table


def _warn_of_failures(results: list[Result], draws: int) -> int:
    """Say what went wrong in any draw. Returns the number of draws that fail an outage."""
    insecure = [result for result in results if failed_outages(result.contingencies)]
    if count := sum(result.scenarios.sizes["scenario"] for result in insecure):
        names = listing(sorted(set[str]().union(*(failed_outages(result.contingencies) for result in insecure))))
        warn(f"in {count} of {draws} draws the plan cannot withstand the outage of {names}; their cost leaves it out")
    if inexact := sum(result.exact is not None and not result.summary["exact"]["passed"] for result in results):
        warn(f"in {inexact} of {draws} draws the plan fails its exact check")
    if stopped := sum(result.scenarios.sizes["scenario"] for result in results if result.status != "optimal"):
        warn(f"{stopped} of {draws} draws were not solved to the gap, and may cost less; raise the time_limit")
    for notice in dict.fromkeys(notice for result in results for notice in result.notices):
        warn(notice)
    return count
