"""What a planner should worry about in a result, the gravest first."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import BRANCHES
from coplan.case.words import counted, figure, listing, sentence_case
from coplan.results import text
from coplan.results.build_list import noun_of, places_words
from coplan.results.loading import AT_LIMIT, best_known, loading_percent
from coplan.results.record import Record, stated_figures
from coplan.results.series import SHED, SHEDDING_WORDS, dispatch_charts, yearly_mwh
from coplan.results.tables.rows import Rows

Point = tuple[str, str]
"""A subject, which may be empty, and what is said of it."""
NOTICEABLE_MWH = 0.05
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
    points += [*(("Note", f"{notice}.") for notice in result.notices), *_congestion(result), *_lower_limits(result)]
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
        "hours that the plan was not made on": summary.get("full_year", {}).get("unserved_mwh", 0),
        "draws that are not among its scenarios": summary.get("draws", {}).get("unserved_mwh", 0),
        "fresh draws": summary.get("holdout", {}).get("unserved_mwh", {}).get("mean", 0),
    }
    for words, mwh in elsewhere.items():
        if mwh >= NOTICEABLE_MWH:
            return f"Some load is shed in {words}.", points, "open"
    return "All load is served in normal operation.", points, "open" if result.notices else "good"


def a_year(result: Record) -> str:
    """What follows an amount of energy or time. A maintenance calendar need not last a year."""
    return "" if result.study == "maintain" else " a year"


def _as_point(line: str) -> Point:
    subject, _, words = line.partition(": ") if not line.startswith("After ") else ("", "", line)
    return subject, f"{words}."


def _shedding(result: Record) -> Iterator[Point]:
    stated, rows = stated_figures(result), Rows(result)
    if stated.loss_of_load_hours > 0:
        expected = " on average" * (result.scenarios.sizes["scenario"] > 1 or len(result.case.years) > 1)
        energy = f"{figure(stated.unserved_mwh)} MWh{a_year(result)}"
        yield "Load shedding", f"{energy} is not served{expected}, in {counted(stated.loss_of_load_hours, 'hour')}."
    yield from map(_as_point, text.unserved_lines(result))
    # PyPSA's networks shed load through costly generators.
    for series in (series for chart in dispatch_charts(rows) for series in chart.series):
        is_stand_in = series.role == "supply" and series.name != SHED and re.search(SHEDDING_WORDS, series.name, re.I)
        if is_stand_in and (mwh := yearly_mwh(rows, series).max()) >= NOTICEABLE_MWH:
            words = f"{figure(mwh)} MWh{a_year(result)} comes from '{series.name}', whose name suggests lost load."
            yield "Load shedding", words


def _wide_gap(result: Record) -> Iterator[Point]:
    gap, investment = result.total_cost - result.lower_bound, result.costs.investment_cost
    if np.isfinite(gap) and 0 < investment < gap and not result.figures.get("given_plan") and result.schedule is None:
        yield "The gap", "it is larger than the cost of all that is built, so the best plan may be quite different."


def _congestion(result: Record) -> Iterator[Point]:
    """A branch that is full, with the same price at both ends, holds nothing back."""
    rows, linear, hours = best_known(result), Rows(result), dict[str, float]()
    ends = [flow for flow in linear.ports() if flow.table in BRANCHES]
    for start, end in zip(ends[::2], ends[1::2], strict=True):
        is_free = abs(linear.price(start) - linear.price(end)) < _PRICE_DIFFERENCE
        most = rows.yearly((loading_percent(rows, start.table) >= AT_LIMIT) * ~is_free * 1.0).max(axis=0)
        names = getattr(result.case, start.table).index[most > 0]
        hours |= {f"{noun_of(start.table)} {name}": own for name, own in zip(names, most[most > 0], strict=True)}
    if hours:
        longest = pd.Series(hours).sort_values(ascending=False, kind="stable")
        named = listing((f"{name} ({figure(own)} h)" for name, own in longest.items()), _MOST_BRANCHES)
        span = " of the worst year" if len(result.case.years) > 1 else a_year(result)
        verb = "is at its limit" if len(hours) == 1 else "are at their limits"
        yield "Congestion", f"{counted(len(hours), 'branch', 'branches')} {verb} for some hours{span}: {named}."


def _lower_limits(result: Record) -> Iterator[Point]:
    """Under exact physics alone: a linear model leaves a voltage or a pressure at a limit where it need not be."""
    rows = best_known(result)
    for name, (table, column, noun) in _LOWER_LIMITS.items():
        if rows.operation is not result.operation and name in rows.operation:
            places, lowest = getattr(result.case, table), np.fmin.reduce(rows.array(rows.operation[name]), (0, 1, 2))
            is_free = places[column.replace("min", "max")].fillna(np.inf) > places[column]
            if len(low := places.index[(lowest <= places[column] * 1.0005) & is_free]):
                yield sentence_case(name.split("_")[0]), f"it falls to its lower limit at {places_words(noun, low)}."
