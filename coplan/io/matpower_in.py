"""MATPOWER case files, with PowerModels' candidate branches."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import TABLES
from coplan.case.settings import SECTIONS
from coplan.case.words import listing
from coplan.errors import InputError, warn
from coplan.io import matpower_columns as columns
from coplan.io.extras import (
    NO_LIMIT,
    WIDE_MW,
    first_references,
    warn_of_isolated_buses,
    warn_of_reverse_losses,
    with_emergency_ratings,
    with_reactances,
)
from coplan.io.mfile import MFile, MTable, identifiers, unquote

_SAMPLES_OF_A_POLYNOMIAL = 21


def power_parts(file: MFile) -> dict[str, Any]:
    """The tables and settings of a `Case`. Generator n of the file is named Gn."""
    if file.scalar("version", "2") != "2":
        raise InputError(f"{file.name}: is not in MATPOWER's format 2; open it in MATPOWER and save it with savecase")
    _warn_of_the_unread(file)
    bus = _read(file, "bus", columns.BUS_COLUMNS, 13)
    extra = _extras(file, "bus", bus)
    bus["name"] = extra.get("name", identifiers(bus.id)).to_numpy()
    if (repeated := bus.id.duplicated() | bus.id.isna()).any():
        raise InputError(
            [f"{file.name}, bus, line {line}: give this bus a number of its own" for line in bus.index[repeated]]
        )
    if len(labels := [cell for row in file.table("bus_name").rows for cell in row]) == len(bus) and extra.empty:
        bus["note"] = [unquote(label) for label in labels]
    bus["load"] = extra.get("load", identifiers(bus.id, "D")).to_numpy()
    isolated = bus[bus.type == columns.ISOLATED_BUS]
    warn_of_isolated_buses(file.name, isolated.name, isolated.p_mw.sum())
    bus = bus[bus.type != columns.ISOLATED_BUS].assign(base_kv=lambda live: live.base_kv.where(live.base_kv > 0))

    def connect(frame: pd.DataFrame) -> pd.DataFrame:
        """Name the buses of each element, and drop those on isolated ones."""
        ends, names = (
            frame.columns.intersection(["bus", "from_bus", "to_bus"]),
            dict(zip(bus.id, bus.name, strict=True)),
        )
        frame = frame[~frame[ends].isin(list(isolated.id)).any(axis=1)]
        return frame.assign(**{end: [names.get(number, f"{number:g}") for number in frame[end]] for end in ends})

    generators, points = _generators(file)
    tables = {"generators": connect(generators), "lines": connect(_lines(file)), "links": connect(_links(file))}
    tables = {name: _merge_units(frame) for name, frame in tables.items()}
    loaded = bus[(bus.p_mw != 0) | (bus.q_mvar != 0)]
    is_reference = first_references(file.name, bus.name, bus.type == columns.REFERENCE_BUS, tables["lines"])
    tables["buses"] = bus.assign(angle_max_deg=np.where(is_reference, 0, np.nan))
    tables["loads"] = loaded.assign(bus=loaded.name, name=loaded.load).drop(columns="note", errors="ignore")
    tables["cost_points"] = points[points.generator.isin(tables["generators"].name)].drop_duplicates("name")
    sources = {"buses": "bus", "loads": "bus", "generators": "gen", "lines": "branch", "links": "dcline"}
    parts = {
        name: file.raw(sources.get(name, "gencost"), frame[frame.columns.intersection([*TABLES[name].fields, "note"])])
        for name, frame in tables.items()
    }
    return {"name": file.name.removesuffix(".m"), "base_mva": file.positive("baseMVA"), **parts, **_settings(file)}


def _extensions(file: MFile, table: str) -> dict[str, MTable]:
    """The fields through which PowerModels adds columns to a table."""
    return {
        name: found
        for name, found in file.tables.items()
        if name.startswith(f"{table}_") and found.declared and len(found.rows) == len(file.table(table).rows)
    }


def _warn_of_the_unread(file: MFile) -> None:
    known = [*columns.FIELDS_READ, *columns.HARMLESS_FIELDS]
    for table in columns.EXTRAS:
        read = [columns.CURRENT_RATING] if table.endswith("branch") else []
        for name, extension in _extensions(file, table).items():
            extension.warn_of_other_columns(extension.names, [*read, *columns.HARMLESS_EXTENSIONS])
            known.append(name)
    file.warn_of_other_fields(known)


def _read(file: MFile, name: str, names: tuple[str, ...], needed: int) -> pd.DataFrame:
    """One of MATPOWER's own tables, whose columns go by position."""
    table = file.table(name)
    frame = table.read(names, needed)
    if table.width not in columns.SOLVED_WIDTHS[name]:
        table.warn_of_other_columns(names, names)
    return frame


