"""Statistics of an operation: expected costs and energies, and the indices of the co-planning paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled
from coplan.case.schema import CARRIERS
from coplan.model.network import counted_costs
from coplan.uncertainty.risk import tail_probability


def scenario_costs(operation: xr.Dataset, objective: str) -> pd.DataFrame:
    """The `operating_cost` and `lost_load_cost` that an objective counts, if each scenario comes true."""
    costs = {kind: by_scenario(operation, f"{kind}_cost_per_h") for kind in counted_costs(objective)}
    running = costs.get("operating", 0.0) + costs["loss"] + costs["maintenance"]
    return pd.DataFrame({"operating_cost": running, "lost_load_cost": costs["lost_load"] + costs["outage"]})


def counted_probability(operation: xr.Dataset, settings: Mapping[str, Any]) -> np.ndarray:
    """The weight of each scenario in the objective: its probability, shifted to the costly ones by `risk_weight`."""
    probability, weight = operation.probability.to_numpy(), settings.get("risk_weight", 0.0)
    if not weight:
        return probability
    costs = scenario_costs(operation, settings["objective"]).sum(axis=1).to_numpy()
    return (1 - weight) * probability + weight * tail_probability(costs, probability, settings["risk_level"])


def running_costs(operation: xr.Dataset, settings: Mapping[str, Any]) -> dict[str, float]:
    """`operating_cost` and `lost_load_cost`, each as the objective counts it."""
    return (counted_probability(operation, settings) @ scenario_costs(operation, settings["objective"])).to_dict()


def by_scenario(operation: xr.Dataset, name: str) -> np.ndarray:
    """As `expected`, if each scenario comes true."""
    if name not in operation:
        return np.zeros(operation.sizes["scenario"])
    totals = operation[name] * _hours(operation, name)
    return totals.sum(set(totals.dims) - {"scenario"}).to_numpy()


def tidy_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """Snapshot dimensions first, and none of linopy's attributes."""
    dataset = dataset.transpose("year", "level", "scenario", ..., missing_dims="ignore") + 0.0
    for variable in dataset.variables.values():
        variable.attrs = {}
    return dataset


def over_time(operation: xr.Dataset, name: str) -> xr.DataArray:
    """The expected total of a quantity that is given for each hour: MWh a year from MW, $ a year from $/h.

    Over several years, energy and CO2 are the mean year's, and money is the present value of them all.
    """
    hours = _hours(operation, name) * operation.probability
    return (operation[name] * hours).sum(hours.dims)


def _hours(operation: xr.Dataset, name: str) -> xr.DataArray:
    if "year" not in operation.dims:
        return operation.hours
    is_money = name.endswith("_per_h") and name != "co2_t_per_h"
    return operation.hours * (
        operation.present_worth if is_money else operation.span_years / operation.span_years.sum()
    )


def expected(operation: xr.Dataset, name: str) -> float:
    """`over_time`, summed over the components; 0 for a quantity that the operation lacks."""
    return float(over_time(operation, name).sum()) if name in operation else 0.0


def operating_indices(case: Case, operation: xr.Dataset) -> pd.Series:
    """Expected losses and unserved energy in MWh a year, and the extremes of voltage and pressure.

    Drops and rises are in p.u.: of 1 for a voltage, and of the middle of a node's limits for a pressure.
    """
    indices = {}
    if "line_loss_mw" in operation:
        indices["power_loss_mwh"] = expected(operation, "line_loss_mw")
    if "compressor_fuel_mw" in operation or "pipe_mw" in operation:
        indices["gas_loss_mwh"] = expected(operation, "compressor_fuel_mw")
    indices["energy_loss_mwh"] = sum(indices.values())
    for carrier, where in CARRIERS.items():
        if (name := where.unserved) in operation:
            indices[f"unserved_{carrier}_mwh"] = expected(operation, name)
    if "co2_t_per_h" in operation:
        indices["co2_t"] = expected(operation, "co2_t_per_h")
    nodes = labelled(case, "nodes")
    nominal = {"voltage_pu": 1.0, "pressure_bar": (nodes.p_min_bar + nodes.p_max_bar) / 2}
    for name, middle in nominal.items():
        if name in operation and operation[name].notnull().any():
            quantity, unit = name.split("_")
            indices[f"min_{quantity}_{unit}"] = float(operation[name].min())
            indices[f"max_{quantity}_{unit}"] = float(operation[name].max())
            change = (operation[name] / middle - 1).fillna(0)
            indices[f"max_{quantity}_drop_pu"] = max(-float(change.min()), 0.0)
            indices[f"max_{quantity}_rise_pu"] = max(float(change.max()), 0.0)
    return pd.Series(indices, dtype=float)
