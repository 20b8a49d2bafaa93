"""A plan's outcome in each of many draws, and the figures that sum them up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from coplan.case.case import Case
from coplan.case.schema import CARRIERS
from coplan.results.statistics import by_scenario, scenario_costs
from coplan.uncertainty.risk import tail_probability

UNSERVED_MW = 1e-3
"""A snapshot that sheds more than this loses load."""
FIGURES = ("total_cost", "unserved_mwh", "loss_of_load_hours")
CONFIDENCE = 0.95


def outcomes_table(
    draws: xr.Dataset,
    total_cost: np.ndarray,
    lost_load_cost: np.ndarray,
    unserved_mwh: Mapping[str, np.ndarray],
    loss_of_load_hours: np.ndarray,
    co2_t: np.ndarray | None,
    operated: np.ndarray | bool = True,
) -> pd.DataFrame:
    """A row for each draw. The cost is an estimate where it was not `operated`, and infinite if it cannot be."""
    columns = {
        "draw": draws.indexes["scenario"].to_numpy(),
        "probability": draws.probability.to_numpy(),
        "operated": operated,
        "total_cost": total_cost,
        "lost_load_cost": lost_load_cost,
        "unserved_mwh": sum(unserved_mwh.values(), lost_load_cost * 0),
        **{f"unserved_{carrier}_mwh": energy for carrier, energy in unserved_mwh.items()},
        "loss_of_load_hours": loss_of_load_hours,
        **({} if co2_t is None else {"co2_t": co2_t}),
    }
    return pd.DataFrame(columns)


def outcomes_of(operation: xr.Dataset, objective: str, investment: float) -> pd.DataFrame:
    """The outcome in each scenario of an operation."""
    names = {carrier: where.unserved for carrier, where in CARRIERS.items() if where.unserved in operation}
    shedding: Any = sum(
        (operation[name].sum(operation[name].dims[-1:]) for name in names.values()), operation.lost_load_cost_per_h * 0
    )
    lost_hours = by_scenario(operation.assign(loses_load=1.0 * (shedding > UNSERVED_MW)), "loses_load")
    costs, unserved = scenario_costs(operation, objective), {c: by_scenario(operation, n) for c, n in names.items()}
    total = investment + costs.sum(axis=1).to_numpy()
    co2 = by_scenario(operation, "co2_t_per_h") if "co2_t_per_h" in operation else None
    return outcomes_table(operation, total, costs.lost_load_cost.to_numpy(), unserved, lost_hours, co2)


def failing(case: Case, outcomes: pd.DataFrame) -> pd.Series:
    """The draws that cannot be operated, or shed load which has no price."""
    required = [f"unserved_{carrier}_mwh" for carrier in CARRIERS if f"{carrier}_per_mwh" not in case.lost_load]
    shed = outcomes.filter(required).sum(axis=1) > UNSERVED_MW * outcomes.loss_of_load_hours
    return np.isinf(outcomes.total_cost) | (shed & (outcomes.loss_of_load_hours > 0))


def counted_weights(outcomes: pd.DataFrame, settings: Mapping[str, Any]) -> np.ndarray:
    """The weight of each draw in the objective. One that cannot be operated has none."""
    costs = outcomes.total_cost.to_numpy()
    probability = outcomes.probability.to_numpy() * np.isfinite(costs)
    probability, risk = probability / (probability.sum() or 1.0), settings.get("risk_weight", 0.0)
    return (
        (1 - risk) * probability + risk * tail_probability(costs, probability, settings["risk_level"])
        if risk
        else probability
    )


def means(outcomes: pd.DataFrame, weights: np.ndarray | None = None) -> pd.Series:
    """The weighted mean of each figure. A draw that was not operated counts as shedding nothing."""
    weights = counted_weights(outcomes, {}) if weights is None else weights
    figures = outcomes.drop(columns=["draw", "probability", "operated", "scenario", "exact_cost"], errors="ignore")
    return weights @ figures.where(np.isfinite(figures), 0)


def intervals(values: pd.DataFrame, confidence: float = CONFIDENCE) -> pd.DataFrame:
    """For each column of a fair sample, its `mean`, and the `low` and `high` ends of Student's interval for that."""
    mean, margin = values.mean(), special.stdtrit(len(values) - 1, (1 + confidence) / 2) * values.sem()
    low = (mean - margin).where(values.columns == "total_cost", (mean - margin).clip(lower=0))
    return pd.DataFrame({"mean": mean, "low": low, "high": mean + margin})
