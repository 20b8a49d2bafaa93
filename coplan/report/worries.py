"""What a planner should worry about in a result, the gravest first."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import BRANCHES
from coplan.case.words import counted, figure, listing, sentence_case
from coplan.physics.exact import has_ac_data
from coplan.results import text
from coplan.results.build_list import full_name, places_words
from coplan.results.loading import AT_LIMIT, best_known, loading_percent
from coplan.results.record import Record, stated_figures
from coplan.results.series import SHEDDING_WORDS
from coplan.results.tables.rows import Rows

Point = tuple[str, str]
"""A subject, which may be empty, and what is said of it."""
_NOTICEABLE_MWH = 0.05
_MOST_BRANCHES = 5
_PRICE_DIFFERENCE = 0.01
_LOWER_LIMITS = {"voltage_pu": ("buses", "v_min_pu", "bus"), "pressure_bar": ("nodes", "p_min_bar", "gas node")}


def worries(result: Record, summary: dict[str, Any]) -> tuple[str, list[Point], str]:
    """The worst of it in a sentence, every point, and whether all that is `good`, `open` or `bad`."""
    exact = summary["exact"] or {"problems": [], "failed_levels": []}
    points = [("Exact physics", f"{problem}.") for problem in exact["problems"]]
    if exact["failed_levels"] and len(result.case.levels) > 1:
        points.append(("Levels that fail", f"{listing(exact['failed_levels'])}."))
    shedding = list(_shedding(result))
    points += [*map(_as_point, text.outage_lines(result)[2:]), *shedding, *_wide_gap(result)]
    points += _at_max_new(result)
    points += [*(("Note", f"{notice}.") for notice in result.notices), *_congestion(result), *_lower_limits(result)]
    if "voltage_pu" in result.operation and not has_ac_data(result.case):
        points.append(("Assumed", "the case gives no limits on voltage or reactive power, so the defaults apply."))
    left_out = ["outages"] * (result.contingencies is None)
    left_out += ["uncertain demand and weather"] * (result.scenarios.sizes["scenario"] == 1)
    points += [("Not studied", f"{', and '.join(left_out)}.")] * bool(left_out)

    failures = {
        "The plan fails its exact check.": exact["problems"],
        "The plan does not withstand every outage.": not result.is_secure,
        "The plan cannot serve some draws.": any(summary.get(key, {}).get("failing") for key in ("draws", "holdout")),
    }
    if lead := " ".join(words for words, applies in failures.items() if applies):
        return lead, points, "bad"
    if shedding:
        return "Some load is shed.", points, "open"
    elsewhere = {
        "draws that are not among its scenarios": summary.get("draws", {}).get("unserved_mwh", 0),
        "fresh draws": summary.get("holdout", {}).get("unserved_mwh", {}).get("mean", 0),
    }
    for words, mwh in elsewhere.items():
        if mwh >= _NOTICEABLE_MWH:
            return f"Some load is shed in {words}.", points, "open"
    firm = " that does not bid" * bool(result.case.loads.bid_per_mwh.notna().any())
    return f"All load{firm} is served in normal operation.", points, "open" if result.notices else "good"


def a_year(result: Record) -> str:
    """What follows an amount of energy or time. A maintenance calendar need not last a year."""
    return "" if result.study == "maintain" else " a year"


def _as_point(line: str) -> Point:
    subject, _, words = line.partition(": ") if not line.startswith("After ") else ("", "", line)
    return subject, f"{words}."


def _shedding(result: Record) -> Iterator[Point]:
    stated, year = stated_figures(result), result.figures.get("full_year")
    expected = " on average" * (result.scenarios.sizes["scenario"] > 1 or len(result.case.years) > 1)
    samples = {f"Load shedding over all {year['levels']:,} levels": year} if year else {}
    for subject, figures in (samples | {"Load shedding" + " on the hours planned on" * bool(year): stated}).items():
        if (hours := figures["loss_of_load_hours"]) > 0:
            energy = f"{figure(figures['unserved_mwh'])} MWh{a_year(result)}"
            yield subject, f"{energy} is not served{expected}, in {counted(hours, 'hour')}."
    yield from map(_as_point, text.unserved_lines(result))
    # PyPSA's networks shed load through costly generators.
    rows, plants = Rows(result), result.case.generators
    words = plants.carrier.where(plants.carrier != "", plants.index.to_numpy())
    is_stand_in = np.array([bool(re.search(SHEDDING_WORDS, word, re.I)) for word in words], dtype=bool)
    if (mwh := rows.yearly(rows.flow("generators"))[:, is_stand_in].sum(axis=1).max()) >= _NOTICEABLE_MWH:
        names = listing(dict.fromkeys(words[is_stand_in]), 2)
        yield (
            "Load shedding",
            f"{figure(mwh)} MWh{a_year(result)} comes from generators whose name suggests lost load: {names}.",
        )


def _at_max_new(result: Record) -> Iterator[Point]:
    """Where there was a choice of how much to build, and all was taken."""
    full = []
    for (table, name), count in result.builds.groupby(["table", "name"], sort=False)["count"].sum().items():
        row = getattr(result.case, table).loc[name]
        if count >= 0.999 * row.max_new > row.min_new and (row.max_new > 1 or row.get("continuous")):
            full.append(full_name(table, name))
    if full and not result.figures.get("given_plan") and result.schedule is None:
        yield "Built up to max_new", f"{listing(full, _MOST_BRANCHES)}. A higher limit might lower the cost."


def _wide_gap(result: Record) -> Iterator[Point]:
    gap, investment = result.total_cost - result.lower_bound, result.costs.investment_cost
    if np.isfinite(gap) and 0 < investment < gap and not result.figures.get("given_plan") and result.schedule is None:
        yield "The gap", "it is larger than the cost of all that is built, so the best plan may be quite different."


def _congestion(result: Record) -> Iterator[Point]:
    """A branch that is full, with the same price at both ends, holds nothing back."""
    rows, linear, hours, spread = best_known(result), Rows(result), dict[str, float](), 0.0
    ends = [flow for flow in linear.ports() if flow.table in BRANCHES]
    for start, end in zip(ends[::2], ends[1::2], strict=True):
        table, apart = start.table, abs(linear.price(start) - linear.price(end))
        is_full = loading_percent(rows, table) >= AT_LIMIT
        most = rows.yearly(1.0 * (is_full & ~(apart < _PRICE_DIFFERENCE))).max(axis=0)
        names = getattr(result.case, table).index[most > 0]
        hours |= {full_name(table, name): own for name, own in zip(names, most[most > 0], strict=True)}
        if table == "lines" and result.settings["power"] == "dc" and not result.settings.get("loss_price"):
            spread = np.nan_to_num(apart * (rows.in_service(table) > 0)).max()
    if hours:
        longest = pd.Series(hours).sort_values(ascending=False, kind="stable")
        named = listing((f"{name} ({figure(own)} h)" for name, own in longest.items()), _MOST_BRANCHES)
        span = " of the worst year" if len(result.case.years) > 1 else a_year(result)
        subject = f"{counted(len(hours), 'full branch', 'full branches')} {'holds' if len(hours) == 1 else 'hold'}"
        yield "Congestion", f"{subject} back cheaper supply for some hours{span}: {named}."
    elif spread >= _PRICE_DIFFERENCE:
        words = f"prices differ by up to {figure(spread)} $/MWh along a line, though none is at its normal rating."
        yield "Congestion", f"{words} Outages, angle limits or constraints of your own can do that."


def _lower_limits(result: Record) -> Iterator[Point]:
    """Under exact physics alone: a linear model leaves a voltage or a pressure at a limit where it need not be."""
    rows = best_known(result)
    for name, (table, column, noun) in _LOWER_LIMITS.items():
        if rows.operation is not result.operation and name in rows.operation:
            places, lowest = getattr(result.case, table), np.fmin.reduce(rows.array(rows.operation[name]), (0, 1, 2))
            is_free = places[column.replace("min", "max")].fillna(np.inf) > places[column]
            if len(low := places.index[(lowest <= places[column] * 1.0005) & is_free]):
                yield sentence_case(name.split("_")[0]), f"it falls to its lower limit at {places_words(noun, low)}."
