"""A PSS/E RAW file as a case."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from coplan.case.case import Case, case_from_files
from coplan.case.raw import RawTable
from coplan.case.schema import TABLES
from coplan.case.words import listing
from coplan.errors import InputError, warn
from coplan.io.extras import first_references, warn_about, warn_of_isolated_buses
from coplan.io.mfile import identifiers
from coplan.io.psse.branches import as_lines, branch_rows, end_shunts, star_buses
from coplan.io.psse.convert import Elements, convert
from coplan.io.psse.dc_lines import link_rows
from coplan.io.psse.layout import BLOCKS
from coplan.io.psse.records import RawFile, read_file

_LOAD_BUS, _SWING_BUS, _ISOLATED_BUS = 1, 3, 4
_UNKNOWN_MW = 9999
"""The format's default for a generator's limits."""
_UNREAD = {
    "multi-section line": "the sections of each line fail apart",
    "inter-area transfer": "flows between areas are free",
    "GNE device": "add what they inject as loads or generators",
    "induction machine": "add what they draw as loads",
    "substation": "each bus is whole, whatever its breakers' states",
}


def from_raw(path: Path) -> Case:
    """The case of a RAW file, of version 32 to 35. Warns of whatever is left out or approximated."""
    file = read_file(path)
    elements = convert(file)
    _warn_of_the_unread(file)
    bus, loads = _buses(file, elements), _loads(file, elements)
    isolated = bus.name[bus.type == _ISOLATED_BUS]
    warn_of_isolated_buses(file.name, isolated, loads.p_mw[loads.bus.isin(isolated)].sum())

    def connected(frame: pd.DataFrame) -> pd.DataFrame:
        ends = frame.columns.intersection(["bus", "from_bus", "to_bus"])
        return frame[~frame[ends].isin(list(isolated)).any(axis=1)]

    branches, stars = connected(branch_rows(file, elements)), star_buses(file)
    buses = _stacked(bus[bus.type != _ISOLATED_BUS], stars[stars.name.isin(branches.to_bus)])
    lines = as_lines(file, branches, buses)
    switched, ranges = _switched_shunts(file)
    shunts = pd.concat([_fixed_shunts(file, elements), switched, end_shunts(file, branches)]).astype(complex)
    at_bus = shunts.groupby(level=0).sum().reindex(buses.name, fill_value=0).to_numpy()
    is_reference = first_references(file.name, buses.name, buses.type == _SWING_BUS, lines)
    tables = {
        "buses": buses.assign(
            shunt_mw=at_bus.real,
            shunt_mvar=at_bus.imag,
            base_kv=buses.base_kv.where(buses.base_kv > 0),
            angle_max_deg=np.where(is_reference, 0, np.nan),
        ),
        "lines": lines,
        "links": connected(link_rows(file)),
        "generators": connected(_stacked(_generators(file, elements), ranges, _statcoms(file))),
        "loads": connected(loads),
    }
    parts = {name: _as_table(file, name, frame) for name, frame in tables.items()}
    return case_from_files({"name": path.stem, "base_mva": file.base_mva, **parts}, file.name, [])


def warn_of_missing_costs(file_name: str, case: Case, priced: Collection[str]) -> None:
    """Name the generators that give power but are not `priced` by an added table."""
    generators = case.generators
    plants = generators.index[(generators.p_max_mw != 0) | (generators.p_min_mw != 0)]
    if len(free := plants.difference(list(priced), sort=False)):
        whose = "all generation" if len(free) == len(plants) else f"the output of {listing(free)}"
        warn(
            f"{file_name}: a RAW file has no costs, so {whose} is free; list name (such as {free[0]}) and "
            "cost_per_mwh in generators.csv, and give that after the RAW file to `coplan convert` or `load_case`"
        )


def _stacked(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


def _as_table(file: RawFile, name: str, frame: pd.DataFrame) -> RawTable:
    """A case's table whose messages point at the file's lines, which are the index of `frame`."""
    remarks = [key for key in frame if key.startswith("note") and frame[key].fillna("").ne("").any()]
    kept = frame[frame.columns.intersection([*TABLES[name].fields, *remarks])]
    return RawTable(kept.reset_index(drop=True), f"{file.name}, {name}", list(frame.index))


def _converted(elements: Elements, kind: str, columns: str) -> pd.DataFrame:
    rows = [[element[key] for key in columns.split()] for element in elements[kind].values()]
    return pd.DataFrame(rows, pd.Index(elements[kind], dtype=int), columns.split(), dtype=float)


def _named(prefix: str, records: pd.DataFrame) -> pd.DataFrame:
    """The name, bus and status of each device."""
    bus = identifiers(records.I)
    return pd.DataFrame({"name": prefix + bus + "-" + records.get("ID", "1"), "bus": bus, "existing": records.STAT})


def _warn_of_the_unread(file: RawFile) -> None:
    for section, consequence in _UNREAD.items():
        if records := file.records[section]:
            warn(f"{file.name}: the {section} data, from line {records[0][0].number}, is not read; {consequence}")
    areas = file.table("area")
    what = "the scheduled interchange is not read; flows between areas are free"
    warn_about(f"{file.name}: area", areas.AREA[areas.PDES != 0], what)


def _buses(file: RawFile, elements: Elements) -> pd.DataFrame:
    records, buses = file.table("bus"), _converted(elements, "buses", "vmin vmax")
    buses = buses.assign(name=identifiers(records.I), base_kv=records.BASKV, type=records.IDE, note=records.NAME)
    if "EVHI" in records:
        differs = (records.EVHI.fillna(buses.vmax) != buses.vmax) | (records.EVLO.fillna(buses.vmin) != buses.vmin)
        what = "the emergency voltage limits are not read; the normal ones hold after an outage too"
        warn_about(f"{file.name}: bus", buses.name[differs], what)
    else:
        warn(f"{file.name}: version {file.version} has no voltage limits; 0.9 and 1.1 p.u. are taken")
    return buses.rename(columns={"vmin": "v_min_pu", "vmax": "v_max_pu"})


def _loads(file: RawFile, elements: Elements) -> pd.DataFrame:
    """What each load draws at the file's voltage, so that a solved case stays solved."""
    records, loads = file.table("load"), _named("D", file.table("load"))
    voltage = records.I.map(file.table("bus").set_index("I").VM)
    voltage = voltage.where(voltage > 0, 1.0)
    for symbol, column in (("p", "p_mw"), ("q", "q_mvar")):
        loads[column] = _converted(elements, "loads", symbol)[symbol]
        for part, power in (("current", 1), ("impedance", 2)):
            key = f"{symbol}_constant_{part}"
            at_nominal = [(load.get("voltage_model") or {}).get(key, 0.0) for load in elements["loads"].values()]
            loads[column] += (voltage**power - 1) * at_nominal
    live = loads.existing > 0
    own = records.reindex(columns=["DGENP", "DGENQ", "DGENF"], fill_value=0.0) != 0
    for found, what in (
        (~live, f"is out of service, and left out ({loads.p_mw[~live].sum():g} MW)"),
        (live & records[["IP", "IQ", "YP", "YQ"]].any(axis=1), "is taken as constant power, at its bus's voltage VM"),
        (live & (records.SCALE == 0), "is marked as fixed, but scales with the levels' factors as any load does"),
        (live & own.DGENF & (own.DGENP | own.DGENQ), "its distributed generation is taken off its demand"),
        (live & ~own.DGENF & (own.DGENP | own.DGENQ), "its distributed generation is off, and left out"),
    ):
        warn_about(f"{file.name}: load", loads.name[found], what)
    return loads[live].drop(columns="existing")


