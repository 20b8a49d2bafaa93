"""Scenario reduction by cost: keep the draws that cost most under the mean-value plan."""

import contextlib
from dataclasses import replace

import numpy as np
import xarray as xr

from coplan.case.derived import quietly, with_lost_load_priced
from coplan.case.features import rules_on_the_mean, without_rules_on_the_mean
from coplan.case.periods import what_links_levels
from coplan.case.settings import PLAIN
from coplan.errors import InfeasibleError, InputError, warn
from coplan.planning.derive import over_scenarios, with_co2_cap
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.size import batches
from coplan.planning.study import Study
from coplan.planning.user_constraints import guarded, treats_scenarios_alike
from coplan.results.statistics import scenario_costs
from coplan.solve.request import Infeasible
from coplan.uncertainty.reduction import costliest
from coplan.uncertainty.scenarios import make_scenarios


def with_cost_reduction(study: Study) -> Study:
    """If the case asks for it, rank all draws by what the mean-value plan costs to run in them at the peak."""
    case, keep, samples = study.case, study.scenarios.sizes["scenario"], study.scenarios.attrs["samples"]
    if case.uncertainty.get("reduction") != "cost" or not 1 < keep < samples:
        return study
    gap = min(10 * study.settings.gap, 0.01)
    options = study.settings.solver_options if study.settings.form == "milp" else {}
    settings = replace(study.settings, **PLAIN, method="auto", gap=gap, switching=False, solver_options=options)
    trial = with_co2_cap(
        replace(study.silent(), case=without_rules_on_the_mean(with_lost_load_priced(case)), settings=settings), None
    )
    draws, costs = make_scenarios(case, samples, study.settings.seed), None
    left_out = {
        "security": study.settings.security != "none",
        "switching": study.settings.switching,
        "linepack": study.settings.linepack,
        "the CO2 cap": "cap_t" in case.carbon,
        **dict.fromkeys(rules_on_the_mean(case), True),
    }
    if study.hook is not None:
        # They may name levels or scenarios that the ranking lacks, or fail in a draw that will not be kept.
        with contextlib.suppress(InputError, Infeasible):
            constrained = guarded(trial, "the cost reduction")
            if treats_scenarios_alike(over_scenarios(constrained, draws.isel(scenario=[0, 1]))):
                costs = _peak_costs(constrained, draws)
        left_out["your own constraints"] = costs is None
    if costs is None:
        try:
            costs = _peak_costs(replace(trial, hook=None), draws)
        except Infeasible:
            raise InfeasibleError(explain_infeasibility(study, None)) from None
    if parts := [part for part, applies in left_out.items() if applies]:
        warn(f"[uncertainty] reduction: cost ranks the draws without {' or '.join(parts)}, and may miss costly ones")
    chosen = costliest(costs, draws.probability.to_numpy(), keep)
    kept = draws.isel(scenario=chosen.kept).assign(probability=("scenario", chosen.probability))
    return replace(study, scenarios=kept.assign_attrs(distance_mw=np.nan))


def _peak_costs(study: Study, draws: xr.Dataset) -> np.ndarray:
    """Each draw's running cost under the mean-value plan, in the level where that plan's hour costs most.

    Where one level cannot be operated without the others, it is the cost of them all.
    """
    case = study.case
    mean = replace(study, scenarios=make_scenarios(case, 1)).solve(None)
    rate = mean.operation.operating_cost_per_h + mean.operation.lost_load_cost_per_h
    levels = case.levels.assign(rate=rate.sum(set(rate.dims) - {"level"}).to_numpy().round(6))
    peak = levels.sort_index().sort_values(["rate", "factor"], kind="stable").index[-1:]
    if not what_links_levels(case, False) and case.limits.empty:
        study = replace(study, case=quietly(case, levels=case.levels.loc[peak], maintenance=None, sequence=None))
    each = batches(case, draws.sizes["scenario"], len(study.case.levels))
    parts = (over_scenarios(study, draws.isel(scenario=part)) for part in each)
    return np.concatenate([scenario_costs(part.solve(mean.builds).operation, "total").sum(axis=1) for part in parts])
