"""Pictures of energy: the mix of a year, and dispatch, storage and linepack over time."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.periods import periods_of
from coplan.case.words import figure as in_digits
from coplan.report.style import QUIET, Picture, kind_colours, name_ticks, plain
from coplan.results.record import Record
from coplan.results.series import (
    DEMAND,
    TimeChart,
    carrier_words,
    dispatch_charts,
    linepack_charts,
    storage_charts,
    yearly_mwh,
)
from coplan.results.tables.rows import Rows

MOST_CARRIERS = 6
_MOST_POINTS = 1000


def draw_energy_mix(result: Record) -> Picture | None:
    """What supplies each carrier in a year, by kind of plant."""
    rows = Rows(result)
    if not (charts := dispatch_charts(rows)[:MOST_CARRIERS]):
        return None
    colours = kind_colours(series.kind for chart in charts for series in chart.series)
    supplies = [[series for series in chart.series if series.role == "supply"] for chart in charts]
    by_year = len(rows.years) > 1
    heights = [max(len(own) + 2, 8 * by_year) for own in supplies]
    figure = Picture(figsize=(10, 0.26 * sum(heights) + 0.35 * len(charts)), layout="constrained")
    all_axes = figure.subplots(len(charts), squeeze=False, height_ratios=heights)[:, 0]
    for axes, chart, own in zip(all_axes, charts, supplies, strict=True):
        mwh = np.array([yearly_mwh(rows, series) for series in own])
        scale, unit = _energy_scale(mwh.max())
        names, shades = [plain(series.name) for series in own], [colours[series.kind] for series in own]
        if by_year:
            at, tops = np.arange(len(rows.years)), mwh.cumsum(axis=0) / scale
            bars = [
                axes.bar(at, v, bottom=top - v, color=c) for v, top, c in zip(mwh / scale, tops, shades, strict=True)
            ]
            name_ticks(axes.xaxis, rows.years)
            axes.set_ylabel(unit)
            _legend(axes, bars, names)
        else:
            order = np.argsort(energy := mwh[:, 0] / scale)
            bars = axes.barh(range(len(own)), energy[order], color=np.array(shades)[order])
            axes.bar_label(bars, [_share(each, mwh.sum()) for each in mwh[order, 0]], padding=4, fontsize=9)
            axes.set(
                yticks=range(len(own)), yticklabels=np.array(names)[order], xticks=[], xlim=(0, 1.22 * energy.max())
            )
            axes.spines["bottom"].set_visible(False)
        span = "" if result.study == "maintain" else " in a year"
        axes.set_title(f"Supply of {plain(carrier_words(chart.carrier))}{span}", loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _energy_scale(mwh: float) -> tuple[float, str]:
    return (1e6, "TWh") if mwh >= 1e6 else (1e3, "GWh") if mwh >= 1e3 else (1.0, "MWh")


def _share(mwh: float, total: float) -> str:
    scale, unit = _energy_scale(mwh)
    return f"{in_digits(mwh / scale)} {unit} ({f'{mwh / total:.0%}' if mwh >= 0.01 * total else 'under 1%'})"


def draw_dispatch(result: Record, shown: np.ndarray, year: int) -> Picture | None:
    """Each carrier's supply and use, in the levels at the positions `shown` of the year at that position."""
    return _over_time(result, dispatch_charts(Rows(result)), shown, year)


def draw_storage(result: Record, shown: np.ndarray, year: int) -> Picture | None:
    """The energy in each kind of store, and in the pipes."""
    rows = Rows(result)
    return _over_time(result, storage_charts(rows) + linepack_charts(rows), shown, year)


def _over_time(result: Record, charts: list[TimeChart], shown: np.ndarray, year: int) -> Picture | None:
    if not (charts := charts[:MOST_CARRIERS]):
        return None
    levels, probability = result.case.levels.iloc[shown], result.operation.probability.to_numpy()
    step = 1 if len(shown) <= _MOST_POINTS else 24 * -(-len(shown) // (24 * _MOST_POINTS))
    starts, hours = np.arange(0, len(shown), step), levels.hours.to_numpy()
    edges, colours = np.arange(len(starts) + 1) - 0.5, kind_colours(s.kind for chart in charts for s in chart.series)
    periods = periods_of(result.case).number[shown][starts]
    figure = Picture(figsize=(10, 1.1 + 2.3 * len(charts)), layout="constrained")
    all_axes = figure.subplots(len(charts), squeeze=False, sharex=True)[:, 0]
    for axes, chart in zip(all_axes, charts, strict=True):
        stacks, drawn = dict.fromkeys(("supply", "use"), np.zeros(len(starts))), []
        for series in chart.series:
            mean = np.add.reduceat(series.values[year, shown] @ probability * hours, starts) / np.add.reduceat(
                hours, starts
            )
            style: dict[str, Any] = {
                "baseline": stacks.get(series.role),
                "fill": series.role in stacks,
                "color": colours[series.kind],
            }
            style["alpha"] = 0.6 if series.role == "use" else 1.0
            if series.role in stacks:
                mean = stacks[series.role] = stacks[series.role] + mean
            drawn.append(
                axes.stairs(mean, edges, lw=1.0 if series.name == DEMAND else 1.5 * (not style["fill"]), **style)
            )
        if len(breaks := np.flatnonzero(np.diff(periods)) + 0.5) <= 60:
            axes.vlines(breaks, 0, 1, transform=axes.get_xaxis_transform(), color=QUIET, lw=0.4)
        axes.set_title(plain(chart.title, 60) + f", means of {step} levels" * (step > 1), loc="left", fontsize=11)
        axes.set(ylabel=chart.unit, xlim=edges[[0, -1]])
        axes.spines[["top", "right"]].set_visible(False)
        _legend(axes, drawn, [plain(series.name) for series in chart.series])
    name_ticks(all_axes[-1].xaxis, pd.Index(levels.index[starts]), most=14)
    return figure


def _legend(axes: Any, handles: list[Any], names: list[str]) -> None:
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": -(-len(names) // 11)}
    axes.legend(handles[::-1], names[::-1], frameon=False, fontsize=8, **place)
