"""The data of the page's map and time charts, cut down where a result is too large for one file."""

import json
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.periods import periods_of
from coplan.case.words import counted
from coplan.report.map_data import DECIMALS, MapData
from coplan.report.packing import decimals_for, packed
from coplan.report.style import kind_colours
from coplan.results.loading import AT_LIMIT
from coplan.results.record import Record, kept_outcomes
from coplan.results.series import TimeChart

_MOST_VALUES = 6_000_000
"""Of the map or the charts. More would not fit, and would be slow to unpack."""
_CHARTS_SHARE = 0.4


def page_data(result: Record, charts: list[TimeChart], room: int) -> tuple[str, list[str]]:
    """JSON of about `room` characters at most, and a note on whatever had to be left out of it."""
    network, levels = MapData(result), result.case.levels
    extremes = {name: _packed(name, values) for name, values in network.extremes().items()}
    fixed = {
        **network.geometry(),
        "basis": network.basis(),
        "at_limit": AT_LIMIT,
        "years": list(result.case.years.index),
        "levels": list(levels.index),
        "extremes": extremes,
    }
    room -= len(_json(fixed))
    years, count, _ = network.rows.shape
    in_map = years * sum(values.shape[-1] for values in network.states.values())
    in_charts = years * sum(len(chart.series) for chart in charts)
    names, weights = _views(result)
    # Values take up to two characters each, and every hour of one view matters more than further views.
    views = int(np.clip(room // (2 * count * (in_map + in_charts)), 1, len(names)))
    weights, notes = weights[:, :views], []
    if views < len(names):
        shown = f" and the {counted(views - 1, 'costliest scenario')}" * (views > 1)
        notes.append(f"To keep this file small, single hours are shown only for the mean of the scenarios{shown}.")

    step = -(-count * views * in_charts // _MOST_VALUES) or 1
    while len(_json(time := _time_data(result, charts, weights, step))) > _CHARTS_SHARE * room and step < count:
        step *= 2
    if step > 1:
        notes.append(f"To keep this file small, each point of the time charts is the mean of {step:,} levels.")

    room, count = room - len(_json(time)), max(min(count, _MOST_VALUES // (views * in_map)), 1)
    while True:
        kept = network.levels_to_keep(count)
        states = {name: _packed(name, _by_view(values[:, kept], weights)) for name, values in network.states.items()}
        if (size := len(_json(states)) + 7 * count) <= room or count == 1:
            break
        count = max(int(0.9 * count * room / size), 1)
    if len(kept) < len(levels):
        notes.append(
            f"To keep this file small, the map holds {len(kept):,} of the {len(levels):,} levels: the most stressed, "
            "and others evenly spread. Its worst values are still those of all the levels."
        )
    return _json({**fixed, "views": names[:views], "kept": kept.tolist(), "states": states, "time": time}), notes


def _json(data: Any) -> str:
    """No `<` is left, so nothing in it can end the element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _packed(name: str, values: np.ndarray) -> dict[str, Any]:
    return packed(values, DECIMALS[name] if name in DECIMALS else decimals_for(values))


def _views(result: Record) -> tuple[list[str], np.ndarray]:
    """What a reader may choose: the mean, then each scenario from the costliest on. Weights are scenario by view."""
    outcomes = kept_outcomes(result)
    if len(outcomes) == 1:
        return [""], np.ones((1, 1))
    order = np.argsort(-outcomes.total_cost.to_numpy(), kind="stable")
    names = [f"scenario {row.draw} (probability {row.probability:.3g})" for row in outcomes.iloc[order].itertuples()]
    names[0] += ", the costliest"
    return ["mean of the scenarios", *names], np.c_[outcomes.probability, np.eye(len(order))[:, order]]


def _by_view(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From year, level, scenario and item to year, view, item and level. A mean leaves out what is missing."""
    known = np.isfinite(values)
    total, weight = (np.einsum("ylsi,sv->yvil", part, weights) for part in (np.where(known, values, 0), known))
    return total / np.where(weight > 0, weight, np.nan)


def _time_data(result: Record, charts: list[TimeChart], weights: np.ndarray, step: int) -> dict[str, Any]:
    """Each point is the mean of `step` levels."""
    levels, periods = result.case.levels, periods_of(result.case)
    starts, hours = np.arange(0, len(levels), step), levels.hours.to_numpy()
    weight, colours = np.add.reduceat(hours, starts), kind_colours(s.kind for c in charts for s in c.series)
    found = []
    for chart in charts:
        values = _by_view(np.stack([series.values for series in chart.series], axis=-1), weights)
        values = np.add.reduceat(values * hours, starts, axis=-1) / weight
        found.append(
            {
                "title": chart.title,
                "unit": chart.unit,
                "series": [{"name": s.name, "role": s.role, "colour": colours[s.kind]} for s in chart.series],
                "values": packed(values, 2 if chart.unit.startswith("$") else decimals_for(values)),
            }
        )
    return {
        "step": step,
        "hours": packed(weight, decimals_for(weight, 6)),
        "in_sequence": len(periods.names) < len(levels),
        "period_starts": pd.unique(np.flatnonzero(np.diff(periods.number, prepend=-1)) // step).tolist(),
        "charts": found,
    }
