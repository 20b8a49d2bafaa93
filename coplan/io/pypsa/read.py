"""Read a PyPSA network as its linear optimiser sees it."""

import copy
import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from coplan.case.case import Case
from coplan.case.settings import STUDY
from coplan.errors import CoplanWarning, InputError, import_extra
from coplan.io.extras import warn_about
from coplan.io.pypsa.attributes import warn_of_the_unread
from coplan.io.pypsa.limits import Limits
from coplan.io.pypsa.network import BASE_MVA, read_buses, read_lines, read_loads, with_some_reactance
from coplan.io.pypsa.plants import read_generators, read_links
from coplan.io.pypsa.source import Source
from coplan.io.pypsa.stores import read_stores

_READERS = {
    "lines": read_lines,
    "transformers": read_lines,
    "generators": read_generators,
    "links": read_links,
    "processes": read_links,
    "storage_units": read_stores,
    "stores": read_stores,
}
_SINGULAR = {"transformers": "transformer", "processes": "process", "stores": "store"}
"""What is added to a name that an earlier table has taken."""
_FINE_TANGENTS = 200
"""PyPSA's quadratic costs are exact."""
_BY_NAME = {field.name: field for field in STUDY}


def from_pypsa(network_or_path: Any) -> Case:
    """The case of a `pypsa.Network`, which is not changed, or of the path of its netCDF file or CSV folder.

    The snapshots become the levels of one period. A plan's `total_cost` is PyPSA's `objective + objective_constant`.
    Warns of whatever is left out; raises `InputError` for a damaged network. Nothing is fetched.
    """
    pypsa = import_extra("pypsa")
    is_path = isinstance(network_or_path, str | os.PathLike)
    place = str(network_or_path) if is_path else "the network"
    with pypsa.option_context("general.allow_network_requests", False):
        network = _read(Path(network_or_path)) if is_path else network_or_path
        if not isinstance(network, pypsa.Network):
            raise InputError(f"{place}: is not a PyPSA network; give one, its netCDF file or its CSV folder")
        if network.buses.empty:
            raise InputError(f"{place}: holds no PyPSA buses; save it with export_to_netcdf or export_to_csv_folder")
        try:
            parts = _parts(network if is_path else _copy(network), place)
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{place}: cannot be converted ({error!r}); run its consistency_check") from error
    with warnings.catch_warnings():
        # What looks like a slip of units in a table of one's own is plain PyPSA here, such as a year of ten hours.
        warnings.simplefilter("ignore", CoplanWarning)
        return Case(name=network.name or "case", base_mva=BASE_MVA, **parts)


def _read(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path}: does not exist; give a netCDF file or a CSV folder on this computer")
    network = import_extra("pypsa").Network()
    try:
        # An absolute path cannot be taken for a URL.
        (network.import_from_csv_folder if path.is_dir() else network.import_from_netcdf)(path.resolve())
    except Exception as error:  # PyPSA lets through whatever its file libraries raise
        raise InputError(f"{path}: is not a PyPSA network ({error}); export it again") from error
    return network


def _copy(network: Any) -> Any:
    """A copy without the solver's model, which `Network.copy` refuses once it has been solved."""
    shell = object.__new__(type(network))
    shell.__dict__.update(network.__dict__, _model=None)
    return copy.deepcopy(shell)


def _check_buses(source: Source) -> None:
    known = source.static("buses").index
    problems = [
        f"{source.place}, {table} {name}, {column}: there is no bus {bus!r}; add it or correct the name"
        for table in (*_READERS, "loads", "shunt_impedances")
        for column, buses in source.static(table).filter(regex=r"^bus\d*$").items()
        for name, bus in buses[~buses.isin(known)].items()
        if column in ("bus", "bus0", "bus1") or (isinstance(bus, str) and bus)
    ]
    if problems:
        raise InputError(problems)


def _parts(network: Any, place: str) -> dict[str, Any]:
    """The tables and settings of a network, which may be changed."""
    _check_buses(Source(network, place))
    warn_of_the_unread(network)
    network.calculate_dependent_values()
    source = Source(network, place)
    tables, homes = {**read_buses(source), **read_loads(source)}, {}
    for table, read in _READERS.items():
        if len(source.static(table)):
            found, capacity = read(source, table)
            homes[table] = _join(tables, found, table).reindex(source.static(table).index).assign(size=capacity.size)
    tables["lines"], power = with_some_reactance(source, tables.get("lines", pd.DataFrame()))
    parts = {**tables, **Limits(source, homes).parts(), **_time(source)}
    parts["study"] = {"power": power, **_risk(network)}
    if any(rows.get("cost_per_mw2h", pd.Series()).any() for rows in tables.values()):
        parts["study"]["tangents"] = _FINE_TANGENTS
    return {name: part.rename_axis("name") if isinstance(part, pd.DataFrame) else part for name, part in parts.items()}


def _join(tables: dict[str, pd.DataFrame], found: dict[str, pd.DataFrame], kind: str) -> pd.DataFrame:
    """Add the rows `found` in one of PyPSA's tables. Returns the `table` and `asset` that hold each one's capacity."""
    taken = {name for table in found for name in tables.get(table, pd.DataFrame()).index}
    homes = []
    for table, rows in found.items():
        names = pd.Index([f"{name} {_SINGULAR[kind]}" if name in taken else name for name in rows.index], dtype=object)
        if table == "upratings":
            rows, names = rows.assign(line=names), names + " uprating"
        homes.append(pd.DataFrame({"table": table, "asset": names}, rows.index))
        if len(rows):
            tables[table] = pd.concat([*([tables[table]] if table in tables else []), rows.set_axis(names)])
    home = pd.concat(homes)
    return home[~home.index.duplicated(keep="last")]


def _time(source: Source) -> dict[str, pd.DataFrame]:
    levels = {"hours": source.hours, "period": "snapshots", "step_hours": source.step}
    parts = {"levels": pd.DataFrame(levels, source.levels)}
    if source.profiles:
        parts["profiles"] = pd.DataFrame(source.profiles, source.levels)
    if source.scenarios:
        weights = source.network.scenario_weightings.weight.to_numpy(float)
        parts["scenarios"] = pd.DataFrame({"probability": weights}, pd.Index(source.scenario_names, dtype=object))
    if source.years:
        parts["years"] = pd.DataFrame(
            {"weight": source.year_weight.ravel()}, pd.Index(map(str, source.years), dtype=object)
        )
        # A store passes through the snapshots once in each investment period, whatever their weight.
        parts["sequence"] = pd.DataFrame({"period": "snapshots"}, ["snapshots"])
    return parts


def _risk(network: Any) -> dict[str, float]:
    if not network.has_risk_preference:
        return {}
    weight, most = network.risk_preference["omega"], _BY_NAME["risk_weight"].high
    warn_about("PyPSA risk preference", ["omega"] * (weight > most), f"is lowered to {most}")
    return {"risk_weight": min(weight, most), "risk_level": network.risk_preference["alpha"]}
