"""MATPOWER case files, with PowerModels' candidate branches."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.derived import islands
from coplan.case.schema import TABLES
from coplan.case.settings import SECTIONS
from coplan.case.survey import listing
from coplan.errors import InputError, warn
from coplan.io import matpower_columns as columns
from coplan.io.mfile import MFile, identifiers, unquote

_SMALLEST_REACTANCE_PU = 1e-5
_NO_LIMIT = 1e12
_WIDE_MW = 1e5
_SAMPLES_OF_A_POLYNOMIAL = 21
_MATTER = ("storage", "switch", "A", "N", "H", "dcline_ne", "busdc", "branchdc", "convdc", "load_data", "reserves")


def power_parts(file: MFile) -> dict[str, Any]:
    """The tables and settings of a `Case`. Generator n of the file is named Gn."""
    if file.scalars.get("version", "2") != "2":
        raise InputError(f"{file.name}: is not in MATPOWER's format 2; open it in MATPOWER and save it with savecase")
    bus = file.table("bus").read(columns.BUS_COLUMNS, 13)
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
    if len(isolated):
        warn(
            f"{file.name}: isolated bus {listing(isolated.name)} is left out, "
            f"with all on it ({isolated.p_mw.sum():g} MW of load)"
        )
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
    tables["buses"] = bus.assign(angle_max_deg=np.where(_references(bus, tables["lines"]), 0, np.nan))
    tables["loads"] = loaded.assign(bus=loaded.name, name=loaded.load).drop(columns="note", errors="ignore")
    tables["cost_points"] = points[points.generator.isin(tables["generators"].name)].drop_duplicates("name")
    if ignored := [name for name in _MATTER if file.table(name).rows]:
        warn(f"{file.name}: {listing(ignored)} is not read")
    sources = {"buses": "bus", "loads": "bus", "generators": "gen", "lines": "branch", "links": "dcline"}
    parts = {
        name: file.raw(sources.get(name, "gencost"), frame[frame.columns.intersection([*TABLES[name].fields, "note"])])
        for name, frame in tables.items()
    }
    return {"name": file.name.removesuffix(".m"), "base_mva": file.positive("baseMVA"), **parts, **_settings(file)}


def _extras(file: MFile, table: str, frame: pd.DataFrame) -> pd.DataFrame:
    names = columns.EXTRAS[table]
    extra = file.table(f"coplan_{table}").read(names, len(names), text=("name", "load", "carrier"))
    if len(extra) and len(extra) != len(frame):
        warn(f"{file.name}: coplan_{table} no longer matches {table}, so its names and candidates are not read")
    return extra.set_axis(frame.index) if len(extra) == len(frame) > 0 else pd.DataFrame()


def _units(file: MFile, table: str, frame: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """Name each row, and count it as in service, a candidate, or neither."""
    extra, in_service = _extras(file, table, frame), frame.status > 0
    frame = frame.assign(name=[f"{prefix}{row + 1}" for row in range(len(frame))], existing=in_service * 1, max_new=0)
    frame = frame.assign(**{column: extra[column].to_numpy() for column in extra.columns})
    if table == "ne_branch":
        return frame.assign(existing=0, max_new=in_service * 1)
    if "annual_cost" in frame:
        frame["max_new"] = (frame.annual_cost.notna() & ~in_service) * 1
    limits = frame.columns[frame.columns.str.contains("_m(?:in|ax)_")]
    for column in limits:
        unlimited = frame[column].abs() >= _NO_LIMIT
        if (table, column) == ("gen", "p_min_mw") or column.startswith(("q_from", "q_to")):
            # An empty cell would mean zero here, not no limit.
            if unlimited.any():
                warn(
                    f"{file.name}: the infinite {column} of {listing(frame.name[unlimited])} is taken as ±{_WIDE_MW:g}"
                )
            frame[column] = frame[column].where(~unlimited, np.sign(frame[column]) * _WIDE_MW)
        else:
            frame[column] = frame[column].where(~unlimited)
    return frame


def _merge_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Join rows that coplan wrote as the units of one asset, unless they have been edited apart."""
    if not frame.name.duplicated().any():
        return frame
    counts = ["existing", "max_new", "annual_cost"]
    data = [key for key in frame.columns if key not in (*counts, "status", "pg")]
    kind = frame.groupby(data, dropna=False, sort=False).ngroup().to_numpy()
    sums = frame.reindex(columns=counts).groupby(kind).agg({"existing": "sum", "max_new": "sum", "annual_cost": "max"})
    merged = frame[~pd.Series(kind).duplicated().to_numpy()].assign(**{key: sums[key].to_numpy() for key in counts})
    if "carrier" in merged and merged.name.duplicated().any():
        return merged  # Cost curves follow the name, so the user must tell edited generators apart.
    repeat = merged.groupby("name").cumcount()
    return merged.assign(name=[f"{name} ({n + 1})" if n else name for name, n in zip(merged.name, repeat, strict=True)])


