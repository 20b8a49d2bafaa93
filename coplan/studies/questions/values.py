"""What it is worth to plan the networks together, to plan for uncertainty, and to know the future."""

from typing import Any

import pandas as pd

from coplan.case.case import Case
from coplan.case.derived import quietly
from coplan.case.schema import GAS_LINKS
from coplan.errors import InputError
from coplan.studies.expansion import evaluate, plan
from coplan.studies.outcome import builds_of
from coplan.studies.questions.common import attempt, row_of, unchecked
from coplan.studies.study import require_case
from coplan.uncertainty.scenarios import with_scenarios

_POWER_SIDE = ("lines", "shifters", "links", "generators", "heaters")


def value_of_coplanning(case: Case, *, gas_price: float | None = None, **settings: Any) -> pd.DataFrame:
    """Set co-planning beside planning power first, and gas afterwards.

    The power planner takes any amount of gas at `gas_price` in $/MWh: by default the existing wells' mean cost at
    full output. The gas planner must then serve what was built. `settings` are as for `plan`.

    Returns the rows `co-planned` and `sequential`, with costs in $/year, `lower_bound`, `builds`, and the
    `extra_cost` over the first. A sequence that ends with no feasible plan costs infinity.
    """
    require_case(case)
    if case.buses.empty or case.nodes.empty:
        raise InputError("value_of_coplanning: needs both a power and a gas network")
    together = plan(case, **unchecked(settings))
    first = plan(_with_unlimited_gas(case, gas_price), **unchecked(settings))
    decided = builds_of(first)

    def keep_the_power_side(model: Any) -> None:
        for table in _POWER_SIDE:
            if decided[table].size:
                model.add_constraints(model.variables[f"{table}_built"] == decided[table], name=f"{table}_decided")
        if (own := settings.get("constraints")) is not None:
            own(model)

    second = attempt(plan, case, **{**settings, "constraints": keep_the_power_side})
    return _table({"co-planned": row_of(together), "sequential": row_of(second)}, "co-planned")


def _with_unlimited_gas(case: Case, price: float | None) -> Case:
    if price is None:
        wells = case.wells.query("existing > 0") if case.wells.existing.any() else case.wells
        size = wells.max_mw.clip(lower=0).fillna(1.0)
        weight = size * wells.existing.clip(lower=1)
        price = (wells.cost_per_mwh + wells.cost_per_mw2h * size) @ weight / (weight.sum() or 1.0)
    nodes, rows = case.nodes.index, case.contingencies
    return quietly(
        case,
        **dict.fromkeys((*GAS_LINKS, "maintenance")),
        wells=pd.DataFrame({"name": nodes, "node": nodes, "cost_per_mwh": price, "existing": 2}),
        contingencies=rows[rows["table"].isin(_POWER_SIDE)],
    )


def value_of_information(case: Case, **settings: Any) -> pd.DataFrame:
    """Set the stochastic plan between one plan for each scenario, and the plan for their mean.

    Returns the rows `perfect information`, `stochastic` and `mean value`, with expected costs in $/year,
    `lower_bound`, `builds`, and the `extra_cost` over the stochastic plan. The last row's is the value of the
    stochastic solution; the first's, negated, is that of perfect information. `settings` are as for `plan`.
    """
    settings = {**settings, "risk_weight": 0.0}
    stochastic = plan(case, **unchecked(settings))
    scenarios, alone = stochastic.scenarios, {**settings, "scenarios": 1}
    known = with_scenarios(case, scenarios)
    foreseen = pd.DataFrame(
        row_of(attempt(plan, with_scenarios(case, scenarios.isel(scenario=[number])), **alone))
        for number in range(scenarios.sizes["scenario"])
    )
    perfect = {**(scenarios.probability.to_numpy() @ foreseen.drop(columns="builds")), "builds": "one plan for each"}
    for_the_mean = plan(known, **unchecked(alone))
    mean = attempt(evaluate, known, for_the_mean, **{**settings, "scenarios": None})
    mean_row = {**row_of(mean), "builds": row_of(for_the_mean)["builds"]}
    return _table(
        {"perfect information": perfect, "stochastic": row_of(stochastic), "mean value": mean_row}, "stochastic"
    )


def _table(rows: dict[str, dict[str, Any]], base: str) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(1, "extra_cost", table.total_cost - table.total_cost[base])
    return table
