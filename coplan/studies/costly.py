"""The reduction that keeps the draws which cost most. It needs a plan to cost them with, so it is a study's work."""

from dataclasses import replace

import numpy as np

from coplan.case.derived import quietly, with_lost_load_priced
from coplan.errors import InfeasibleError
from coplan.solve.progress import Infeasible
from coplan.studies.diagnosis import explain_infeasibility
from coplan.studies.study import Study, component_count
from coplan.uncertainty.reduction import costliest
from coplan.uncertainty.scenarios import make_scenarios

_COMPONENT_SNAPSHOTS_AT_ONCE = 150_000


def with_costly_scenarios(study: Study) -> Study:
    """If the case asks for it, rank all draws by what the mean-value plan costs to run in them at the peak."""
    case, keep, samples = study.case, study.scenarios.sizes["scenario"], study.scenarios.attrs["samples"]
    if case.uncertainty.get("reduction") != "cost" or not 1 < keep < samples:
        return study
    plain = replace(study.settings, objective="total", security="none", form="milp", risk_weight=0.0, method="auto")
    priced = quietly(with_lost_load_priced(case), carbon={"cap_t": None})
    trial = replace(study.aside(), case=priced, settings=replace(plain, gap=0.01), hook=None)
    draws = make_scenarios(case, samples, study.settings.seed)
    try:
        builds = replace(trial, scenarios=make_scenarios(case, 1)).solve(None).builds
        trial = replace(
            trial, case=quietly(priced, levels=case.levels.loc[[case.levels.factor.idxmax()]], maintenance=None)
        )
        size = component_count(case) * max(len(case.years), 1)
        costs = []
        for part in np.array_split(np.arange(samples), samples * size // _COMPONENT_SNAPSHOTS_AT_ONCE + 1):
            operation = replace(trial, scenarios=draws.isel(scenario=part)).solve(builds).operation
            rate = operation.operating_cost_per_h + operation.lost_load_cost_per_h
            costs.append(rate.sum(rate.dims[:-1]).to_numpy())
    except Infeasible:
        raise InfeasibleError(explain_infeasibility(study, None)) from None
    chosen = costliest(np.concatenate(costs), draws.probability.to_numpy(), keep)
    kept = draws.isel(scenario=chosen.kept).assign(probability=("scenario", chosen.probability))
    return replace(study, scenarios=kept.assign_attrs(distance_mw=np.nan))