def _references(bus: pd.DataFrame, lines: pd.DataFrame) -> np.ndarray:
    """One reference bus for each island: more would tie angles together."""
    names = pd.Index(bus.name)
    if names.has_duplicates or names.empty:
        return np.zeros(len(bus), dtype=bool)
    lines = lines[(lines.existing + lines.max_new > 0) & lines.from_bus.isin(names) & lines.to_bus.isin(names)]
    island = pd.Series(islands(names, lines.from_bus, lines.to_bus)).where(bus.type.to_numpy() == columns.REFERENCE_BUS)
    return (island.notna() & ~island.duplicated()).to_numpy()


def _lines(file: MFile) -> pd.DataFrame:
    frames = [_units(file, "branch", file.table("branch").read(columns.BRANCH_COLUMNS, 11), "L")]
    offered = file.table("ne_branch")
    if offered.rows:
        ours = dict(zip(columns.NE_BRANCH_NAMES, (*columns.BRANCH_COLUMNS, "annual_cost"), strict=True))
        names = offered.names if offered.declared else columns.NE_BRANCH_NAMES
        if missing := {"f_bus", "t_bus", "br_x", "construction_cost"} - set(names):
            raise InputError(f"{offered.place}: has no column {listing(sorted(missing))}; add it")
        frame = offered.read([ours.get(name, name) for name in names], len(names)).reindex(columns=list(ours.values()))
        frames.append(_units(file, "ne_branch", frame.fillna({"status": 1}), "N"))
        if "coplan_ne_branch" not in file.tables:
            warn(f"{file.name}: each construction_cost is taken as an annual_cost, as it stands")
    lines = pd.concat([frame for frame in frames if len(frame)] or frames)
    low, high = lines.angle_min_deg, lines.angle_max_deg
    unset = (low == 0) & (high == 0)
    if (lines.x_pu == 0).any():
        warn(
            f"{file.name}: branch {listing(lines.name[lines.x_pu == 0])} has no reactance; "
            f"{_SMALLEST_REACTANCE_PU:g} p.u. is taken"
        )
    return lines.assign(
        x_pu=lines.x_pu.replace(0.0, _SMALLEST_REACTANCE_PU),
        rating_mva=lines.rating_mva.where((lines.rating_mva != 0) & (lines.rating_mva < _NO_LIMIT)),
        angle_min_deg=low.where(~unset & (low > -360)),
        angle_max_deg=high.where(~unset & (high < 360)),
    )


def _links(file: MFile) -> pd.DataFrame:
    links = _units(file, "dcline", file.table("dcline").read(columns.DCLINE_COLUMNS, 17), "DC")
    costs, points = _costs(file, "dclinecost", links)
    if len(points) or costs.cost_per_mw2h.any() or costs.cost_per_h.any():
        warn(f"{file.name}: of dclinecost, only the linear terms of polynomials are read")
    return links.assign(cost_per_mwh=costs.cost_per_mwh.to_numpy())


def _generators(file: MFile) -> tuple[pd.DataFrame, pd.DataFrame]:
    generators = _units(file, "gen", file.table("gen").read(columns.GEN_COLUMNS, 10), "G")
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
