"""How a plan fares on draws that it was not made for."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from coplan.case.derived import quietly, with_lost_load_priced
from coplan.case.schema import CARRIERS
from coplan.errors import InputError
from coplan.studies.expansion import evaluate
from coplan.studies.operation import by_scenario, scenario_costs
from coplan.studies.questions.common import settings_of, unchecked
from coplan.studies.result import Result
from coplan.studies.study import batches
from coplan.uncertainty.scenarios import make_scenarios, scenario_count, with_scenarios

_OTHER_SEEDS = 1_000_003


def out_of_sample(result: Result, draws: int = 500, *, confidence: float = 0.95, **settings: Any) -> pd.DataFrame:
    """Operate a result's plan on fresh, equally likely draws from its case's `[uncertainty]`.

    Returns the rows `total_cost` in $/year and `unserved_mwh` a year, each with its expected value `in_sample`,
    its `mean` over the draws, and the `low` and `high` ends of Student's interval for that mean. Lost load with no
    price costs 10,000 $/MWh. `settings` override the result's own; `seed` chooses other draws.
    """
    own = {**settings_of(result, "out_of_sample"), **settings, "scenarios": None, "risk_weight": 0.0}
    if not isinstance(draws, int) or draws < 2 or not 0 < confidence < 1:
        raise InputError("out_of_sample: give two draws or more, and a confidence between 0 and 1")
    options = {"samples": draws, "weighting": "equal"}
    case = quietly(with_lost_load_priced(result.case), uncertainty=options, scenarios=None, budgets=None)
    if scenario_count(case, draws) == 1:
        raise InputError("out_of_sample: the case has nothing to draw from; set load_std or wind_std in [uncertainty]")
    used = result.settings["seed"] if result.settings["seed"] is not None else case.uncertainty.get("seed", 0)
    fresh = make_scenarios(case, draws, settings.get("seed", used + _OTHER_SEEDS))
    parts = batches(case, draws, len(case.levels))
    outcomes = pd.concat(
        _outcomes(evaluate(with_scenarios(case, fresh.isel(scenario=part)), result, **unchecked(own))) for part in parts
    )
    margin = stats.t.ppf((1 + confidence) / 2, draws - 1) * outcomes.sem()
    table = {"mean": outcomes.mean(), "low": outcomes.mean() - margin, "high": outcomes.mean() + margin}
    table["low"]["unserved_mwh"] = max(table["low"]["unserved_mwh"], 0.0)
    return pd.DataFrame({"in_sample": result.scenarios.probability.to_numpy() @ _outcomes(result), **table})


def _outcomes(result: Result) -> pd.DataFrame:
    operation = result.operation
    names = [where.unserved for where in CARRIERS.values() if where.unserved in operation]
    unserved = sum((by_scenario(operation, name) for name in names), np.zeros(operation.sizes["scenario"]))
    costs = scenario_costs(operation, result.settings["objective"]).sum(axis=1) + result.costs.investment_cost
    return pd.DataFrame({"total_cost": costs, "unserved_mwh": unserved})
