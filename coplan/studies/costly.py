"""The reduction that keeps the draws which cost most. It needs a plan to cost them with, so it is a study's work."""

from dataclasses import replace

import numpy as np

from coplan.case.derived import quietly, with_lost_load_priced
from coplan.case.settings import PLAIN
from coplan.errors import InfeasibleError
from coplan.solve.progress import Infeasible
from coplan.studies.diagnosis import explain_infeasibility
from coplan.studies.study import Study, batches
from coplan.uncertainty.reduction import costliest
from coplan.uncertainty.scenarios import make_scenarios


def with_costly_scenarios(study: Study) -> Study:
    """If the case asks for it, rank all draws by what the mean-value plan costs to run in them at the peak."""
    case, keep, samples = study.case, study.scenarios.sizes["scenario"], study.scenarios.attrs["samples"]
    if case.uncertainty.get("reduction") != "cost" or not 1 < keep < samples:
        return study
    plain = replace(study.settings, **PLAIN, method="auto")
    priced = quietly(with_lost_load_priced(case), carbon={"cap_t": None})
    trial = replace(study.aside(), case=priced, settings=replace(plain, gap=0.01), hook=None)
    draws = make_scenarios(case, samples, study.settings.seed)
    try:
        builds = replace(trial, scenarios=make_scenarios(case, 1)).solve(None).builds
        trial = replace(
            trial, case=quietly(priced, levels=case.levels.loc[[case.levels.factor.idxmax()]], maintenance=None)
        )
        costs = []
        for part in batches(case, samples, 1):
            operation = replace(trial, scenarios=draws.isel(scenario=part)).solve(builds).operation
            rate = operation.operating_cost_per_h + operation.lost_load_cost_per_h
            costs.append(rate.sum(rate.dims[:-1]).to_numpy())
    except Infeasible:
        raise InfeasibleError(explain_infeasibility(study, None)) from None
    chosen = costliest(np.concatenate(costs), draws.probability.to_numpy(), keep)
    kept = draws.isel(scenario=chosen.kept).assign(probability=("scenario", chosen.probability))
    return replace(study, scenarios=kept.assign_attrs(distance_mw=np.nan))
