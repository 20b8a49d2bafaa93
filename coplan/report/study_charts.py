"""Charts that only some studies have."""

import itertools
from collections.abc import Iterable

import numpy as np

from coplan.case.components import is_on_gas_side
from coplan.case.derived import year_index
from coplan.case.schema import LOADS
from coplan.report.style import GAS, MOST_LABELS, NEW, OTHER, POWER, QUIET, Picture, money_scale, name_ticks, panels
from coplan.results.record import Record
from coplan.results.text import build_names


def _colours(tables: Iterable[str]) -> list[str]:
    return [GAS if is_on_gas_side(table) else POWER for table in tables]


def _rows_high(rows: int) -> float:
    return 1.2 + 0.25 * min(rows, MOST_LABELS)


def draw_timeline(result: Record) -> Picture | None:
    """When each new unit enters service, and how long it serves within the horizon."""
    case, years = result.case, year_index(result.case)
    if len(years) < 2 or result.builds.empty:
        return None
    builds, end = result.builds.sort_values("year", kind="stable"), years[-1] + float(result.operation.span_years[-1])
    lives = [
        getattr(case, table).lifetime_years[name] for table, name in zip(builds["table"], builds["name"], strict=True)
    ]
    figure, (axes,) = panels(height=_rows_high(len(builds)))
    axes.barh(
        range(len(builds)),
        np.fmin(end - builds.year, lives),
        left=builds.year,
        height=0.6,
        color=_colours(builds["table"]),
    )
    name_ticks(axes.yaxis, build_names(builds.drop(columns="year")))
    axes.set(xlim=(years[0], end), xticks=years[:: len(years) // 20 + 1], xlabel="year")
    axes.invert_yaxis()
    return figure


def draw_gains(result: Record) -> Picture | None:
    """Each producer's and consumer's gain from a market plan, and its share of the cost."""
    if (gains := result.gains) is None:
        return None
    gains = gains.loc[gains.gain.abs().nlargest(MOST_LABELS).index].sort_values(
        "gain", ascending=False, ignore_index=True
    )
    scale, unit = money_scale(gains.gain.abs().max())
    figure, (axes,) = panels()
    kinds = gains["table"].map({**dict.fromkeys(LOADS, "consumers"), "stores": "stores"}).fillna("producers")
    for label, colour in (("producers", POWER), ("stores", NEW), ("consumers", OTHER)):
        if len(rows := gains[kinds == label]):
            axes.bar(rows.index, rows.gain / scale, color=colour, label=label)
    axes.plot(gains.cost_share / scale, "_", color="black", label="share of the cost")
    name_ticks(axes.xaxis, gains["name"])
    axes.set_ylabel(f"gain, {unit}")
    axes.legend(frameon=False)
    return figure


def draw_front(result: Record) -> Picture | None:
    """The front, for each pair of its objectives, with the chosen plan."""
    if (front := result.front) is None:
        return None
    values, labels = {}, {}
    for name in result.figures["objectives"]:
        scale, unit = {"co2_t": (1e3, "kt"), "unserved_mwh": (1.0, "MWh")}.get(name) or money_scale(
            front[name].abs().max()
        )
        values[name], labels[name] = (
            front[name] / scale,
            f"{name.removesuffix('_t').removesuffix('_mwh').replace('_', ' ')}, {unit}",
        )
    pairs = list(itertools.combinations(values, 2))
    figure, all_axes = panels(len(pairs))
    for axes, (x, y) in zip(all_axes, pairs, strict=True):
        axes.scatter(values[x], values[y], s=14, color=POWER)
        axes.scatter(
            values[x][front.chosen],
            values[y][front.chosen],
            s=160,
            marker="*",
            color=NEW,
            edgecolors="black",
            label="chosen",
        )
        axes.set(xlabel=labels[x], ylabel=labels[y])
    all_axes[0].legend(frameon=False)
    return figure


def draw_maintenance(result: Record) -> Picture | None:
    """Each task's levels, and those in which each line is open."""
    schedule, levels = result.schedule, result.case.levels.index
    opened = result.operation.get("line_open")
    if schedule is None and opened is None:
        return None
    names, bars = [], []
    if schedule is not None:
        names = list(schedule["name"])
        first, last = (levels.get_indexer(schedule[column]) for column in ("start", "end"))
        bars = [
            ([(a - 0.5, b - a + 1)], colour)
            for a, b, colour in zip(first, last, _colours(schedule["table"]), strict=True)
        ]
    if opened is not None:
        for line, states in (opened.isel(scenario=0, year=-1, missing_dims="ignore").to_pandas() > 0.5).items():
            if states.any():
                names.append(f"{line} open")
                bars.append(([(day - 0.45, 0.9) for day in np.flatnonzero(states)], QUIET))
    figure, (axes,) = panels(height=_rows_high(len(names)))
    for row, (spans, colour) in enumerate(bars):
        axes.broken_barh(spans, (row - 0.3, 0.6), color=colour)
    name_ticks(axes.yaxis, names)
    name_ticks(axes.xaxis, levels)
    axes.set(xlim=(-0.5, len(levels) - 0.5), xlabel="level")
    axes.invert_yaxis()
    return figure
