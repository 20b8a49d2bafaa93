"""A plan's builds as a planner would list them: kind, size, place, year and cost."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.components import owner_column, places_at
from coplan.case.derived import labelled
from coplan.case.ports import PLACES
from coplan.case.schema import BRANCHES, CARRIERS, COMPONENTS, PLANTS, POWER_BRANCHES, TABLES
from coplan.case.words import counted, figure, in_prose, listing, sentence_case

MOST_LISTED = 20
"""More builds than this are summed by kind."""
_NOUNS = {"links": "DC line", "shifters": "phase shifter", "wells": "gas well"}
_SHAPE = {"diameter_mm": "mm", "length_km": "km"}
_UNITS = {"lines": "circuit", "pipes": "pipe"}
_MOST_PLACES, _MOST_IN_HEADLINE = 4, 6


def noun_of(table: str) -> str:
    """What one row of a table is called."""
    return _NOUNS.get(table) or TABLES[table].dim.replace("_", " ")


def full_name(table: str, name: str) -> str:
    """A row's name with its noun, unless the name has that already: `line TL1`, but `north line`."""
    return name if TABLES[table].dim in name.lower().split() else f"{noun_of(table)} {name}"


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
    columns = [*builds.columns, "carrier", "kind", "size", "sizes", "place", "site", "capital_cost", "lifetime"]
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
    shape = [f"{figure(row[key])} {unit}" for key, unit in _SHAPE.items() if row.get(key, 0) > 0]
    shape += [f"converted from pipe {row.converts}"] if row.get("converts") else []
    shape += ["no limit back"] * bool(np.isinf(_reverse_mw(table, row)) and each)
    shape += ["on each circuit"] * (table not in COMPONENTS and "MVA" in each)
    size += f" ({', '.join(shape)})" * bool(shape)
    return build | {
        "carrier": carrier,
        "kind": f"{noun_of(table)} ({carrier})" if carrier else noun_of(table),
        "size": size,
        "sizes": sizes,
        **_place(case, table, rows.index.get_loc(build["name"]), row),
        "capital_cost": row.capital_cost * count,
        "lifetime": row.lifetime_years,
    }


def _unit_sizes(case: Case, table: str, row: pd.Series, year: int | None) -> dict[str, float]:
    """One unit's limits in the year that it is built, by their units. A limit that is empty is left out."""
    fields, port = TABLES[table].fields, COMPONENTS.get(table)
    columns = [port.high] if port else [key for key in ("rating_mva", "max_deg") if key in fields]
    sizes = {}
    for key in filter(None, [*columns, *["energy_mwh"] * ("energy_mwh" in fields)]):
        values = labelled(case, table)[key].sel({TABLES[table].dim: row.name})
        sizes[fields[key].unit.replace("degree", "degrees")] = float(values.sel(year=year) if values.dims else values)
    if _reverse_mw(table, row) not in (0, sizes.get("MW")) and "MW" in sizes:
        sizes = {"MW forward": sizes["MW"], "MW back": _reverse_mw(table, row)}
    if port and port.direction == "in" and "MW" in sizes:
        sizes = {"MW in": sizes["MW"], "MW out": sizes["MW"] * row.get("efficiency", np.nan)}
    return {unit: size for unit, size in sizes.items() if 0 < size < np.inf}


def _reverse_mw(table: str, row: pd.Series) -> float:
    """A power branch's own limit against its direction, if it has a column for that; else 0."""
    if table not in POWER_BRANCHES or not BRANCHES[table].low:
        return 0.0
    least = row[BRANCHES[table].low]
    return np.inf if np.isnan(least) else max(-least, 0.0)


def _sizes(sizes: dict[str, float]) -> str:
    return " and ".join(f"{figure(size)} {unit}" for unit, size in sizes.items())


def _place(case: Case, table: str, at: int, row: pd.Series) -> dict[str, Any]:
    """The `place` in words, and for a plant the `site` at which it gives its output: a kind of place, and its name."""
    if owner := owner_column(table):
        return {"place": f"on {noun_of(owner.refers_to)} {row[owner.name]}", "site": ()}
    places: dict[str, list[tuple[str, str]]] = {"in": [], "out": []}
    for port in sorted(TABLES[table].ports, key=lambda port: port.place):
        if port.carrier in CARRIERS and (name := places_at(case, table, port)[at]):
            noun = TABLES[PLACES[port.carrier]].dim.replace("node", "gas node")
            places["in" if port.direction in ("in", "from") else "out"].append((noun, name))
    taken, given = (list(dict.fromkeys(map(" ".join, sites))) for sites in places.values())
    site = () if table in BRANCHES else (places["out"] or places["in"])[0]
    if table in BRANCHES or (COMPONENTS[table].direction == "in" and taken != given):
        return {"place": f"from {in_prose(taken)} to {in_prose(given)}", "site": site}
    return {"place": f"at {' '.join(site)}", "site": site}


