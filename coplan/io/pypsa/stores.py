"""PyPSA's storage units and stores."""

import numpy as np
import pandas as pd

from coplan.case.flows import NO_ENERGY_LIMIT_MWH
from coplan.io.pypsa.capacity import Capacity, read_capacity
from coplan.io.pypsa.source import Source

STATE = {
    "storage_units": ("state_of_charge_initial", "cyclic_state_of_charge", "state_of_charge_set"),
    "stores": ("e_initial", "e_cyclic", "e_set"),
}
"""The attributes with the initial energy, with whether it is cyclic, and with energies to meet."""


def read_stores(source: Source, table: str) -> tuple[dict[str, pd.DataFrame], Capacity]:
    """A storage unit is sized by its power, and a store by its energy alone."""
    frame, capacity = source.static(table), read_capacity(source, table, "e_nom" if table == "stores" else "p_nom")

    def series(attribute: str) -> np.ndarray:
        return source.series(table, attribute)

    if table == "stores":
        energy, cost = capacity.size, series("marginal_cost")
        values = {"min_fill": series("e_min_pu"), "max_fill": series("e_max_pu"), "charge_cost_per_mwh": -cost}
    else:
        energy = frame.max_hours.to_numpy(float) * capacity.size
        values = {
            "charge_mw": -series("p_min_pu") * capacity.size + 0.0,
            "discharge_mw": series("p_max_pu") * capacity.size,
            "charge_efficiency": series("efficiency_store"),
            "discharge_efficiency": series("efficiency_dispatch"),
            "inflow_mw": series("inflow"),
            "spill_cost_per_mwh": series("spill_cost"),
        }
    values |= {
        "cost_per_mwh": series("marginal_cost"),
        "holding_cost_per_mwh_h": series("marginal_cost_storage"),
        "standing_loss": series("standing_loss"),
    }
    target = series(STATE[table][2])
    for name, none in (("min_mwh", -2 * NO_ENERGY_LIMIT_MWH), ("max_mwh", 2 * NO_ENERGY_LIMIT_MWH)):
        values[name] = np.where(np.isnan(target).all(axis=(0, 1, 2)), np.nan, np.nan_to_num(target, nan=none))
    rows = capacity.units.assign(place=source.places(frame.bus), carrier=frame.carrier, energy_mwh=energy)
    for name, given in values.items():
        rows = rows.assign(**source.column(frame.index, name, given, sign=-1 if name.startswith("min") else 1))
    return {"stores": rows.assign(**_cycle(source, table, capacity, values["standing_loss"]))}, capacity


def _cycle(source: Source, table: str, capacity: Capacity, loss: np.ndarray) -> dict[str, np.ndarray]:
    frame, (initial, cyclic, _) = source.static(table), STATE[table]
    closed, by_period = frame[cyclic].to_numpy(bool), np.ones(len(frame), dtype=bool)
    if source.years:
        each = frame[f"{cyclic}_per_period"].to_numpy(bool)
        by_period = each | frame[f"{initial}_per_period"].to_numpy(bool)
        closed = np.where(by_period, each, closed)
    # PyPSA takes no standing loss from the initial energy.
    kept = (1 - loss[0, 0, 0]) ** source.step[0]
    energy = np.where(closed, np.nan, frame[initial].to_numpy(float) / kept.clip(min=1e-9))
    absent = (capacity.units[["existing", "min_new", "continuous"]] == 0).all(axis=1).to_numpy() & (
        np.nan_to_num(energy) != 0
    )
    source.say(table, frame.index, absent | ((kept == 0) & (np.nan_to_num(energy) != 0)), f"{initial} is left out")
    return {"initial_mwh": np.where(absent, 0, energy), "cycle": np.where(by_period, "period", "horizon")}
