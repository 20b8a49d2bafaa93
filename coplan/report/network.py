"""Both networks, with their couplings, new builds and loading."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from coplan.case.case import Case
from coplan.case.components import places_at, ports_of
from coplan.case.ports import PLACES
from coplan.case.schema import GAS_BRANCHES, PLANTS, POWER_BRANCHES, TABLES
from coplan.report.layout import positions
from coplan.report.style import BAD, GAS, NEW, OTHER, POWER, QUIET, Picture, panels, plain
from coplan.results.loading import best_known, loading_percent
from coplan.results.record import Record

_SIDES = {"buses": ("bus", POWER_BRANCHES, POWER, "o"), "nodes": ("node", GAS_BRANCHES, GAS, "s")}
_LOADING = ScalarMappable(
    Normalize(0, 100), LinearSegmentedColormap.from_list("", ["#d5dae0", "#9aa5b1", "#56616d", BAD])
)
_MOST_NAMED = 150


def draw_network(result: Record) -> Picture:
    """Branches are shaded by their highest loading in any snapshot of the last year; what is new is green."""
    case = result.planned_case
    operation = best_known(result)
    size = len(case.buses) + len(case.nodes)
    figure, (axes,) = panels(height=4.6 if size <= 30 else 7.5)
    places, small = positions(result.case), size > 30
    built = {table: set(rows["name"]) for table, rows in result.builds.groupby("table")}
    for side, (end, links, colour, marker) in _SIDES.items():
        at = places[side]
        for table in links:
            rows = getattr(case, table).query("existing > 0")
            if len(rows):
                segments = np.stack([at.loc[rows[f"{which}_{end}"]].to_numpy() for which in ("from", "to")], axis=1)
                highest = np.fmax.reduce(loading_percent(operation, table)[-1], axis=(0, 1))
                loading = pd.Series(highest, getattr(case, table).index)
                _draw_branches(axes, segments, loading[rows.index], built.get(table, set()))
        axes.scatter(
            at.x,
            at.y,
            s=(95 if small else 260) if size <= _MOST_NAMED else 4,
            marker=marker,
            c="white",
            edgecolors=colour,
            zorder=4,
        )
        for name, (x, y) in at.iterrows() if size <= _MOST_NAMED else ():
            inside = len(name) <= 3
            offset = (0, 0 if inside else -9 if small else -14)
            axes.annotate(
                plain(name),
                (x, y),
                offset,
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=5 if small else 8,
                zorder=5,
            )
    for table in PLANTS:
        drawn = _drawn_at(case, table)
        for (side, place), names in (
            drawn[drawn.index.isin(list(built.get(table, ())))].sort_index().groupby(["side", "place"]).groups.items()
        ):
            axes.scatter(*places[side].loc[place], s=240 if small else 560, c=NEW, alpha=0.55, linewidths=0, zorder=3)
            _tag(axes, ", ".join(names), places[side].loc[place], 11 if small else 17)
    pairs = [
        pd.DataFrame({"bus": places_at(case, table, electric), "gas_node": places_at(case, table, gas)})[
            getattr(case, table).existing.to_numpy() > 0
        ]
        for table, gas in ports_of("gas")
        for electric in TABLES[table].ports
        if PLACES[electric.carrier] == "buses"
    ]
    coupled = pd.concat(pairs).query("bus != '' and gas_node != ''").drop_duplicates()
    couplings = np.stack([places["buses"].loc[coupled.bus], places["nodes"].loc[coupled.gas_node]], axis=1)
    axes.add_collection(
        LineCollection(list(couplings), colors=OTHER, linestyles=":", linewidths=1.3, alpha=0.7, zorder=0)
    )
    _add_key(figure, axes, case, len(coupled) > 0)
    axes.margins(0.05, 0.08)
    axes.set_axis_off()
    return figure


def _draw_branches(axes: Any, segments: np.ndarray, loading: pd.Series, new: set[str]) -> None:
    order = np.argsort(loading.fillna(0).to_numpy())
    colours = _LOADING.to_rgba(loading.fillna(35).to_numpy()[order])
    styles = ["--" if np.isnan(share) else "-" for share in loading.to_numpy()[order]]
    axes.add_collection(
        LineCollection(list(segments[order]), colors=colours, linestyles=styles, linewidths=1.8, zorder=2)
    )
    is_new = loading.index.isin(new)
    axes.add_collection(LineCollection(list(segments[is_new]), colors=NEW, linewidths=7, alpha=0.55, zorder=1))
    for name, segment in zip(loading.index[is_new], segments[is_new], strict=True):
        _tag(axes, name, segment.mean(axis=0), 0)


def _tag(axes: Any, text: str, at: Any, above: int) -> None:
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": NEW, "linewidth": 0.6, "alpha": 0.9}
    axes.annotate(
        plain(text),
        tuple(at),
        (0, above),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=6.5,
        color="#0a6b46",
        bbox=box,
        zorder=6,
    )


def _add_key(figure: Picture, axes: Any, case: Case, coupled: bool) -> None:
    key = [
        Line2D([], [], ls="", marker=marker, mfc="white", mec=colour, label=f"{carrier} {end}")
        for carrier, (side, (end, _, colour, marker)) in zip(("power", "gas"), _SIDES.items(), strict=True)
        if len(getattr(case, side))
    ]
    key += [
        Line2D([], [], color=NEW, lw=6, alpha=0.55, label="new"),
        Line2D([], [], color=QUIET, ls="--", label="no flow limit"),
    ]
    key += [Line2D([], [], color=OTHER, ls=":", label="gas to power or heat")] * coupled
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False, fontsize=8)
    figure.colorbar(_LOADING, ax=axes, shrink=0.45, aspect=25, pad=0.01, label="highest loading, %")


def _drawn_at(case: Case, table: str) -> pd.DataFrame:
    """The `side` and the `place` of each plant's first port on the map. One that has only points is left out."""
    ports = [port for port in TABLES[table].ports if PLACES[port.carrier] in _SIDES]
    rows = [
        pd.DataFrame({"side": PLACES[p.carrier], "place": places_at(case, table, p)}, getattr(case, table).index)
        for p in ports
    ]
    found = pd.concat(rows or [pd.DataFrame(columns=["side", "place"])]).query("place != ''")
    return found[~found.index.duplicated()]