def places_words(noun: str, names: Iterable[str], most: int = 8) -> str:
    """Places of one kind: `bus 4`, or `buses 4, 5 and 6`."""
    names = list(names)
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{plural if len(names) > 1 else noun} {in_prose(names) if len(names) <= most else listing(names, most)}"


def headline(listed: pd.DataFrame) -> str:
    """How many assets of each table are built or enlarged; of many builds, the MW of the main carriers first."""
    mw = listed["sizes"].map(lambda sizes: sizes.get("MW out", sizes.get("MW", np.nan))).astype(float)
    totals = mw.groupby(listed.carrier).agg(lambda own: own.sum(skipna=False)).drop("", errors="ignore").astype(float)
    main = totals.dropna().nlargest(_MOST_IN_HEADLINE * (len(listed) > MOST_LISTED))
    parts = [f"{figure(size)} MW of {carrier}" for carrier, size in main.items()]
    is_named = listed.carrier.isin(main.index)
    for table, rows in listed[~is_named].groupby("table", sort=False):
        noun = "other " * (table in set(listed["table"][is_named])) + noun_of(str(table))
        size = mw[rows.index].sum(skipna=False) if table in PLANTS else np.nan
        parts.append(counted(rows["name"].nunique(), noun) + ("" if np.isnan(size) else f" ({figure(size)} MW)"))
    return (in_prose(parts) if parts else "nothing") + ", replacements included" * _has_replacements(listed)


def _has_replacements(rows: pd.DataFrame) -> bool:
    """Whether some of these builds have reached the end of their life when the last is made."""
    return "year" in rows and bool((rows.year + rows.lifetime.astype(float) <= rows.year.max()).any())


def sentences(listed: pd.DataFrame, with_years: bool) -> list[tuple[str, str]]:
    """A subject and what is said of it: for each build, or for each kind, costliest first, if there are many builds."""
    if len(listed) <= MOST_LISTED:
        return [_sentence(listed.iloc[[number]], with_years) for number in range(len(listed))]
    kinds = sorted((rows for _, rows in listed.groupby("kind")), key=lambda rows: -rows.annual_cost.sum())
    return [_sentence(rows.sort_values("annual_cost", ascending=False, kind="stable"), with_years) for rows in kinds]


def _sentence(rows: pd.DataFrame, with_years: bool) -> tuple[str, str]:
    first = rows.iloc[0]
    noun, carrier = noun_of(first["table"]), f" ({first.carrier})" if first.carrier else ""
    if len(rows) == 1:
        subject, words = (
            sentence_case(full_name(first["table"], first["name"]) + carrier),
            f"{first['size']} {first.place}",
        )
    else:
        total = pd.DataFrame(list(rows["sizes"])).sum(skipna=False).dropna().to_dict()
        size = _sizes(total) or counted(rows["count"].sum(), _UNITS.get(first["table"], "unit"))
        subject, sites = counted(rows["name"].nunique(), noun) + carrier, list(dict.fromkeys(rows.site))
        if all(sites) and len({kind for kind, _ in sites}) == 1:
            words = f"{size} in all, at {places_words(sites[0][0], (name for _, name in sites), _MOST_PLACES)}"
        else:
            words = f"{size} in all ({listing(rows['name'].unique(), _MOST_PLACES)})"
    if with_years:
        early, late = rows.year.min(), rows.year.max()
        words += f", in {year_words(early)}" + f" to {late}" * bool(late > early)
    capital = rows.capital_cost.sum(skipna=False)
    cost = f"{amount(rows.annual_cost.sum())} a year"
    if _has_replacements(rows):
        # Their yearly costs are never all paid at once.
        cost = f"{amount(rows.present_cost.sum())} in present value"
    return subject, f"{words}, for {cost if np.isnan(capital) else f'{amount(capital)}, or {cost}'}."


def year_words(year: int) -> str:
    """A calendar year stands alone, and a count of years needs its noun."""
    return str(year) if year >= 1000 else f"year {year}"
