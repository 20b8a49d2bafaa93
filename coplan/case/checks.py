"""Checks that look at more than one cell: references between tables, and columns that depend on each other."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.fields import suggestion
from coplan.case.gas_checks import gas_faults
from coplan.case.operation_checks import Fault, Tables, check_places, operation_faults
from coplan.case.raw import RawTable
from coplan.case.schema import ASSETS, HOURS_PER_YEAR, TABLES
from coplan.case.tables import header_key
from coplan.case.time_checks import check_time

_MOST_SUGGESTIONS = 20


def check_across(
    tables: Tables, sources: Mapping[str, RawTable], unread: set[str], changed: set[str], problems: list[str]
) -> None:
    """Add faults to `problems`, and respell references as their targets are spelt.

    `unread` names tables whose own names are unknown, so that references to them are not blamed. What depends only
    on tables that have not `changed` was checked before.
    """
    for table, frame in tables.items():
        for column, declared in TABLES[table].fields.items() if len(frame) else ():
            if (target := declared.refers_to) and target not in unread and changed & {table, target}:
                _resolve(tables, table, column, target, sources[table], problems)
    for table, frame in tables.items():
        if "asset" in TABLES[table].fields and len(frame) and not unread and changed & {table, *ASSETS}:
            found = find_assets({name: tables[name].index for name in ASSETS}, frame, "asset", sources[table], problems)
            frame[["table", "asset"]] = pd.DataFrame([asset or ("", "") for asset in found], frame.index, dtype=object)
    if not unread:
        check_places(tables, sources, changed, problems)
        check_time(tables, sources, changed, problems)
    for table, column, wrong, reason in (
        *_row_faults(tables, changed),
        *operation_faults(tables, changed),
        *gas_faults(tables, changed),
    ):
        problems.extend(f"{sources[table].at(row, column)}: {reason}" for row in np.flatnonzero(wrong))
    _check_windows(tables, sources["maintenance"], problems)
    if len(tables["scenarios"]) and abs((total := tables["scenarios"].probability.sum(skipna=False)) - 1) > 1e-3:
        problems.append(f"{sources['scenarios'].place}, column probability: sums to {total:g}; make it sum to 1")
    for table in ("scenarios", "levels"):
        _resolve_component_factors(tables, table, sources[table], problems)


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


def find_assets(
    known: Mapping[str, pd.Index], rows: Any, column: str, raw: RawTable, problems: list[str]
) -> list[tuple[str, str] | None]:
    """The table and name of the asset that each row means by its `table` and `column`, spelt as the case does."""
    names = {table: {cells.match_key(name): name for name in index} for table, index in known.items()}
    assets: list[tuple[str, str] | None] = []
    for row, (given, typed) in enumerate(zip(rows["table"], rows[column], strict=True)):
        searched, key = [header_key(given)] if given else list(known), cells.match_key(typed)
        found = [(t, typed if typed in known[t] else names[t][key]) for t in searched if key in names.get(t, ())]
        assets.append(found[0] if len(found) == 1 else None)
        if searched[0] not in known:
            problems.append(f"{raw.at(row, 'table')}: {given!r} holds no assets; {suggestion(given, known)}")
        elif len(found) > 1:
            problems.append(f"{raw.at(row, 'table')}: {typed!r} is in {found[0][0]} and {found[1][0]}; say which")
        elif typed and not found:
            remedy = suggestion(typed, [name for table in searched for name in known[table]])
            problems.append(f"{raw.at(row, column)}: {typed!r} is not in {given or 'the case'}; {remedy}")
    return assets


def task_windows(tasks: pd.DataFrame, levels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the first and the last level in which each task may be under way."""
    first, last = (levels.get_indexer(tasks[column]) for column in ("earliest", "latest"))
    return first.clip(min=0), np.where(last < 0, len(levels) - 1, last)


def _check_windows(tables: Tables, raw: RawTable, problems: list[str]) -> None:
    tasks = tables["maintenance"]
    if len(tasks) and tables["levels"].index.is_unique:
        first, last = task_windows(tasks, tables["levels"].index)
        for row in np.flatnonzero(tasks.duration > last - first + 1):
            problems.append(
                f"{raw.at(row, 'duration')}: task {tasks.index[row]!r} lasts {tasks.duration.iloc[row]} levels, but "
                f"its window has {max(last[row] - first[row] + 1, 0)}; shorten it, or widen earliest and latest"
            )


