"""Checks that look at more than one cell: references between tables, and columns that depend on each other."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.fields import suggestion
from coplan.case.schema import ASSETS, TABLES
from coplan.case.tables import RawTable, header_key

Tables = dict[str, pd.DataFrame]
Fault = tuple[str, str, pd.Series, str]
"""Table, column, which rows are wrong, and why."""

_MOST_SUGGESTIONS = 20


def check_across(tables: Tables, sources: Mapping[str, RawTable], unread: set[str], problems: list[str]) -> None:
    """Add faults to `problems`, and respell references as their targets are spelt.

    `unread` names tables whose own names are unknown, so that references to them are not blamed.
    """
    for table, frame in tables.items():
        for column, declared in TABLES[table].fields.items():
            if declared.refers_to and declared.refers_to not in unread and len(frame):
                _resolve(tables, table, column, declared.refers_to, sources[table], problems)
    for table, frame in tables.items():
        if "asset" in TABLES[table].fields and len(frame) and not unread:
            _resolve_assets(tables, table, sources[table], problems)
    for table, column, wrong, reason in _row_faults(tables):
        problems.extend(f"{sources[table].at(row, column)}: {reason}" for row in np.flatnonzero(wrong))
    _check_scenarios(tables, sources["scenarios"], problems)


def _resolve(tables: Tables, table: str, column: str, target: str, raw: RawTable, problems: list[str]) -> None:
    known, typed = tables[target].index, tables[table][column].to_numpy(copy=True)
    strangers = np.flatnonzero((typed != "") & ~pd.Index(typed, dtype=object).isin(known))
    if not len(strangers):
        return
    by_key = {cells.match_key(name): name for name in known}
    for count, position in enumerate(strangers):
        if match := by_key.get(cells.match_key(typed[position])):
            typed[position] = match
            continue
        remedy = "add it there" if count >= _MOST_SUGGESTIONS or known.empty else suggestion(typed[position], known)
        problems.append(f"{raw.at(position, column)}: {typed[position]!r} is not in {target}; {remedy}")
    tables[table][column] = pd.Series(typed, index=tables[table].index, dtype=object)


def _resolve_assets(tables: Tables, table: str, raw: RawTable, problems: list[str]) -> None:
    """Fill in the `table` of each `asset`, and spell both as the case does."""
    names = {own: {cells.match_key(name): name for name in tables[own].index} for own in ASSETS}
    resolved = []
    for row, (typed_table, typed) in enumerate(zip(tables[table]["table"], tables[table].asset, strict=True)):
        resolved.append((typed_table, typed))
        if typed_table and header_key(typed_table) not in ASSETS:
            problems.append(
                f"{raw.at(row, 'table')}: {typed_table!r} holds no assets; {suggestion(typed_table, ASSETS)}"
            )
            continue
        searched, key = [header_key(typed_table)] if typed_table else ASSETS, cells.match_key(typed)
        found = [
            (own, typed if typed in tables[own].index else names[own][key]) for own in searched if key in names[own]
        ]
        if len(found) == 1:
            resolved[-1] = found[0]
        elif found:
            problems.append(f"{raw.at(row, 'table')}: {typed!r} is in {found[0][0]} and {found[1][0]}; say which")
        elif typed:
            remedy = suggestion(typed, [name for own in searched for name in tables[own].index])
            problems.append(f"{raw.at(row, 'asset')}: {typed!r} is not in {typed_table or 'the case'}; {remedy}")
    tables[table][["table", "asset"]] = pd.DataFrame(resolved, index=tables[table].index, dtype=object)


def _contingency_faults(rows: pd.DataFrame) -> Iterator[Fault]:
    part = (rows.units % 1 > 0) & (rows["table"] != "generators")
    yield "contingencies", "units", part, "is not a whole number; only a generator can fail in part"
    event = rows.event.where(rows.event != "", rows.index)
    differs = rows.probability.notna() & (rows.probability != rows.probability.groupby(event).transform("first"))
    yield "contingencies", "probability", differs, "differs from that of its event; give each event one"
    beyond = rows.probability.where(~event.duplicated()).cumsum() > 1 + 1e-9
    yield "contingencies", "probability", beyond, "brings the sum above 1; give shares of the time, such as 0.002"


def _row_faults(tables: Tables) -> Iterator[Fault]:
    lines, generators, pipes = tables["lines"], tables["generators"], tables["pipes"]
    yield "lines", "x_pu", lines.x_pu == 0, "is zero; give the reactance, or merge the two buses"
    for table in TABLES.values():
        for end in ("bus", "node"):
            if f"from_{end}" in table.fields:
                start, stop = tables[table.name][f"from_{end}"], tables[table.name][f"to_{end}"]
                reason = f"is the same as from_{end}; connect two different ones"
                yield table.name, f"to_{end}", (start == stop) & (start != ""), reason
    yield (
        "generators",
        "efficiency",
        (generators.gas_node != "") & generators.efficiency.isna(),
        "a gas-fired unit needs one; give it as a fraction, such as 0.5",
    )
    yield (
        "generators",
        "p_min_mw",
        (generators.gas_node != "") & (generators.p_min_mw < 0),
        "is negative for a gas-fired unit, which would make gas from power; set it to 0",
    )
    yield (
        "pipes",
        "k_mw_per_bar",
        pipes.k_mw_per_bar.isna() & (pipes.length_km.isna() | pipes.diameter_mm.isna()),
        "is needed; give it, or both length_km and diameter_mm",
    )
    yield (
        "pipes",
        "diameter_mm",
        pipes.k_mw_per_bar.isna() & (pipes.diameter_mm < 5),
        "is under 5 mm; if it is in metres, multiply it by 1,000",
    )
    yield from _contingency_faults(tables["contingencies"])
    yield from _cost_point_faults(tables["cost_points"].reset_index(drop=True))
    probability = tables["scenarios"].probability
    yield "scenarios", "probability", probability.isna() & probability.notna().any(), "give all or none"


def _cost_point_faults(points: pd.DataFrame) -> Iterator[Fault]:
    alone = ~points.generator.duplicated(keep=False)
    yield "cost_points", "generator", alone, "has one point only; a curve needs two or more"
    repeated = points.duplicated(["generator", "p_mw"]) & points.p_mw.notna()
    yield "cost_points", "p_mw", repeated, "is repeated for this generator; give each output once"
    ordered = points[~repeated].sort_values(["generator", "p_mw"])
    steps = ordered.groupby("generator")[["p_mw", "cost_per_h"]].diff()
    slope = steps.cost_per_h / steps.p_mw
    falls = (slope.groupby(ordered.generator).diff() < -1e-6 * slope.abs()).reindex(points.index, fill_value=False)
    yield "cost_points", "cost_per_h", falls, "rises more slowly than before it; the curve must be convex"


def _check_scenarios(tables: Tables, raw: RawTable, problems: list[str]) -> None:
    scenarios = tables["scenarios"]
    total = scenarios.probability.sum()
    if len(scenarios) and scenarios.probability.notna().all() and abs(total - 1) > 1e-3:
        problems.append(f"{raw.place}, column probability: sums to {total:g}; make it sum to 1")
    columns = list(scenarios.columns)
    by_key: dict[str, dict[str, str]] = {}
    for position, column in enumerate(scenarios.columns):
        table, colon, name = column.partition(":")
        if not colon or table not in tables or name in tables[table].index:
            continue
        if table not in by_key:
            by_key[table] = {cells.match_key(known): known for known in tables[table].index}
        match = by_key[table].get(cells.match_key(name))
        if not match:
            remedy = suggestion(name, tables[table].index)
            problems.append(f"{raw.place}, column {column}: {name!r} is not in {table}; {remedy}")
        elif f"{table}:{match}" in columns:
            problems.append(f"{raw.place}, column {column}: appears twice; remove one")
        else:
            columns[position] = f"{table}:{match}"
    tables["scenarios"] = scenarios.set_axis(columns, axis="columns")
