"""The co-planning paper's comparison of network models."""

import time
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.features import yearly_rules
from coplan.case.gases import has_pressures
from coplan.case.keywords import ComparisonSettings
from coplan.errors import InputError, warn
from coplan.physics.exact import operate_plan
from coplan.physics.program import Rules
from coplan.planning.derive import over_scenarios, warn_of_overrides, with_settings
from coplan.results.builds import read_builds
from coplan.studies.questions.common import prepare

_MODELS = {"linear": {"power": "linear-ac", "gas": "weymouth"}, "dc-transport": {"power": "dc", "gas": "transport"}}
_TOTALS = {"generation_mw": "generator_mw", "generation_mvar": "generator_mvar", "gas_supply_mw": "well_mw"}
_MEANS = {"mean_voltage_pu": "voltage_pu", "mean_pressure_bar": "pressure_bar"}


def compare_models(case: Case, builds: Any = None, **settings: Unpack[ComparisonSettings]) -> pd.DataFrame:
    """Operate one plan (by default, nothing built) under exact physics, the linear model, and DC with gas transport.

    A row for each model: `running_cost` in $/year with lost load, its relative `cost_error`, the year's mean
    generation, gas supply, voltage and pressure, and `seconds`. A quantity that a model lacks is NaN, as is the
    exact row if any snapshot is unsolved. `builds` and `settings` are as for `evaluate`.
    """
    if taken := sorted(settings.keys() & {"power", "gas", "verify", "objective", "all_draws", "certify", "linepack"}):
        raise InputError(f"setting {taken[0]}: is chosen by the comparison itself; leave it out")
    study, runner = prepare(
        case,
        {
            **settings,
            **_MODELS["linear"],
            "objective": "total",
            "all_draws": False,
            "certify": False,
            "linepack": False,
        },
    )
    if not has_pressures(case):
        raise InputError(
            "compare_models: does not work with pipes that have capacities alone; give them k_mw_per_bar, or both "
            "length_km and diameter_mm"
        )
    warn_of_overrides("compare_models", case, {"linepack": False})
    study = over_scenarios(study, study.scenarios)
    case = study.case
    fixed, chosen = read_builds(case, {} if builds is None else builds), study.settings
    beyond_exact = {
        "security": chosen.security != "none",
        **dict.fromkeys(yearly_rules(case), True),
        "your own constraints": study.hook is not None,
    }
    for part in filter(beyond_exact.__getitem__, beyond_exact):
        warn(f"the exact row does not apply {part}, and the other rows do; cost_error includes that difference")
    results = {name: runner.run(with_settings(study, **models), fixed, task=name) for name, models in _MODELS.items()}
    rules = Rules(ac=True, scheduled=chosen.dispatch == "scheduled", loss_price=chosen.loss_price)
    started = time.perf_counter()
    exact = operate_plan(case, fixed, study.scenarios, results["linear"].operation, rules, 1, lambda: False)
    rows = {"exact": _row(exact, time.perf_counter() - started)}
    rows |= {name: _row(result.operation, result.seconds) for name, result in results.items()}
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(1, "cost_error", table.running_cost / table.running_cost["exact"] - 1)
    return table


def _row(operation: xr.Dataset, seconds: float) -> dict[str, float]:
    span = operation.get("span_years", xr.DataArray(1.0))
    hours = operation.hours * operation.probability * span / span.sum()

    def over_the_year(values: xr.DataArray) -> float:
        return float((values * hours).sum(skipna=False))

    row = {"running_cost": over_the_year(operation.operating_cost_per_h + operation.lost_load_cost_per_h)}
    for label, name in {**_TOTALS, **_MEANS}.items():
        row[label] = np.nan
        if name in operation:
            components = operation[name].shape[-1] if label in _MEANS else 1
            row[label] = over_the_year(operation[name]) / components / float(hours.sum())
    return {**row, "seconds": seconds}