def _contingency_faults(rows: pd.DataFrame) -> Iterator[Fault]:
    part = (rows.units % 1 > 0) & (rows["table"] != "generators")
    yield "contingencies", "units", part, "is not a whole number; only a generator can fail in part"
    event = rows.event.where(rows.event != "", rows.index)
    differs = (
        (event != "")
        & rows.probability.notna()
        & (rows.probability != rows.probability.groupby(event).transform("first"))
    )
    yield "contingencies", "probability", differs, "differs from that of its event; give each event one"
    unlike = rows.duration_hours.notna() & (
        rows.duration_hours != rows.duration_hours.groupby(event).transform("first")
    )
    yield (
        "contingencies",
        "duration_hours",
        unlike & (event != ""),
        "differs from that of its event; give each event one",
    )
    beyond = rows.probability.where(~event.duplicated()).cumsum() > 1 + 1e-9
    yield "contingencies", "probability", beyond, "brings the sum above 1; give shares of the time, such as 0.002"


def _row_faults(tables: Tables, changed: set[str]) -> Iterator[Fault]:
    for table, rows in tables.items():
        if len(rows) and table in changed:
            yield from _end_faults(table, rows)
            yield from _BY_TABLE.get(table, lambda _: ())(rows)
        if len(rows) and table in ASSETS and changed & {table, "years"}:
            yield from _investment_faults(table, rows, tables["years"])
    # Years that bring their own weight need not be years of 8,760 hours.
    if changed & {"levels", "loads", "years"} and (
        tables["years"].weight.isna().any() or tables["loads"].bid_per_mwh.count()
    ):
        yield "levels", "hours", overfilled(tables["levels"]), "brings the sum above a year's 8,760; lower the hours"


def _end_faults(table: str, rows: pd.DataFrame) -> Iterator[Fault]:
    for end in ("bus", "node"):
        if f"from_{end}" in rows:
            start, stop = rows[f"from_{end}"].to_numpy(), rows[f"to_{end}"].to_numpy()
            reason = f"is the same as from_{end}; connect two different ones"
            yield table, f"to_{end}", (start == stop) & (start != ""), reason


def _line_faults(lines: pd.DataFrame) -> Iterator[Fault]:
    yield "lines", "x_pu", lines.x_pu == 0, "is zero; give the reactance, or merge the two buses"


def _generator_faults(generators: pd.DataFrame) -> Iterator[Fault]:
    fired = generators.gas_node != ""
    reason = "a gas-fired unit needs one; give it as a fraction, such as 0.5"
    yield "generators", "efficiency", fired & generators.efficiency.isna(), reason
    reason = "is negative for a gas-fired unit, which would make gas from power; set it to 0"
    yield "generators", "p_min_mw", fired & (generators.p_min_mw < 0), reason


def _pipe_faults(pipes: pd.DataFrame) -> Iterator[Fault]:
    by_size, unsized = pipes.k_mw_per_bar.isna(), pipes.length_km.isna() | pipes.diameter_mm.isna()
    for_transport = (by_size & pipes.diameter_mm.isna() & pipes.max_flow_mw.notna()).all()
    yield (
        "pipes",
        "k_mw_per_bar",
        by_size & unsized & (pipes.converts == "") & (not for_transport),
        "is needed; give it, or both length_km and diameter_mm; for gas = transport, every pipe may have max_flow_mw "
        "in their place",
    )
    reason = "is under 5 mm; if it is in metres, multiply it by 1,000"
    yield "pipes", "diameter_mm", by_size & (pipes.diameter_mm < 5), reason


def _scenario_faults(scenarios: pd.DataFrame) -> Iterator[Fault]:
    probability = scenarios.probability
    yield "scenarios", "probability", probability.isna() & probability.notna().any(), "give all or none"


def _year_faults(rows: pd.DataFrame) -> Iterator[Fault]:
    years = pd.to_numeric(rows.index.to_series(), errors="coerce")
    yield "years", "name", (years.index != "") & ~(years % 1 == 0), "is not a whole number; name each year by one"
    yield "years", "name", years.diff() <= 0, "is not after the year above it; list the years in rising order"
    odd = (rows.duration % 1 > 0) | ((rows.duration - (years.shift(-1) - years)).abs() > 0)
    yield (
        "years",
        "duration",
        odd,
        "is not the whole number of years until the next row; give it for the last row alone",
    )


