"""What the readers and writers of other formats share."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.components import is_continuous, unit_limits
from coplan.case.derived import quietly
from coplan.case.schema import TABLES
from coplan.case.topology import islands
from coplan.case.words import listing
from coplan.errors import warn

_UNITS = "existing max_new annual_cost capital_cost lifetime_years continuous"
POWER_FLOW_TABLES = {
    "buses": "v_min_pu v_max_pu angle_max_deg shunt_mw shunt_mvar base_kv lon lat",
    "lines": (
        "from_bus to_bus r_pu x_pu b_pu tap shift_deg rating_mva emergency_mva angle_min_deg angle_max_deg length_km "
        f"switchable {_UNITS}"
    ),
    "upratings": f"line rating_mva {_UNITS}",
    "links": (
        "from_bus to_bus p_min_mw p_max_mw loss_mw loss_fraction q_from_min_mvar q_from_max_mvar q_to_min_mvar "
        f"q_to_max_mvar cost_per_mwh {_UNITS}"
    ),
    "generators": (
        "bus carrier p_min_mw p_max_mw q_min_mvar q_max_mvar cost_per_h cost_per_mwh cost_per_mw2h co2_t_per_mwh "
        f"gas_node efficiency schedule_mw covers_losses largest_unit_mw {_UNITS}"
    ),
    "cost_points": "generator p_mw cost_per_h",
    "loads": "bus p_mw q_mvar bid_per_mwh bid_slope p_min_mw",
    "levels": "hours factor bid_factor offer_factor",
}
"""The columns that the writers of MATPOWER and pandapower hold, or have their own warning for. They name all others."""

NO_LIMIT = 1e12
WIDE_MW = 1e5
_SMALLEST_REACTANCE_PU = 1e-5
_MOST_NAMES_SHOWN = 5
_TRACE_OF_A_RATING_MVA = 1e-3


def warn_about(place: str, names: Iterable[object], what: str) -> None:
    """Warn that `what` holds for these components of `place`, if there are any."""
    listed = [str(name) for name in names]
    if listed:
        rest = len(listed) - _MOST_NAMES_SHOWN
        warn(f"{place} {', '.join(listed[:_MOST_NAMES_SHOWN])}{f' and {rest:,} more' if rest > 0 else ''}: {what}")


def warn_of_reverse_losses(file_name: str, names: Iterable[str], links: pd.DataFrame) -> None:
    """Warn of the links whose loss means one thing in a case and another in MATPOWER."""
    differs = (links.loss_fraction != 0) & ~(links.p_min_mw >= 0) & (links.existing + links.max_new > 0)
    warn_about(
        f"{file_name}: dcline",
        dict.fromkeys(name for name, found in zip(names, differs, strict=True) if found),
        "may run in reverse, where a case loses its share LOSS1 of the flow, but MATPOWER gains that much; "
        "two one-way lines mean the same in both",
    )


def warn_of_isolated_buses(file_name: str, names: pd.Series, load_mw: float) -> None:
    """Warn that these buses of type 4 are left out, if there are any."""
    if len(names):
        warn(f"{file_name}: isolated bus {listing(names)} is left out, with all on it ({load_mw:g} MW of load)")


def first_references(file_name: str, buses: pd.Series, is_reference: pd.Series, lines: pd.DataFrame) -> np.ndarray:
    """Whether each of the named buses is the first reference of its island: more would tie angles together."""
    names = pd.Index(buses)
    if names.has_duplicates or names.empty:
        return np.zeros(len(buses), dtype=bool)
    units = lines.existing + lines.get("max_new", 0)
    lines = lines[(units > 0) & lines.from_bus.isin(names) & lines.to_bus.isin(names)]
    island = pd.Series(islands(names, lines.from_bus, lines.to_bus)).where(is_reference.to_numpy())
    if (further := (island.notna() & island.duplicated()).to_numpy()).any():
        warn(f"{file_name}: bus {listing(names[further])} is not its island's first reference, so its angle is free")
    return (island.notna() & ~island.duplicated()).to_numpy()


def with_reactances(file_name: str, lines: pd.DataFrame) -> pd.DataFrame:
    """The lines, with a trace of reactance for those that have none."""
    if (lines.x_pu == 0).any():
        warn(
            f"{file_name}: branch {listing(lines.name[lines.x_pu == 0])} has no reactance; "
            f"{_SMALLEST_REACTANCE_PU:g} p.u. is taken"
        )
    return lines.assign(x_pu=lines.x_pu.replace(0.0, _SMALLEST_REACTANCE_PU))


def with_emergency_ratings(file_name: str, lines: pd.DataFrame) -> pd.DataFrame:
    """The lines with `rate_c`, or else `rate_b`, as `emergency_mva` where that is above `rating_mva`."""
    # Most files write 0 for a rating that they do not know, so here it does not lift the limit.
    rating, emergency = lines.rating_mva, lines.rate_c.where(lines.rate_c > 0, lines.rate_b.where(lines.rate_b > 0))
    emergency = emergency.mask(emergency >= NO_LIMIT, rating.clip(lower=WIDE_MW))
    if (lower := emergency < rating).any():
        warn(f"{file_name}: the emergency rating of {listing(lines.name[lower])} is below rateA, which is taken for it")
    return lines.assign(emergency_mva=emergency.mask(emergency <= rating))


def rated_voltage_pu(lines: pd.DataFrame, buses: pd.DataFrame) -> pd.Series:
    """The voltage at which a line's limit on current equals its rating in MVA: 1, unless an end must stay below."""
    highest = buses.v_max_pu.fillna(1.0).clip(upper=1.0)
    return pd.Series(np.minimum(*(highest[lines[end]].to_numpy() for end in ("from_bus", "to_bus"))), lines.index)