def _extras(file: MFile, table: str, frame: pd.DataFrame) -> pd.DataFrame:
    written = file.table(f"coplan_{table}")
    names = columns.EXTRAS[table][: written.width]
    extra = written.read(names, len(names), text=("name", "load", "carrier"))
    written.warn_of_other_columns(names, names)
    if len(extra) and len(extra) != len(frame):
        warn(f"{file.name}: coplan_{table} no longer matches {table}, so its names and candidates are not read")
    return extra.set_axis(frame.index) if len(extra) == len(frame) > 0 else pd.DataFrame()


def _units(file: MFile, table: str, frame: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """Name each row, and count it as in service, a candidate, or neither."""
    extra, in_service = _extras(file, table, frame), frame.status > 0
    if (unclear := ~frame.status.isin([0, 1]) if table.endswith("branch") else frame.status.isna()).any():
        raise InputError(
            f"{file.name}, {table}, line {line}: has a status of {status:g}; give 1 or 0, and check for a missing value"
            for line, status in frame.status[unclear].items()
        )
    frame = frame.assign(name=[f"{prefix}{row + 1}" for row in range(len(frame))], existing=in_service * 1, max_new=0)
    frame = frame.assign(**{column: extra[column].to_numpy() for column in extra.columns})
    if table == "ne_branch":
        return frame.assign(existing=0, max_new=in_service * 1)
    if "annual_cost" in frame:
        frame["max_new"] = (frame.annual_cost.notna() & ~in_service) * 1
    limits = frame.columns[frame.columns.str.contains("_m(?:in|ax)_")]
    for column in limits:
        unlimited = frame[column].abs() >= NO_LIMIT
        if (table, column) == ("gen", "p_min_mw") or column.startswith(("q_from", "q_to")):
            # An empty cell would mean zero here, not no limit.
            if unlimited.any():
                warn(f"{file.name}: the infinite {column} of {listing(frame.name[unlimited])} is taken as ±{WIDE_MW:g}")
            frame[column] = frame[column].where(~unlimited, np.sign(frame[column]) * WIDE_MW)
        else:
            frame[column] = frame[column].where(~unlimited)
    return frame


def _merge_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Join rows that coplan wrote as the units of one asset, unless they have been edited apart."""
    if not frame.name.duplicated().any():
        return frame
    counts = ["existing", "max_new", "annual_cost"]
    data = [key for key in frame.columns if key not in (*counts, "status", "pg", "rate_b", "rate_c")]
    kind = frame.groupby(data, dropna=False, sort=False).ngroup().to_numpy()
    sums = frame.reindex(columns=counts).groupby(kind).agg({"existing": "sum", "max_new": "sum", "annual_cost": "max"})
    merged = frame[~pd.Series(kind).duplicated().to_numpy()].assign(**{key: sums[key].to_numpy() for key in counts})
    if "carrier" in merged and merged.name.duplicated().any():
        return merged  # Cost curves follow the name, so the user must tell edited generators apart.
    repeat = merged.groupby("name").cumcount()
    return merged.assign(name=[f"{name} ({n + 1})" if n else name for name, n in zip(merged.name, repeat, strict=True)])


def _lines(file: MFile) -> pd.DataFrame:
    frames = [_rated(file, "branch", _units(file, "branch", _read(file, "branch", columns.BRANCH_COLUMNS, 11), "L"))]
    offered = file.table("ne_branch")
    if offered.rows:
        ours = dict(zip(columns.NE_BRANCH_NAMES, (*columns.BRANCH_COLUMNS, "annual_cost"), strict=True))
        names = offered.names if offered.declared else columns.NE_BRANCH_NAMES
        if missing := {"f_bus", "t_bus", "br_x", "construction_cost"} - set(names):
            raise InputError(f"{offered.place}: has no column {listing(sorted(missing))}; add it")
        others = [name for name in names if name not in ours]
        frame = offered.read([ours.get(name, f"_{name}") for name in names], len(names), [f"_{x}" for x in others])
        offered.warn_of_other_columns(names, [*ours, *columns.HARMLESS_EXTENSIONS])
        frame = frame.reindex(columns=list(ours.values())).fillna({"status": 1})
        frames.append(_rated(file, "ne_branch", _units(file, "ne_branch", frame, "N")))
        if "coplan_ne_branch" not in file.tables:
            warn(f"{file.name}: each construction_cost is taken as an annual_cost, as it stands")
    lines = pd.concat([frame for frame in frames if len(frame)] or frames)
    low, high = lines.angle_min_deg, lines.angle_max_deg
    unset = (low == 0) & (high == 0)
    return with_reactances(file.name, lines).assign(
        angle_min_deg=low.where(~unset & (low > -360)),
        angle_max_deg=high.where(~unset & (high < 360)),
    )


def _rated(file: MFile, table: str, lines: pd.DataFrame) -> pd.DataFrame:
    """The lines with their normal and emergency ratings in MVA; NaN for none."""
    rating = lines.rating_mva.where((lines.rating_mva != 0) & (lines.rating_mva < NO_LIMIT))
    for extension in _extensions(file, table).values():
        if columns.CURRENT_RATING in extension.names:
            labels = [name for name in extension.names if name != columns.CURRENT_RATING]
            current = extension.read(extension.names, 0, labels)[columns.CURRENT_RATING].to_numpy()
            tighter = (current > 0) & (current < rating.fillna(NO_LIMIT).to_numpy())
            rating = rating.mask(tighter, current)
            if (current > 0).any():
                named = listing(lines.name[current > 0])
                warn(f"{extension.place}: the limit on the current of {named} is taken as one on MVA, at 1 p.u.")
    return with_emergency_ratings(file.name, lines.assign(rating_mva=rating))


def _links(file: MFile) -> pd.DataFrame:
    links = _units(file, "dcline", _read(file, "dcline", columns.DCLINE_COLUMNS, 17), "DC")
    for column in ("p_min_mw", "p_max_mw"):
        # MATPOWER applies a negative limit to what arrives at the "to" end, which is net of the losses.
        flow = links[column] + links.loss_mw
        links[column] = links[column].mask(links[column] < 0, flow.mask(flow > 0, flow / (1 - links.loss_fraction)))
    warn_of_reverse_losses(file.name, links.name, links)
    costs, points = _costs(file, "dclinecost", links)
    if len(points) or costs.cost_per_mw2h.any() or costs.cost_per_h.any():
        warn(f"{file.name}: of dclinecost, only the linear terms of polynomials are read")
    return links.assign(cost_per_mwh=costs.cost_per_mwh.to_numpy())


def _generators(file: MFile) -> tuple[pd.DataFrame, pd.DataFrame]:
    generators = _units(file, "gen", _read(file, "gen", columns.GEN_COLUMNS, 10), "G")
    # A column of zeros is a placeholder, not a schedule.
    has_schedule = generators.get("has_schedule", pd.Series(generators.pg.any(), index=generators.index))
    generators["schedule_mw"] = generators.pg.where(has_schedule > 0)
    if len(generators) and not file.table("gencost").rows:
        warn(f"{file.name}: has no gencost, so generation is free")
    curved = generators.pc1.fillna(0) != generators.pc2.fillna(0)
    flexible = (generators.p_min_mw < 0) & (generators.p_max_mw == 0) & (generators.q_min_mvar != generators.q_max_mvar)
    for which, feature in ((curved, "PQ capability curve"), (flexible, "fixed power factor as a dispatchable load")):
        if which.any():
            warn(f"{file.name}: the {feature} of {listing(generators.name[which])} is not kept")
    costs, points = _costs(file, "gencost", generators)
    return generators.assign(**{key: costs[key].to_numpy() for key in costs.columns}), points


def _costs(file: MFile, name: str, owners: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each owner's polynomial of up to second degree, and the points of every other curve."""
    table = file.table(name)
    width = max([4, *map(len, table.rows)])
    rows = table.read(["model", "startup", "shutdown", "n", *map(str, range(5, width + 1))], 4)
    if 0 < len(rows) < len(owners):
        raise InputError(f"{table.place}: has {len(rows)} rows for {len(owners)} elements; give one for each")
    if len(rows) > len(owners):
        warn(f"{table.place}: rows after the first {len(owners)} (costs of reactive power) are not read")
    terms, points, bent = np.zeros((len(owners), 3)), [], []
    limits = zip(rows.index, rows.to_numpy(), owners.name, owners.p_min_mw, owners.p_max_mw, strict=False)
    for row, (line, values, owner, low, high) in enumerate(limits):
        model, size = values[0], values[3] * (2 if values[0] == columns.PIECEWISE else 1)
        numbers = values[4 : 4 + int(size)] if 0 <= size <= width - 4 and values[3] % 1 == 0 else np.array([np.nan])
        if model not in (columns.PIECEWISE, columns.POLYNOMIAL) or not (np.abs(numbers) < 1e30).all():
            raise InputError(f"{table.place}, line {line}: needs a model of 1 or 2, and as many values as its n says")
        if model == columns.POLYNOMIAL:
            rising = np.append(numbers[::-1], np.zeros(3))
            if not rising[3:].any() and rising[2] >= 0:
                terms[row] = rising[:3]
                continue
            if not np.isfinite(high - low):
                raise InputError(f"{table.place}, line {line}: this cost needs finite output limits; give them")
            outputs = np.linspace(low, high, _SAMPLES_OF_A_POLYNOMIAL)
            numbers = np.column_stack([outputs, np.polyval(numbers, outputs)])
        curve = sorted(dict(numbers.reshape(-1, 2).tolist()).items())
        hull = _lower_hull(curve)
        if len(hull) < 2:
            terms[row, 0] = hull[0][1] if hull else 0
            continue
        on_hull = np.interp([x for x, _ in curve], *np.transpose(hull))
        if model == columns.POLYNOMIAL or not np.allclose(on_hull, [y for _, y in curve]):
            bent.append(owner)
        points += [(line, f"{owner} {n + 1}", owner, *point) for n, point in enumerate(hull)]
    if bent:
        warn(f"{table.place}: the cost of {listing(bent)} is replaced by the nearest convex piecewise curve below it")
    frame = pd.DataFrame(points, columns=["line", "name", "generator", "p_mw", "cost_per_h"]).set_index("line")
    return pd.DataFrame(terms, columns=["cost_per_h", "cost_per_mwh", "cost_per_mw2h"]), frame


def _lower_hull(curve: list[tuple[float, float]]) -> list[tuple[float, float]]:
    hull: list[tuple[float, float]] = []
    for x, y in curve:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x1) <= (y - y1) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull


def _settings(file: MFile) -> dict[str, Any]:
    """The levels and sections that coplan keeps in a file that it wrote."""
    settings: dict[str, Any] = {}
    if (levels := file.table("coplan_levels")).rows:
        settings["levels"] = file.raw("coplan_levels", levels.read(("name", "hours", "factor"), 3, text=("name",)))
    entries = file.table("coplan_settings").read(
        ("section", "key", "text", "number"), 4, text=("section", "key", "text")
    )
    for section, key, text, number in entries.itertuples(index=False):
        if section not in SECTIONS:
            raise InputError(f"{file.name}, coplan_settings: {section!r} is not a section of a case; remove that row")
        settings.setdefault(section, {})[key] = {"true": True, "false": False}.get(text, text or number)
    return settings