def _investment_faults(table: str, assets: pd.DataFrame, years: pd.DataFrame) -> Iterator[Fault]:
    if (capital := ~np.isnan(assets.capital_cost.to_numpy())).any():
        reason = "stands beside an annual_cost; give one of them"
        yield table, "capital_cost", capital & (assets.annual_cost > 0), reason
        yield table, "lifetime_years", capital & assets.lifetime_years.isna(), "is needed with a capital_cost; give it"
    if assets.min_new.any():
        yield table, "min_new", assets.min_new > assets.max_new, "is above max_new; lower it, or raise max_new"
    if len(years) and assets.latest_year.count():
        names = pd.to_numeric(years.index.to_series(), errors="coerce").to_numpy()[:, None]
        allowed = ~(names < assets.earliest_year.to_numpy()) & ~(names > assets.latest_year.to_numpy())
        reason = "leaves no year in which to build; raise it, or set max_new to 0"
        yield table, "latest_year", ~allowed.any(axis=0) & assets.latest_year.notna() & (assets.max_new > 0), reason
    if len(years) and assets.earliest_year.count():
        last = pd.to_numeric(years.index.to_series(), errors="coerce").max(skipna=False)
        reason = f"is after the last year, {last:.0f}; give a year within it, or set max_new to 0"
        yield table, "earliest_year", (assets.earliest_year > last) & (assets.max_new > 0), reason


def _bid_faults(loads: pd.DataFrame) -> Iterator[Fault]:
    bidding = loads.bid_per_mwh.notna()
    reason = "slopes the wrong way; a bid falls as more is bought, so give that fall as a positive number"
    yield "loads", "bid_slope", loads.bid_slope < 0, reason
    unpriced = ~bidding & ((loads.bid_slope > 0) | (loads.p_min_mw > 0))
    yield "loads", "bid_per_mwh", unpriced, "is needed with a bid_slope or p_min_mw; give it, or leave those empty"
    yield "loads", "p_min_mw", bidding & (loads.p_min_mw > loads.p_mw), "is above p_mw; lower it, or raise p_mw"


def overfilled(levels: pd.DataFrame) -> pd.Series:
    """The level, if any, whose hours take their sum past a leap year's."""
    beyond = levels.hours.cumsum() > HOURS_PER_YEAR + 24 + 1e-6
    return beyond & ~beyond.shift(fill_value=False)


def _cost_point_faults(rows: pd.DataFrame) -> Iterator[Fault]:
    points = rows.reset_index(drop=True)
    alone = ~points.generator.duplicated(keep=False)
    yield "cost_points", "generator", alone, "has one point only; a curve needs two or more"
    repeated = points.duplicated(["generator", "p_mw"]) & points.p_mw.notna()
    yield "cost_points", "p_mw", repeated, "is repeated for this generator; give each output once"
    ordered = points[~repeated].sort_values(["generator", "p_mw"])
    steps = ordered.groupby("generator")[["p_mw", "cost_per_h"]].diff()
    slope = steps.cost_per_h / steps.p_mw
    falls = (slope.groupby(ordered.generator).diff() < -1e-6 * slope.abs()).reindex(points.index, fill_value=False)
    yield "cost_points", "cost_per_h", falls, "rises more slowly than before it; the curve must be convex"


_BY_TABLE: dict[str, Callable[[pd.DataFrame], Iterable[Fault]]] = {
    "lines": _line_faults,
    "generators": _generator_faults,
    "cost_points": _cost_point_faults,
    "loads": _bid_faults,
    "pipes": _pipe_faults,
    "contingencies": _contingency_faults,
    "years": _year_faults,
    "scenarios": _scenario_faults,
}


def _resolve_component_factors(tables: Tables, owner: str, raw: RawTable, problems: list[str]) -> None:
    """Spell the `table:name` columns as the components are spelt."""
    columns = list(tables[owner].columns)
    by_key: dict[str, dict[str, str]] = {}
    for position, column in enumerate(tables[owner].columns):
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
    if columns != list(tables[owner].columns):
        tables[owner] = tables[owner].set_axis(columns, axis="columns")
