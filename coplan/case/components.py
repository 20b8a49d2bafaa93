"""What the declared ports say of a case's components, and where their equations are."""

import importlib
import importlib.util
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np

from coplan.case.case import Case, once_per_case
from coplan.case.fields import Field
from coplan.case.ports import Port
from coplan.case.profiles import column_range
from coplan.case.schema import COMPONENTS, PLANTS, TABLES
from coplan.errors import CoplanError, InputError


def ports_of(carrier: str, tables: Iterable[str] = PLANTS, *directions: str) -> list[tuple[str, Port]]:
    """The ports that `tables` have on a carrier, each with its table: all, or those in some `directions`."""
    ports = ((table, port) for table in tables for port in TABLES[table].ports if port.carrier == carrier)
    return [(table, port) for table, port in ports if not directions or port.direction in directions]


@once_per_case
def places_at(case: Case, table: str, port: Port) -> np.ndarray:
    """The bus, node or point at which each row has a port; an empty name where it is not connected."""
    rows = getattr(case, table)
    names = rows[port.place].to_numpy()
    if port.prefix:
        lead = f"{port.prefix}:"
        names = np.array([name.removeprefix(lead) if name.startswith(lead) else "" for name in names], dtype=object)
    return np.where(rows[port.unless].to_numpy() == "", names, "") if port.unless else names


def gain_at(case: Case, table: str, port: Port, efficiency: Any) -> np.ndarray:
    """The MW that each row injects at a port for each MW of its flow, at that `efficiency`. Rows are the last axis."""
    connected = places_at(case, table, port) != ""
    ratio = np.where(connected, efficiency, 1.0)
    return np.where(connected, ratio if port.direction in ("out", "to") else -1 / ratio, 0.0)


@once_per_case
def gain(case: Case, table: str, port: Port) -> np.ndarray:
    """`gain_at` each row's efficiency; if that varies in time, where the gain is largest. Branches' losses aside."""
    ends = gain_at(case, table, port, np.array(column_range(case, table, port.efficiency)) if port.efficiency else 1.0)
    return ends if ends.ndim == 1 else np.where(abs(ends[0]) > abs(ends[1]), *ends)


@once_per_case
def unit_limits(case: Case, table: str, port: Port) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of the flow behind a plant's port, for one unit at any time; infinite for no limit."""
    rows, port = getattr(case, table), port if port.high else COMPONENTS[table]
    low, high = np.zeros(len(rows)), column_range(case, table, port.high)[1]
    if port.low:
        least, most = column_range(case, table, port.low.lstrip("-"))
        low = -most if port.low.startswith("-") else least
    none = np.full(len(rows), np.inf)
    if port.carrier == "reactive" and "continuous" in rows:
        # Or the smallest fraction of a unit would give any Mvar.
        none = np.where(rows.continuous > 0, np.abs(unit_limits(case, table, COMPONENTS[table])).max(axis=0), none)
    return np.where(np.isnan(low), -none, low), np.where(np.isnan(high), none, high)


@once_per_case
def most_units(case: Case, table: str) -> np.ndarray:
    """Each row's units, with every candidate built. That is infinite for continuous capacity with no limit."""
    rows = getattr(case, table)
    return rows.existing.to_numpy() + rows.max_new.to_numpy()


@once_per_case
def is_continuous(case: Case, table: str) -> np.ndarray:
    """The rows whose units come in any fraction. Such a row always counts as in service, however little it has."""
    rows = getattr(case, table)
    return rows.continuous.to_numpy() > 0 if "continuous" in rows else np.zeros(len(rows), dtype=bool)


def times(first: Any, second: Any) -> np.ndarray:
    """A product in which zero times infinity is zero."""
    zero = (first == 0) | (second == 0)
    return np.where(zero, 0, first) * np.where(zero, 0, second)


def injection_range(case: Case, table: str, port: Port, most_flow: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The most MW that each row of a plant can take and give at a port, with every candidate built."""
    flows = times(np.array(unit_limits(case, table, port)), most_units(case, table))
    # A plant of one carrier draws as much as its own least output says, if that is finite.
    floor = np.where(np.isinf(flows) | bool(port.prefix), -most_flow, -np.inf)
    ends = times(flows.clip(floor, most_flow), gain(case, table, port))
    return (-ends).max(axis=0, initial=0), ends.max(axis=0, initial=0)


@once_per_case
def power_sources(case: Case) -> list[tuple[str, Port, np.ndarray]]:
    """The ports that can energise an island, each with its table and the bus of each row; empty where it cannot."""
    sources = []
    for table, port in ports_of("power", [*PLANTS, "links"]):
        buses = places_at(case, table, port)
        if port.prefix:
            gives = times(np.array(unit_limits(case, table, port)), gain(case, table, port)).max(axis=0) > 0
            buses = np.where(gives, buses, "")
        if (port.prefix or port.direction != "in") and (buses != "").any():
            sources.append((table, port, buses))
    return sources


def require_generators_alone(case: Case, feature: str) -> None:
    """Raise `InputError` if any other plant gives power, for a `feature` that knows only generators."""
    for table, _, _ in power_sources(case):
        if table not in ("generators", "links"):
            raise InputError(f"{table}: {feature} counts generators alone; enter them as generators, or do without it")


def require_flows(table: str, outputs: Container[str], kind: str) -> None:
    """Raise `CoplanError` unless a component's equations have given the flow of each of its ports in MW."""
    for port in TABLES[table].ports:
        if port.carrier != "reactive" and port.flow not in outputs:
            raise CoplanError(f"{table}: its {kind} equations give no {port.flow}; add that output, and connect it")


def owner_column(table: str) -> Field | None:
    """Of an asset with no port, such as an uprating, the column that names the component to which it adds."""
    if table in COMPONENTS:
        return None
    return next((field for field in TABLES[table].columns if field.refers_to in COMPONENTS), None)


def is_on_gas_side(table: str) -> bool:
    """Whether a table's rows belong to the gas network: they supply gas, carry it or are its loads."""
    return table in COMPONENTS and COMPONENTS[table].carrier == "gas"


def gas_side_rows(case: Case, table: str) -> np.ndarray:
    """The rows of an asset table that belong to the gas network: those of `is_on_gas_side`, and stores of gas."""
    rows = getattr(case, table)
    if table == "reservoirs":
        return gas_side_rows(case, "stores")[case.stores.index.get_indexer(rows.store)]
    if table == "stores":
        return np.array([place.startswith("node:") for place in rows.place], dtype=bool)
    return np.full(len(rows), is_on_gas_side(table))


def equations(package: str, table: str) -> Callable[..., None]:
    """The function `add` that writes a component's equations, in the package `model` or `physics`."""
    return importlib.import_module(_module(package, table)).add


def require_equations(case: Case) -> None:
    """Raise `CoplanError` if the case uses a component that lacks its linear or its exact equations."""
    for table in COMPONENTS:
        for package, kind in (("model", "linear"), ("physics", "exact")):
            if importlib.util.find_spec(name := _module(package, table)) is None and len(getattr(case, table)):
                raise CoplanError(f"{table}: is declared, but has no {kind} equations; write them in {name}")


def _module(package: str, table: str) -> str:
    return f"coplan.{package}.components.{TABLES[table].equations or table}"
