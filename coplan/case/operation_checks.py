"""Checks of stores, converters, continuous capacity, commitment and limits."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.fields import suggestion
from coplan.case.ports import PLACES, PREFIXES
from coplan.case.raw import RawTable
from coplan.case.schema import COMMITTABLE, COMPONENTS, EXTENSIONS, FURTHER_OUTPUTS, PLANTS, TABLES

Tables = dict[str, pd.DataFrame]
Fault = tuple[str, str, pd.Series | np.ndarray, str]
"""Table, column, which rows are wrong, and why."""
_HOMES = {prefix: PLACES[carrier] for carrier, prefix in PREFIXES.items()}
_SYNONYMS = {"power": "bus", "gas": "node"}
_NEEDS_COMMITMENT = ("start_cost", "stop_cost", "min_up_hours", "min_down_hours")


def check_places(tables: Tables, sources: Mapping[str, RawTable], changed: set[str], problems: list[str]) -> None:
    """Spell every cell that may name any kind of place as `prefix:name`. Faults are added to `problems`."""
    for table, rows in tables.items():
        columns = [field.name for field in TABLES[table].columns if field.kind == "place"]
        if not (columns and len(rows) and changed & {table, *_HOMES.values()}):
            continue
        known = {
            home: {**{cells.match_key(name): name for name in tables[home].index}, **{n: n for n in tables[home].index}}
            for home in _HOMES.values()
        }
        for column in columns:
            spelt = []
            for row, typed in enumerate(rows[column]):
                try:
                    spelt.append(_place(typed, known) if typed else "")
                except LookupError as fault:
                    problems.append(f"{sources[table].at(row, column)}: {fault.args[0]}")
                    spelt.append(typed)
            rows[column] = pd.Series(spelt, rows.index, dtype=object)


def _place(typed: str, known: Mapping[str, Mapping[str, str]]) -> str:
    def find(prefix: str, name: str) -> list[str]:
        names = known[_HOMES[prefix]]
        return [f"{prefix}:{found}"] if (found := names.get(name, names.get(cells.match_key(name)))) else []

    word, colon, rest = typed.partition(":")
    word = _SYNONYMS.get(word.strip().lower(), word.strip().lower())
    prefixed = bool(colon) and word in _HOMES
    found = find(word, rest.strip()) if prefixed else []
    found = found or [place for prefix in _HOMES if prefix != "heat" for place in find(prefix, typed)]
    if len(found) > 1:
        raise LookupError(f"{typed!r} names more than one place; write {' or '.join(found)}")
    if not found and prefixed:
        raise LookupError(
            f"{rest.strip()!r} is not in {_HOMES[word]}; {suggestion(rest, known[_HOMES[word]].values())}"
        )
    if not found:
        names = dict.fromkeys(name for home in known.values() for name in home.values())
        raise LookupError(f"{typed!r} is not in buses, nodes or points; {suggestion(typed, names)}")
    return found[0]


def operation_faults(tables: Tables, changed: set[str]) -> Iterator[Fault]:
    """What is wrong in the tables that have `changed`."""
    for table, rows in tables.items():
        if len(rows) and table in changed:
            if table in COMPONENTS and "continuous" in rows and rows.continuous.any():
                yield from _continuous_faults(table, rows)
            if table in COMMITTABLE:
                yield from _commitment_faults(table, rows)
            if table in ("stores", "converters"):
                place = "place" if table == "stores" else "output"
                idle = (rows.q_min_mvar.ne(0) | rows.q_max_mvar.ne(0)) & ~rows[place].str.startswith("bus:")
                yield table, "q_max_mvar", idle, f"needs a bus as its {place}; leave both reactive limits empty"
            yield from _BY_TABLE[table](rows) if table in _BY_TABLE else ()
    if changed & {"lines", "upratings"}:
        lines, upratings = tables["lines"], tables["upratings"]
        closed = (lines.rating_mva == 0) & ~lines.index.isin(upratings.line)
        yield "lines", "rating_mva", closed, "0 is out of range; it must be above 0, or empty for no limit"
        unrated = upratings.line.isin(lines.index[lines.rating_mva.isna()])
        yield "upratings", "line", unrated, "has no rating to raise; give it a rating_mva in lines"
    for table in ("contingencies", "maintenance"):
        if len(rows := tables[table]):
            yield table, "asset", rows["table"].isin(EXTENSIONS), "only enlarges another asset; name that one"
    if len(tables["shares"]):
        yield from _share_faults(tables)
    if len(tables["limits"]):
        yield from _limit_faults(tables)


def _continuous_faults(table: str, rows: pd.DataFrame) -> Iterator[Fault]:
    port, continuous = COMPONENTS[table], rows.continuous > 0
    if table == "stores":
        sizeless = rows.charge_mw.isna() & rows.discharge_mw.isna() & (rows.energy_mwh == 0)
        yield table, "continuous", continuous & sizeless, "needs a size for one unit; give it energy or power"
        return
    for column in filter(None, (port.low, port.high)):
        reason = "is needed for continuous capacity; give the size of one unit, such as 1"
        yield table, column, continuous & rows[column].isna(), reason


def _commitment_faults(table: str, rows: pd.DataFrame) -> Iterator[Fault]:
    committable, high = rows.committable > 0, PLANTS[table].high
    yield table, "committable", committable & (rows.continuous > 0), "needs whole units; set it or continuous to 0"
    yield table, high, committable & rows[high].isna(), "is needed for a committable unit; give it"
    for column in _NEEDS_COMMITMENT:
        yield table, column, ~committable & (rows[column] > 0), "has no effect unless committable is 1; set that"
    reason = "says neither on nor off; give a positive or a negative time, or leave it empty"
    yield table, "initial_hours", rows.initial_hours == 0, reason
    reason = "needs a positive initial_hours; give that too, or leave both empty"
    yield table, "initial_mw", rows.initial_mw.notna() & ~(rows.initial_hours > 0), reason


def _converter_faults(rows: pd.DataFrame) -> Iterator[Fault]:
    for number in FURTHER_OUTPUTS:
        place, ratio = f"output_{number}", f"efficiency_{number}"
        yield "converters", ratio, (rows[place] != "") & rows[ratio].isna(), f"is needed with an {place}; give it"
        yield "converters", place, (rows[place] == "") & rows[ratio].notna(), f"is needed with an {ratio}; give it"


def _store_faults(rows: pd.DataFrame) -> Iterator[Fault]:
    absent = (rows.initial_mwh.fillna(0) != 0) & (rows.existing + rows.min_new == 0) & (rows.continuous == 0)
    yield "stores", "initial_mwh", absent, "is for a store that is there already; set it to 0, or raise existing"
    # With no limit on its power, a sliver of a store would count for the whole margin, or pass on the whole inflow.
    unlimited = rows.discharge_mw.isna()
    yield "stores", "discharge_mw", unlimited & (rows.capacity_credit > 0), "is needed with a capacity_credit; give it"
    flooded = unlimited & (rows.continuous > 0) & (rows.existing + rows.min_new == 0) & (rows.inflow_mw > 0)
    yield "stores", "discharge_mw", flooded, "is needed for continuous capacity with an inflow; give it"


def _share_faults(tables: Tables) -> Iterator[Fault]:
    words = {word.lower() for table in ("generators", "converters") for word in tables[table].carrier} - {""}
    shares = tables["shares"]
    for row, given in enumerate(shares.carriers):
        for word in carriers_of(given) - words if given else ():
            reason = f"no generator or converter has the carrier {word!r}; {suggestion(word, sorted(words))}"
            yield "shares", "carriers", np.arange(len(shares)) == row, reason


def carriers_of(cell: str) -> set[str]:
    """The words in the `carriers` of a share."""
    return {word.strip().lower() for word in cell.replace(";", "+").replace(",", "+").split("+")}


def _limit_faults(tables: Tables) -> Iterator[Fault]:
    limits, terms = tables["limits"], tables["limit_terms"]
    yield "limits", "max_total", limits.min_total.isna() & limits.max_total.isna(), "or min_total is needed; give one"
    yield "limits", "name", ~limits.index.isin(terms.limit), "has no rows in limit_terms; add some"
    years = pd.to_numeric(tables["years"].index.to_series(), errors="coerce")
    yield (
        "limits",
        "in_year",
        limits.in_year.notna() & ~limits.in_year.isin(years),
        "is not in years; leave it empty, or add it",
    )
    yield "limits", "in_year", limits.in_year.notna() & (limits.over == "horizon"), "contradicts over; leave it empty"
    flowless = (terms.per_mwh != 0) & ~terms["table"].isin([*PLANTS, "links", ""])
    yield "limit_terms", "per_mwh", flowless, "is for plants, stores, converters and links; set it to 0"


_BY_TABLE = {"converters": _converter_faults, "stores": _store_faults}
