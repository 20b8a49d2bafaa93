"""What the declared ports say of a case's components, and where their equations are."""

import importlib
import importlib.util
from collections.abc import Callable, Container, Iterable

import numpy as np

from coplan.case.case import Case, once_per_case
from coplan.case.ports import Port
from coplan.case.schema import COMPONENTS, PLANTS, TABLES
from coplan.errors import CoplanError, InputError


def ports_of(carrier: str, tables: Iterable[str] = PLANTS, *directions: str) -> list[tuple[str, Port]]:
    """The ports that `tables` have on a carrier, each with its table: all, or those in some `directions`."""
    ports = ((table, port) for table in tables for port in TABLES[table].ports if port.carrier == carrier)
    return [(table, port) for table, port in ports if not directions or port.direction in directions]


@once_per_case
def gain(case: Case, table: str, port: Port) -> np.ndarray:
    """The MW that each row injects at a port for each MW of its flow, losses of branches aside."""
    rows = getattr(case, table)
    connected = (rows[port.place].to_numpy() != "") & (rows[port.unless].to_numpy() == "" if port.unless else True)
    ratio = rows[port.efficiency].to_numpy() if port.efficiency else 1.0
    return np.where(connected, ratio if port.direction in ("out", "to") else -1 / ratio, 0.0)


@once_per_case
def unit_limits(case: Case, table: str, port: Port) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of the flow behind a plant's port, for one unit; infinite where it has no limit."""
    rows, port = getattr(case, table), port if port.high else COMPONENTS[table]
    low = rows[port.low].fillna(-np.inf).to_numpy() if port.low else np.zeros(len(rows))
    return low, rows[port.high].fillna(np.inf).to_numpy()


@once_per_case
def most_units(case: Case, table: str) -> np.ndarray:
    """Each row's units, with every candidate built."""
    rows = getattr(case, table)
    return rows.existing.to_numpy() + rows.max_new.to_numpy()


def injection_range(case: Case, table: str, port: Port, most_flow: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The most MW that each row of a plant can take and give at a port, with every candidate built."""
    units, factor = most_units(case, table), gain(case, table, port)
    flows = np.where((units > 0) & (factor != 0), unit_limits(case, table, port), 0) * units
    ends = flows.clip(max=most_flow) * factor
    return (-ends).max(axis=0, initial=0), ends.max(axis=0, initial=0)


def power_sources() -> dict[str, list[str]]:
    """The tables that can energise an island, each with the columns that name its buses."""
    sources: dict[str, list[str]] = {}
    for table, port in (*ports_of("power", PLANTS, "out"), *ports_of("power", ["links"])):
        sources.setdefault(table, []).append(port.place)
    return sources


def require_generators_alone(case: Case, feature: str) -> None:
    """Raise `InputError` if any other plant gives power, for a `feature` that knows only generators."""
    for table, _ in ports_of("power", PLANTS, "out"):
        if table != "generators" and len(getattr(case, table)):
            raise InputError(f"{table}: {feature} counts generators alone; enter them as generators, or do without it")


def require_flows(table: str, outputs: Container[str], kind: str) -> None:
    """Raise `CoplanError` unless a component's equations have given the flow of each of its ports in MW."""
    for port in TABLES[table].ports:
        if port.carrier != "reactive" and port.flow not in outputs:
            raise CoplanError(f"{table}: its {kind} equations give no {port.flow}; add that output, and connect it")


def is_on_gas_side(table: str) -> bool:
    """Whether a table's rows belong to the gas network: they supply gas, carry it or are its loads."""
    return table in COMPONENTS and COMPONENTS[table].carrier == "gas"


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
