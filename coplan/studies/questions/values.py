"""What it is worth to plan the networks together, to use linepack, to plan for uncertainty, and to know the future."""

import math
import numbers
from dataclasses import replace
from typing import Any, Unpack

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.features import refuse_rules_on_the_mean
from coplan.case.gases import gas_of_nodes
from coplan.case.keywords import QuestionSettings
from coplan.case.schema import ASSETS, TABLES
from coplan.errors import InputError, warn
from coplan.planning.derive import co2_cap_t, co2_emitted_t, over_scenarios, with_co2_cap, with_settings
from coplan.planning.full_year import with_full_year
from coplan.planning.study import Study, require_case
from coplan.planning.to_result import builds_of
from coplan.planning.user_constraints import guarded, treats_scenarios_alike
from coplan.result import Result
from coplan.results.builds import investment_cost
from coplan.studies.questions.common import Runner, as_planned, prepare, restarted, row_of
from coplan.studies.questions.sequential import left_to_gas, with_unlimited_gas
from coplan.uncertainty.scenarios import mean_scenario

_FEW_DRAWS = 30


def value_of_coplanning(
    case: Case, *, gas_price: float | None = None, **settings: Unpack[QuestionSettings]
) -> pd.DataFrame:
    """Set co-planning beside planning power first, and gas afterwards.

    The power planner takes any amount of natural gas at `gas_price` in $/MWh: by default the existing wells' mean
    cost at full output. That gas carries their mean CO2. Low-carbon gas keeps its own costs and supply, and any cap on
    CO2 holds for both planners. The gas planner must then serve what was built. `settings` are as for `plan`.

    Returns the rows `co-planned` and `sequential`, with costs in $/year, `lower_bound`, `builds`, the `extra_cost`
    over the first, the `least_extra_cost` that the bounds prove, `gas_investment_cost`, `unserved_mwh` and any `co2_t`.
    A sequence that ends with no feasible plan costs infinity. With `full_year=True`, plans that were made on fewer
    hours are operated on all of them too, which adds `full_year_cost` and `full_year_unserved_mwh`.
    """
    require_case(case)
    if case.buses.empty or case.nodes.empty:
        raise InputError("value_of_coplanning: needs both a power and a gas network")
    if gas_of_nodes(case).nunique() > 1:
        raise InputError(
            "value_of_coplanning: its power planner takes gas at one price, so the nodes must have one gas"
        )
    if gas_price is not None and not (isinstance(gas_price, numbers.Real) and math.isfinite(gas_price)):
        raise InputError(f"gas_price: {gas_price!r} is not a finite number; give a price in $/MWh")
    study, runner = prepare(case, {**settings, "full_year": None})
    together, second = runner.run(study, task="both networks together"), None
    study = as_planned(study, together)
    unlimited = replace(
        with_settings(study, gas="transport", linepack=False, certify=False),
        case=with_unlimited_gas(study.case, gas_price),
    )
    if (first := runner.attempt(guarded(unlimited, "value_of_coplanning"), task="power first")) is not None:
        decided = builds_of(first)

        def keep_the_power_side(model: linopy.Model) -> None:
            for table in ASSETS:
                if (rows := np.flatnonzero(~left_to_gas(case, table))).size:
                    built, at = model.variables[f"{table}_built"], {TABLES[table].dim: rows}
                    model.add_constraints(built.isel(at) == decided[table].isel(at), name=f"{table}_decided")
            if study.hook is not None:
                study.hook(model)

        second = runner.attempt(replace(study, hook=keep_the_power_side), task="gas afterwards")
    together = _in_the_model_of(second, together, study, runner)
    if second is not None and second.total_cost < together.total_cost and not study.settings.verify:
        # Within the gap, the sequence has found the better plan for both networks.
        together = replace(second, lower_bound=min(together.lower_bound, second.total_cost))
    results = {"co-planned": together, "sequential": second}
    if settings.get("full_year"):
        whole_year = restarted(with_settings(study, full_year=settings["full_year"]), "all the levels")
        results = {name: result and with_full_year(whole_year, result) for name, result in results.items()}
    table = _table({name: _sides(result) for name, result in results.items()}, "co-planned")
    return table.assign(least_extra_cost=(table.lower_bound - together.total_cost).clip(lower=0))


def _sides(result: Result | None) -> dict[str, Any]:
    """A result's row, with what the gas planner spends, and what is unserved and emitted."""
    if result is None:
        return row_of(None)
    case, builds, indices = result.case, result.builds, result.indices
    of_gas = [(table, name) for table in ASSETS for name in getattr(case, table).index[left_to_gas(case, table)]]
    spent = investment_cost(builds[builds.set_index(["table", "name"]).index.isin(of_gas)])
    unserved = indices.filter(like="unserved").sum()
    return {**row_of(result), "gas_investment_cost": spent, "unserved_mwh": unserved, **indices.filter(["co2_t"])}