def _generators(file: RawFile, elements: Elements) -> pd.DataFrame:
    records, values = file.table("generator"), _converted(elements, "generators", "pg pmin pmax qmin qmax")
    by_power_factor, no_least = records.WMOD.isin([2, 3]), values.pmin <= -_UNKNOWN_MW
    if problems := file.faults(by_power_factor & ~records.WPF.abs().between(1e-3, 1), "give a power factor as WPF"):
        raise InputError(problems)
    reactive = values.pg * np.tan(np.arccos(records.WPF.clip(-1, 1)))
    generators = _named("G", records).assign(
        # With the format's default, a dear plant would earn its cost by taking in power.
        p_min_mw=values.pmin.mask(no_least, values.pg.clip(upper=0)),
        p_max_mw=values.pmax,
        q_min_mvar=values.qmin.mask(by_power_factor, reactive.where(records.WMOD == 3, -reactive.abs())),
        q_max_mvar=values.qmax.mask(by_power_factor, reactive.where(records.WMOD == 3, reactive.abs())),
        schedule_mw=values.pg if values.pg.any() else np.nan,
    )
    at_load_bus = records.I.map(file.table("bus").set_index("I").IDE) == _LOAD_BUS
    for found, what in (
        (no_least, "has no least output PB; 0 MW is taken, or PG if that is lower"),
        (values.pmax == _UNKNOWN_MW, f"PT is the format's default of {_UNKNOWN_MW} MW; give its true p_max_mw"),
        (by_power_factor, "its reactive limits are those of its power factor WPF at PG, whatever its output"),
        (records.WMOD == 4, "WMOD = 4 is not read; QT and QB are its reactive limits"),
        (at_load_bus & (records.STAT > 0), "is in service at a bus of type 1, and is taken to run; check that it does"),
    ):
        warn_about(f"{file.name}: generator", generators.name[found], what)
    return generators


