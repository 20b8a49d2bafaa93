"""What is installed, how much it is used, and what it could have given."""

import numpy as np
import pandas as pd

from coplan.case.components import is_continuous, places_at, times
from coplan.case.derived import labelled, varied
from coplan.case.flows import flow_range_mw
from coplan.case.profiles import named_profiles
from coplan.case.schema import ASSETS, BRANCHES, COMPONENTS, EXTENSIONS, PLANTS, TABLES, WIND
from coplan.case.years import converted_units, most_in_service, old_units
from coplan.results.tables.rows import Rows, ratio


def _assets(rows: Rows, among: dict) -> list[str]:
    return [table for table in among if table in ASSETS and len(getattr(rows.case, table))]


def _old(rows: Rows, table: str) -> np.ndarray:
    return rows.by_year(old_units(rows.case, table)) - converted_units(rows.case, table, rows.builds[table])


def added_by_extensions(rows: Rows, table: str, column: str, old: bool = False) -> np.ndarray:
    """What upratings or reservoirs add to a column of each row, over year and row."""
    index = getattr(rows.case, table).index
    added = np.zeros((rows.shape[0], len(index)))
    for extension in EXTENSIONS:
        fields, parts = TABLES[extension].fields, getattr(rows.case, extension)
        for field in fields.values():
            if field.refers_to == table and column in fields and len(parts):
                units = _old(rows, extension) if old else rows.installed(extension)
                np.add.at(added.T, index.get_indexer(parts[field.name]), (units * parts[column].to_numpy()).T)
    return added


def _capacity_mw(rows: Rows, table: str, old: bool = False) -> np.ndarray:
    """The limit at the first port before any profile, over year and row; NaN where there is none."""
    port, data = COMPONENTS[table], labelled(rows.case, table)
    size = (rows.by_year(data[port.high]) if port.high else np.nan) + added_by_extensions(rows, table, port.high, old)
    if table in BRANCHES and port.low:
        size = np.maximum(size, -np.nan_to_num(rows.by_year(data[port.low])))
    capacity = times(size.clip(min=0), _old(rows, table) if old else rows.installed(table))
    # What has no limit for each unit has none for any fraction of one.
    return np.where(~np.isfinite(size) & is_continuous(rows.case, table) | np.isinf(capacity), np.nan, capacity)


def capacity_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.capacity`."""
    frames = []
    for table in _assets(rows, COMPONENTS):
        units, capacity, data = rows.installed(table), _capacity_mw(rows, table), labelled(rows.case, table)
        new_units, held = units - _old(rows, table), np.zeros(units.shape)
        if "energy_mwh" in data:
            held = units * rows.by_year(data.energy_mwh) + added_by_extensions(rows, table, "energy_mwh")
        frames.append(
            rows.frame(
                rows.keys(table),
                (units > 0) | (capacity != 0) | (held > 0),
                units=units,
                new_units=new_units,
                capacity_mw=capacity,
                new_capacity_mw=np.where(
                    np.isnan(capacity) & (new_units == 0), 0.0, capacity - _capacity_mw(rows, table, old=True)
                ),
                storage_mwh=held,
            )
        )
    return rows.joined(frames, "units", "new_units", "capacity_mw", "new_capacity_mw", "storage_mwh")


def capacity_factor_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.capacity_factor`."""
    frames = []
    for table in _assets(rows, COMPONENTS):
        flow, most = rows.flow(table), _capacity_mw(rows, table) * rows.hours.sum()
        energy = rows.yearly(abs(flow) if table in BRANCHES else flow.clip(min=0))
        columns = {"energy_mwh": energy, "full_load_mwh": most, "capacity_factor": ratio(energy, most)}
        frames.append(rows.frame(rows.keys(table), most != 0, **columns))
    return rows.joined(frames, "energy_mwh", "full_load_mwh", "capacity_factor")


def curtailment_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.curtailment`."""
    case, frames = rows.case, []
    for table in _assets(rows, PLANTS):
        keys = rows.keys(table)
        if f"{TABLES[table].dim}_spill_mw" in rows.operation:
            inflow = rows.array(varied(case, rows.scenarios, table, "inflow_mw")).clip(min=0)
            available = rows.yearly(inflow) * (rows.by_year(most_in_service(case, table)) > 0)
            curtailed, listed = rows.yearly(rows.output(table, "spill_mw")), available > 0
        elif PLANTS[table].high:
            most = rows.array(flow_range_mw(case, rows.scenarios, table)[1])
            possible = times(most.clip(min=0), rows.in_service(table))
            possible = np.where(np.isinf(most) & (is_continuous(case, table) | (possible > 0)), np.nan, possible)
            available = rows.yearly(possible)
            curtailed = rows.yearly((possible - rows.flow(table).clip(min=0)).clip(min=0))
            listed = (_is_variable(rows, table, most) | (keys.carrier == WIND).to_numpy()) & (available != 0)
            for port in TABLES[table].ports:
                # What burns a fuel saves it by standing idle.
                listed &= (port.direction != "in") | (places_at(case, table, port) == "")
        else:
            continue
        share = ratio(curtailed, available)
        frames.append(rows.frame(keys, listed, available_mwh=available, curtailed_mwh=curtailed, curtailed_share=share))
    return rows.joined(frames, "available_mwh", "curtailed_mwh", "curtailed_share")


def _is_variable(rows: Rows, table: str, most: np.ndarray) -> np.ndarray:
    """The rows whose largest output follows a profile, the levels or the scenarios."""
    column = PLANTS[table].high
    rated, profiles = rows.array(labelled(rows.case, table)[column]), named_profiles(rows.case, table, column)
    varies = (most != np.where(np.isnan(rated), np.inf, rated)).any(axis=(0, 1, 2))
    return varies if profiles is None else varies | (profiles != "")