def value_of_linepack(case: Case, **settings: Unpack[QuestionSettings]) -> pd.DataFrame:
    """Set the plan that uses linepack beside the one that takes gas flow as steady.

    Returns the rows `with linepack`, `steady`, and `steady plan with linepack`, which is what the steady plan would
    cost in the real network. Each has costs in $/year, `lower_bound`, `builds`, and the `extra_cost` over the first.
    With no plan the cost is infinite. `settings` are as for `plan`, and every plan is checked under exact physics.
    """
    if taken := [name for name in ("linepack", "verify") if settings.get(name) is not None]:
        raise InputError(f"setting {taken[0]}: is chosen by value_of_linepack itself; leave it out")
    require_case(case)
    if (settings.get("gas") or case.study.get("gas")) == "transport":
        raise InputError(
            "value_of_linepack: does not work with gas transport, which has no pressures; set gas to weymouth"
        )
    study, runner = prepare(case, {**settings, "linepack": True, "verify": True})
    packed = runner.run(study, task="with linepack")
    steady = runner.attempt(with_settings(study, linepack=False), task="steady")
    in_truth = None if steady is None else runner.attempt(study, builds_of(steady), task="steady plan with linepack")
    rows = {"with linepack": packed, "steady": steady, "steady plan with linepack": in_truth}
    return _table({name: row_of(result) for name, result in rows.items()}, "with linepack")


def value_of_information(case: Case, **settings: Unpack[QuestionSettings]) -> pd.DataFrame:
    """Set the stochastic plan between one plan for each scenario, and the plan for their mean.

    Returns the rows `perfect information`, `stochastic` and `mean value`, with expected costs in $/year,
    `lower_bound`, `builds`, and the `extra_cost` over the stochastic plan. The last row's is the value of the
    stochastic solution; the first's, negated, is that of perfect information. A mean-value plan that cannot serve
    every scenario, or fails an outage in one, costs infinity. `settings` are as for `plan`. Of more than 30 draws,
    only those that the stochastic plan keeps get a plan of their own, unless `all_draws` is set.
    """
    study, runner = prepare(case, settings)
    if study.scenarios.sizes["scenario"] > 1:
        refuse_rules_on_the_mean(case, "value_of_information")
    if study.settings.risk_weight:
        warn("setting risk_weight: has no effect, as value_of_information compares expected costs; set it to 0")
        study = with_settings(study, risk_weight=0.0)
    if not treats_scenarios_alike(study):
        raise InputError(
            "constraints: link several scenarios or single some out, so value_of_information cannot plan each alone; "
            "write them for every scenario by itself, or leave them out"
        )
    stochastic = runner.run(study, task="stochastic")
    study = guarded(as_planned(study, stochastic), "value_of_information")
    for_the_mean = runner.attempt(
        over_scenarios(study, mean_scenario(study.scenarios if study.draws is None else study.draws)), task="mean value"
    )
    mean = (
        None
        if for_the_mean is None
        else runner.attempt(study, builds_of(for_the_mean), task="mean-value plan in all scenarios")
    )
    stochastic = _in_the_model_of(mean, stochastic, study, runner)
    rows = {
        "perfect information": _perfect_information(study, runner, stochastic),
        "stochastic": row_of(stochastic),
        "mean value": {**row_of(mean), "builds": row_of(for_the_mean)["builds"]},
    }
    return _table(rows, "stochastic")


def _perfect_information(study: Study, runner: Runner, stochastic: Result) -> dict[str, Any]:
    """The expected costs of a plan for each scenario. A cap on expected CO2 links them, and so is shared out."""
    if (draws := study.draws) is not None and (study.settings.all_draws or draws.sizes["scenario"] <= _FEW_DRAWS):
        study = over_scenarios(study, draws)
    probability, cap = study.scenarios.probability, co2_cap_t(study.case)
    alone = [over_scenarios(study, study.scenarios.isel(scenario=[number])) for number in range(probability.size)]

    def expected(results: list[Result | None]) -> dict[str, Any]:
        costs = pd.DataFrame(map(row_of, results)).drop(columns="builds")
        return {**(probability.to_numpy() @ costs), "builds": "one plan for each"}

    tasks = [f"perfect information, {number + 1} of {len(alone)}" for number in range(len(alone))]
    if len(alone) == 1:
        return expected([stochastic])
    uncapped = [runner.attempt(with_co2_cap(each, None), task=task) for each, task in zip(alone, tasks, strict=True)]
    emitted = [co2_emitted_t(result.operation) for result in uncapped if result is not None]
    if len(emitted) < len(alone) or (xr.concat(emitted, "scenario").dot(probability) <= cap * (1 + 1e-9)).all():
        return expected(uncapped)
    warn(
        "[carbon] cap_t: holds for the mean of the scenarios, so with perfect information each is capped at what it "
        "emits in the stochastic plan; the best sharing costs between that row's lower_bound and its total_cost"
    )
    if not stochastic.scenarios.equals(study.scenarios):
        stochastic = runner.run(study, builds_of(stochastic), task="stochastic plan in all scenarios")
    shares = co2_emitted_t(stochastic.operation)
    shares = (shares + (cap - shares.dot(probability)).clip(min=0)).clip(min=0)
    capped = [
        runner.attempt(with_co2_cap(scenario, shares.isel(scenario=n)), task=f"{tasks[n]}, capped")
        for n, scenario in enumerate(alone)
    ]
    return {**expected(capped), "lower_bound": expected(uncapped)["lower_bound"]}


def _in_the_model_of(other: Result | None, optimum: Result, study: Study, runner: Runner) -> Result:
    """The `optimum` of `study`, planned again if `other` needed a gas direction for each snapshot."""
    if other is None or other.settings["directions"] == optimum.settings["directions"]:
        return optimum
    return runner.run(with_settings(study, directions=other.settings["directions"]), task="with other gas directions")


def _table(rows: dict[str, dict[str, Any]], base: str) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(1, "extra_cost", table.total_cost - table.total_cost[base])
    return table