def _fixed_shunts(file: RawFile, elements: Elements) -> pd.Series:
    """MW + j Mvar at 1 p.u., by bus."""
    shunts, values = _named("", file.table("fixed shunt")), _converted(elements, "shunts", "g b")
    warn_about(f"{file.name}: fixed shunt", shunts.name[shunts.existing == 0], "is out of service, and left out")
    return ((values.g + 1j * values.b) * shunts.existing).set_axis(shunts.bus)


def _switched_shunts(file: RawFile) -> tuple[pd.Series, pd.DataFrame]:
    """The present admittance of each by bus, and for those that switch, a generator with the rest of the range.

    These come from the records, since powerio takes a block that is out of service as in service.
    """
    records, shunts = file.table("switched shunt"), _named("SH", file.table("switched shunt"))
    blocks = np.column_stack([records[f"N{block}"] * records[f"B{block}"] for block in BLOCKS])
    listed = np.cumprod(blocks != 0, axis=1)  # the first empty block ends the list
    blocks = blocks * listed * (records.reindex(columns=[f"S{block}" for block in BLOCKS]).to_numpy() != 0)
    ranges = _reactive_sources(
        shunts.assign(carrier="switched shunt"),
        (blocks.clip(max=0).sum(axis=1) - records.BINIT).clip(upper=0),
        (blocks.clip(min=0).sum(axis=1) - records.BINIT).clip(lower=0),
    )
    live = shunts.existing > 0
    ranges = ranges[live & (records.MODSW != 0) & (ranges.q_min_mvar < ranges.q_max_mvar)]
    what = (
        "BINIT is a shunt of its bus, and the rest of its range is a generator of Mvar, as at 1 p.u. and without steps"
    )
    warn_about(f"{file.name}: switched shunt", ranges.name, what)
    warn_about(f"{file.name}: switched shunt", shunts.name[~live], "is out of service, and left out")
    return (1j * records.BINIT * live).set_axis(shunts.bus), ranges


def _statcoms(file: RawFile) -> pd.DataFrame:
    records = file.table("FACTS device").query("SHMX > 0")
    devices = _named("", records.assign(STAT=(records.MODE != 0) * 1)).assign(name=records.NAME, carrier="STATCOM")
    what = "its shunt element is a generator of up to SHMX Mvar either way, as at 1 p.u."
    warn_about(f"{file.name}: FACTS device", devices.name[devices.existing > 0], what)
    return _reactive_sources(devices, -records.SHMX, records.SHMX)


def _reactive_sources(devices: pd.DataFrame, least_mvar: pd.Series, most_mvar: pd.Series) -> pd.DataFrame:
    return devices.assign(p_min_mw=0.0, p_max_mw=0.0, q_min_mvar=least_mvar, q_max_mvar=most_mvar)
