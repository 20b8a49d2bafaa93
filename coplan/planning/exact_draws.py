"""The exact cost of a plan over all its draws, which the exact check only estimates from those that are kept."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from coplan.physics.exact import operate_plan
from coplan.planning.exact_check import exact_rules
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of
from coplan.result import Result
from coplan.results.outcomes import counted_weights, failing, means, outcomes_of
from coplan.solve.deadline import OutOfTime
from coplan.uncertainty.draws import factors_of
from coplan.uncertainty.scenarios import peak_mw

_AT_ONCE = 2000


def with_exact_draws(study: Study, result: Result) -> Result:
    """`result` with an `exact_cost` for each draw, if its plan was made for them all.

    Ipopt starts each draw from the linear operation of the nearest one that is kept. If that takes over half of the
    time that is left, `result` is returned as it is.
    """
    case, draws, settings = study.case, study.draws, study.settings
    if draws is None or not result.is_over_draws:
        return result
    deadline = study.deadline.share(0.5)
    how = exact_rules(study), study.request().workers, lambda: not deadline.left, study.client
    parts = []
    for first in range(0, draws.sizes["scenario"], _AT_ONCE):
        part = draws.isel(scenario=slice(first, first + _AT_ONCE))
        nearest = cdist(*(factors_of(each) * peak_mw(case) for each in (part, result.scenarios))).argmin(axis=1)
        start = result.operation.isel(scenario=nearest).assign_coords(scenario=part.indexes["scenario"])
        try:
            exact = operate_plan(case, builds_of(result), part, start.assign(probability=part.probability), *how)
        except OutOfTime:
            return result
        found = outcomes_of(exact, settings.objective, result.costs.investment_cost)
        solved = exact.solved.all(set(exact.solved.dims) - {"scenario"}).to_numpy()
        parts.append(found.assign(total_cost=found.total_cost.where(solved, np.inf)))
    outcomes = pd.concat(parts, ignore_index=True)
    counted = means(outcomes, counted_weights(outcomes, result.settings))
    unsolved = np.isinf(outcomes.total_cost)
    figures = {
        "unsolved": int(unsolved.sum()),
        "failing": int((failing(case, outcomes) & ~unsolved).sum()),
        "operating_cost": counted.total_cost - result.costs.investment_cost - counted.lost_load_cost,
        "lost_load_cost": counted.lost_load_cost,
    }
    tables = {**result.tables, "draws": result.tables["draws"].assign(exact_cost=outcomes.total_cost)}
    return replace(result, tables=tables, figures={**result.figures, "exact_draws": figures})
