"""Which limits bind in one snapshot of an operation."""

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import gain, places_at
from coplan.case.ports import Port
from coplan.case.profiles import profile_factor
from coplan.case.schema import BRANCHES, CARRIERS, COMPONENTS, PLANTS, TABLES
from coplan.case.words import listing

_BRANCH_WORDS = {"lines": "lines at their rating", "links": "DC lines at their limit"}
_LIMITS = (
    *(
        (port.flow, table, port.high, _BRANCH_WORDS.get(table, f"{table} at their flow limit"))
        for table, port in BRANCHES.items()
    ),
    *((port.flow, table, port.high, f"{table} at full output") for table, port in PLANTS.items()),
    *(
        (port.flow, table, port.low, f"{table} at their least output")
        for table, port in PLANTS.items()
        if port.low and not port.prefix
    ),
    ("voltage_pu", "buses", "v_min_pu", "buses at their lowest voltage"),
    ("voltage_pu", "buses", "v_max_pu", "buses at their highest voltage"),
    ("pressure_bar", "nodes", "p_min_bar", "nodes at their lowest pressure"),
    ("pressure_bar", "nodes", "p_max_bar", "nodes at their highest pressure"),
)


def binding_limits(planned: Case, state: xr.Dataset, scenario: xr.Dataset) -> list[str]:
    """The limits reached in one snapshot, where a difference in prices shows that they matter."""
    lines = []
    for name, table, column, words in _LIMITS:
        if name not in state:
            continue
        data = getattr(planned, table)
        value, limit = state[name].to_numpy(), data[column].to_numpy()
        if "existing" in data:
            limit = limit * np.asarray(state.get(f"{TABLES[table].dim}_on", data.existing))
        factor = xr.DataArray(profile_factor(planned, scenario, table, column))
        limit = limit * factor.sel({"level": state.level} if "level" in factor.dims else {}).to_numpy()
        if column == "p_max_mw" and table == "generators":
            limit = limit * scenario.generator_factor.to_numpy()
        if name == "line_mw" and "line_mvar" in state:
            value = np.hypot(value, state.line_mvar.to_numpy())
        reached = value <= limit + 1e-5 if "min" in column else np.abs(value) >= limit * 0.999
        if (binding := reached & (limit > 0) & _matters(planned, state, table, column)).any():
            lines.append(f"{words}: {listing(data.index[binding])}")
    return lines


def _matters(planned: Case, state: xr.Dataset, table: str, column: str) -> np.ndarray:
    """Whether more of each component would help, judged by the prices where it connects."""
    port, data = COMPONENTS.get(table), getattr(planned, table)
    if port and port.prefix:
        return np.sum([_worth(planned, state, table, each) for each in TABLES[table].ports], axis=0) > 1e-3
    carrier = CARRIERS[port.carrier if port else "gas" if table == "nodes" else "power"]
    price, place = state[carrier.price].to_series().fillna(0), carrier.place
    if f"from_{place}" in data:
        return np.abs(price[data[f"from_{place}"]].to_numpy() - price[data[f"to_{place}"]].to_numpy()) > 1e-3
    if port:
        return price[data[port.place]].to_numpy() * (-1 if "min" in column else 1) > 1e-3
    return np.full(len(price), np.ptp(price.to_numpy()) > 1e-3)


def _worth(planned: Case, state: xr.Dataset, table: str, port: Port) -> np.ndarray:
    """What one more MW of each row's flow earns at a port, in $/h."""
    if port.carrier not in CARRIERS or (name := CARRIERS[port.carrier].price) not in state:
        return np.zeros(len(getattr(planned, table)))
    price = state[name].to_series().reindex(places_at(planned, table, port)).fillna(0)
    return price.to_numpy() * gain(planned, table, port)