def power_extras(case: Case) -> list[str]:
    """What a case's power tables hold that no power flow format has a place for."""
    levels = case.levels
    present = {
        "the loads' bids": case.loads.bid_per_mwh.notna().any(),
        "the levels' further factors": (levels.filter(regex="_factor$|:").fillna(1) != 1).any(axis=None),
    }
    columns = [f"{table}.{column}" for table, column, _ in unwritten_columns(case, POWER_FLOW_TABLES)]
    return [what for what, found in present.items() if found] + columns


def unwritten_columns(case: Case, known: Mapping[str, str]) -> Iterator[tuple[str, str, np.ndarray]]:
    """The table, the name and the rows in use of each column that the `known` tables have beyond those listed.

    A column that is listed with a star after it includes its profile.
    """
    for table, listed in known.items():
        rows, declared, words = getattr(case, table), TABLES[table], listed.split()
        skipped = {word.rstrip("*") for word in words}
        skipped |= {field.profile for field in declared.columns if f"{field.name}*" in words}
        for name, field in (declared.fields | declared.profile_fields).items():
            if name in rows and name not in skipped:
                cells = rows[name]
                if (used := cells.notna() & (cells != "") & (cells != field.default)).any():
                    yield table, name, used.to_numpy()


def for_power_flow(case: Case) -> Case:
    """The case in terms that MATPOWER and pandapower have: whole units, and ratings that include their upratings."""
    lines, upratings, points = case.lines, case.upratings, case.cost_points
    warn_about("upratings", upratings.index[upratings.max_new > 0], "candidate units are left out")
    added = (upratings.existing * upratings.rating_mva).groupby(upratings.line).sum().reindex(lines.index).fillna(0.0)
    rating = lines.rating_mva + added
    what = f"a rating of 0 would mean no limit, and so is written as {_TRACE_OF_A_RATING_MVA:g} MVA"
    warn_about("lines", lines.index[rating == 0], what)
    lines = lines.assign(
        rating_mva=rating.mask(rating == 0, _TRACE_OF_A_RATING_MVA), emergency_mva=lines.emergency_mva + added
    )
    (links, _), (generators, size) = (_as_one_unit(case, table) for table in ("links", "generators"))
    scale = points.generator.map(size)
    points = points.assign(p_mw=points.p_mw * scale, cost_per_h=points.cost_per_h * scale)
    # These may name upratings, or count in fractions of a unit.
    gone = dict.fromkeys(("upratings", "limits", "limit_terms", "contingencies", "maintenance"))
    return quietly(case, lines=lines, links=links, generators=generators, cost_points=points, **gone)


def _as_one_unit(case: Case, table: str) -> tuple[pd.DataFrame, pd.Series]:
    """A table in which each continuous row is one unit as large as all that exists; and by how much each has grown."""
    rows, continuous = getattr(case, table), is_continuous(case, table)
    size = rows.existing.where(continuous & (rows.existing > 0), 1.0)
    if not continuous.any():
        return rows, size
    warn_about(table, rows.index[continuous & (rows.max_new > 0)], "continuous candidates are left out")
    for port in TABLES[table].ports:
        if port.carrier == "reactive":
            for column, limit in zip((port.low, port.high), unit_limits(case, table, port), strict=True):
                rows[column] = rows[column].fillna(pd.Series(limit, rows.index).where(np.isfinite(limit)))
    sized = rows.filter(regex=r"^(p_(min|max)_mw|q_\w+_mvar|loss_mw|schedule_mw|cost_per_h)$").columns
    rows[sized] = rows[sized].mul(size, axis="index")
    if "cost_per_mw2h" in rows:
        rows["cost_per_mw2h"] /= size
    counts = {column: rows[column].mask(continuous, 0) for column in ("max_new", "min_new")}
    return rows.assign(existing=rows.existing.mask(continuous, (rows.existing > 0) * 1), continuous=0, **counts), size


def has_no_levels(case: Case) -> bool:
    """Whether its one level only stands for an absent table, and would be in the way of the user's own."""
    return len(case.levels) == 1 and case.levels.equals(Case(buses={"name": ["any"]}).levels)
