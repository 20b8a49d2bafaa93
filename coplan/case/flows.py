"""The limits and gains of a component's ports in each snapshot, the same in every model of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import gain, gain_at, unit_limits
from coplan.case.derived import labelled, least_output, output_range_mw, row_labels, varied
from coplan.case.labels import with_labels
from coplan.case.ports import Port
from coplan.case.profiles import named_profiles
from coplan.case.schema import COMPONENTS

NO_ENERGY_LIMIT_MWH = 1e9
"""A profile cannot be empty or infinite, so `min_mwh` and `max_mwh` of this size are no limit."""


def varied_gain(case: Case, scenarios: xr.Dataset, table: str, port: Port) -> xr.DataArray:
    """The MW that each row injects at a port for each MW of its flow."""
    if not port.efficiency or named_profiles(case, table, port.efficiency) is None:
        return with_labels(gain(case, table, port), [row_labels(case, table)])
    efficiency = varied(case, scenarios, table, port.efficiency)
    return efficiency.copy(data=gain_at(case, table, port, efficiency.to_numpy()))


def flow_range_mw(case: Case, scenarios: xr.Dataset, table: str, port: Port | None = None) -> tuple[Any, Any]:
    """The least and the most flow of one unit at a port, by default its first; infinite where it has no limit."""
    port, rows = port or COMPONENTS[table], row_labels(case, table)
    if port.carrier == "reactive":
        # Given limits may grow with the years.
        data, (low, high) = labelled(case, table), unit_limits(case, table, port)
        return data[port.low].fillna(with_labels(low, [rows])), data[port.high].fillna(with_labels(high, [rows]))
    if table == "generators":
        return output_range_mw(case, scenarios)
    most = varied(case, scenarios, table, port.high).fillna(np.inf)
    if not port.low:
        return with_labels(np.zeros(len(rows)), [rows]), most
    least = varied(case, scenarios, table, port.low.lstrip("-")) * (-1 if port.low.startswith("-") else 1)
    return least_output(case, table, least.fillna(-np.inf), most), most


@dataclass(frozen=True)
class Ramps:
    """One unit's limits in MW. A ramp that is not limited spans the unit's whole range."""

    rises: xr.DataArray
    falls: xr.DataArray
    """Whether each row is limited in that direction."""
    up: xr.DataArray
    down: xr.DataArray
    """From the level before to each level."""
    start_min: xr.DataArray
    start_max: xr.DataArray
    stop_min: xr.DataArray
    stop_max: xr.DataArray
    """These two are for a stop in each level, and so hold for the output of the level before."""


def ramps_of(case: Case, scenarios: xr.Dataset, table: str, previous: np.ndarray) -> Ramps:
    """The ramp limits of a table's rows, given the position of the level before each."""
    rows, step = labelled(case, table), labelled(case, "levels").step_hours
    least, most = (limit.broadcast_like(step) for limit in flow_range_mw(case, scenarios, table))
    least_before, most_before = (limit.copy(data=limit.isel(level=previous).to_numpy()) for limit in (least, most))

    def given(column: str, otherwise: xr.DataArray, factor: xr.DataArray | float = 1.0) -> xr.DataArray:
        value = varied(case, scenarios, table, column) * factor
        return xr.where(value.notnull(), value, otherwise.where(np.isfinite(otherwise), 0.0))

    def any_of(*columns: str) -> xr.DataArray:
        return rows[list(columns)].notnull().to_dataarray().any("variable")

    # The levels before a period may have had any of its limits.
    span = (most.max("level") - least.min("level")).clip(min=0)
    up, down = given("ramp_up_mw_per_h", span, step), given("ramp_down_mw_per_h", span, step)
    bounded, committable = np.isfinite(span), rows.committable > 0
    return Ramps(
        (any_of("start_max_mw", "stop_min_mw") & bounded) | any_of("ramp_up_mw_per_h"),
        (any_of("stop_max_mw", "start_min_mw") & bounded) | any_of("ramp_down_mw_per_h"),
        up,
        down,
        # A unit that is never switched off can only start when a period does, and then ramps from zero.
        given("start_min_mw", xr.where(committable, least, -down)),
        given("start_max_mw", xr.where(committable, most, up)),
        given("stop_min_mw", least_before),
        given("stop_max_mw", most_before),
    )
