"""A plan's builds as a planner would list them: kind, size, place, year and cost."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.components import places_at
from coplan.case.derived import labelled
from coplan.case.ports import PLACES
from coplan.case.schema import BRANCHES, CARRIERS, COMPONENTS, TABLES
from coplan.case.words import counted, figure, in_prose, listing, sentence_case

MOST_LISTED = 15
"""More builds than this are summed by kind."""
_NOUNS = {"links": "DC line", "shifters": "phase shifter", "wells": "gas well"}
_UNITS = {"lines": "circuit", "pipes": "pipe"}
_MOST_PLACES = 4


def noun_of(table: str) -> str:
    """What one row of a table is called."""
    return _NOUNS.get(table) or TABLES[table].dim.replace("_", " ")


def amount(dollars: float) -> str:
    """Money to read aloud."""
    size = abs(dollars)
    if size >= 1e6:
        return f"{dollars / 1e6:,.{0 if size >= 1e9 else 2}f} M$"
    return f"{dollars:,.{0 if size >= 1e3 or abs(dollars - round(dollars)) < 0.005 else 2}f} $".replace("-0 $", "0 $")


def build_list(case: Case, builds: pd.DataFrame) -> pd.DataFrame:
    """`builds` with each row's `kind`, `size` and `place` in words, and its `sizes` as numbers by their units."""
    tables = {table: getattr(case, table) for table in builds["table"].unique()}
    rows = [_described(case, tables[build["table"]], build) for build in builds.to_dict("records")]
    columns = [*builds.columns, "carrier", "kind", "size", "sizes", "place", "capital_cost"]
    listed = pd.DataFrame(rows, columns=columns)
    return listed.sort_values("year", kind="stable") if "year" in listed else listed


def _described(case: Case, rows: pd.DataFrame, build: dict[Any, Any]) -> dict[str, Any]:
    table, count, row = build["table"], build["count"], rows.loc[build["name"]]
    each, carrier = _unit_sizes(case, table, row, build.get("year")), row.get("carrier", "")
    sizes, units = {unit: size * count for unit, size in each.items()}, counted(count, _UNITS.get(table, "unit"))
    if row.get("continuous") and each:
        size = _sizes(sizes)
    elif table in BRANCHES or count != 1 or not each:
        size = f"{units} of {_sizes(each)}" if each else units
    else:
        size = _sizes(each)
    size += "".join(f", {figure(row[key])} {unit}" for key, unit in _shape(row).items())
    size += f", converted from pipe {row.converts}" if row.get("converts") else ""
    return build | {
        "carrier": carrier,
        "kind": f"{noun_of(table)} ({carrier})" if carrier else noun_of(table),
        "size": size,
        "sizes": sizes,
        "place": _place(case, table, rows.index.get_loc(build["name"]), row),
        "capital_cost": row.capital_cost * count,
    }


def _shape(row: pd.Series) -> dict[str, str]:
    return {key: unit for key, unit in (("diameter_mm", "mm"), ("length_km", "km")) if row.get(key, 0) > 0}


def _unit_sizes(case: Case, table: str, row: pd.Series, year: int | None) -> dict[str, float]:
    """One unit's limits in the year that it is built, by their units. A limit that is empty is left out."""
    fields, port = TABLES[table].fields, COMPONENTS.get(table)
    columns = [port.high] if port else [key for key in ("rating_mva", "max_deg") if key in fields]
    sizes = {}
    for key in filter(None, [*columns, *["energy_mwh"] * ("energy_mwh" in fields)]):
        values = labelled(case, table)[key].sel({TABLES[table].dim: row.name})
        sizes[fields[key].unit.replace("degree", "degrees")] = float(values.sel(year=year) if values.dims else values)
    if port and port.direction == "in" and "MW" in sizes:
        sizes = {"MW in": sizes["MW"], "MW out": sizes["MW"] * row.get("efficiency", np.nan)}
    return {unit: size for unit, size in sizes.items() if 0 < size < np.inf}


def _sizes(sizes: dict[str, float]) -> str:
    return " and ".join(f"{figure(size)} {unit}" for unit, size in sizes.items())


def _place(case: Case, table: str, at: int, row: pd.Series) -> str:
    if table not in COMPONENTS:
        owner = next(field for field in TABLES[table].columns if field.refers_to in COMPONENTS)
        return f"on {noun_of(owner.refers_to)} {row[owner.name]}"
    places: dict[str, list[str]] = {"in": [], "out": []}
    for port in TABLES[table].ports:
        if port.carrier in CARRIERS and (name := places_at(case, table, port)[at]):
            noun = TABLES[PLACES[port.carrier]].dim.replace("node", "gas node")
            places["in" if port.direction in ("in", "from") else "out"].append(f"{noun} {name}")
    taken, given = (list(dict.fromkeys(names)) for names in places.values())
    if table in BRANCHES or (COMPONENTS[table].direction == "in" and taken != given):
        return f"from {in_prose(taken)} to {in_prose(given)}"
    return f"at {(given or taken)[0]}"


def headline(listed: pd.DataFrame) -> str:
    """How many assets of each table are built or enlarged."""
    counts = Counter(listed.drop_duplicates(["table", "name"])["table"])
    return in_prose(counted(count, noun_of(table)) for table, count in counts.items()) if counts else "nothing"


def sentences(listed: pd.DataFrame, with_years: bool) -> list[tuple[str, str]]:
    """A subject and what is said of it, for each build; or for each kind, if there are many builds."""
    keys = ["table", "carrier"] if len(listed) > MOST_LISTED else np.arange(len(listed))
    return [_sentence(rows, with_years) for _, rows in listed.groupby(keys, sort=False)]


def _sentence(rows: pd.DataFrame, with_years: bool) -> tuple[str, str]:
    first = rows.iloc[0]
    noun, carrier = noun_of(first["table"]), f" ({first.carrier})" if first.carrier else ""
    if len(rows) == 1:
        subject, words = sentence_case(f"{noun} {first['name']}{carrier}"), f"{first['size']} {first.place}"
    else:
        rows = rows.sort_values("annual_cost", ascending=False, kind="stable")
        total = pd.DataFrame(list(rows["sizes"])).sum(skipna=False).dropna().to_dict()
        size = _sizes(total) or counted(rows["count"].sum(), _UNITS.get(first["table"], "unit"))
        subject = counted(rows["name"].nunique(), noun) + carrier
        if rows.place.str.startswith("at ").all():
            words = f"{size} in all, at {listing(rows.place.str.removeprefix('at ').unique(), _MOST_PLACES)}"
        else:
            words = f"{size} in all ({listing(rows['name'].unique(), _MOST_PLACES)})"
    if with_years:
        early, late = rows.year.min(), rows.year.max()
        words += f", in {year_words(early)}" + f" to {late}" * bool(late > early)
    capital = rows.capital_cost.sum(skipna=False)
    cost = f"{amount(rows.annual_cost.sum())} a year"
    return subject, f"{words}, for {cost if np.isnan(capital) else f'{amount(capital)}, or {cost}'}."


def year_words(year: int) -> str:
    """A calendar year stands alone, and a count of years needs its noun."""
    return str(year) if year >= 1000 else f"year {year}"
