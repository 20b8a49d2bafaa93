"""The report's tables, with headings that a planner can read."""

import math
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import PLANTS
from coplan.case.words import figure
from coplan.results import text
from coplan.results.build_list import build_list, noun_of
from coplan.results.record import Record
from coplan.results.risk import RISK_FIGURES, has_tail, risk_figures, risk_sample
from coplan.results.series import kinds_of, with_noun
from coplan.results.tables.api import Statistics, every_name
from coplan.results.tables.rows import Rows

_MOST_ROWS = 250
_UNITS = {"mw": "MW", "mva": "MVA", "mwh": "MWh", "hours": "h", "t": "t"}
_OF_STUDIES = {
    "schedule": "Schedule",
    "switches": "Switch states",
    "gains": "Gains",
    "returns": "Returns of the chosen plan",
    "front": "Plans on the front",
}


def html_table(frame: pd.DataFrame) -> str:
    """The first rows of a table. Every cell is text."""

    def cell(value: Any, is_number: bool, tag: str = "td") -> str:
        if isinstance(value, bool | np.bool_):
            value = "yes" if value else "no"
        elif isinstance(value, float):
            value = "" if math.isnan(value) else figure(round(value, 6))
        kind = ' class="number"' if is_number else ""
        return f"<{tag}{kind}>{escape('' if value is None else str(value))}</{tag}>"

    numeric = [dtype.kind in "if" or key in frame.attrs.get("numbers", ()) for key, dtype in frame.dtypes.items()]
    head = "".join(cell(key, is_number, "th") for key, is_number in zip(frame.columns, numeric, strict=True))
    rows = ("".join(map(cell, row, numeric)) for row in frame.head(_MOST_ROWS).itertuples(index=False))
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    more = f'<p class="quiet">The first {_MOST_ROWS} of {len(frame):,} rows. <code>coplan export</code> has all.</p>'
    table = f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    return table + more * (len(frame) > _MOST_ROWS)


def _worded(frame: pd.DataFrame) -> pd.DataFrame:
    """A study's table without its empty columns, and with `load_lost_mw` as `load lost, MW`."""

    def heading(key: str) -> str:
        *words, last = key.split("_")
        return f"{' '.join(words)}, {_UNITS[last]}" if words and last in _UNITS else key.replace("_", " ")

    frame = frame.loc[:, (frame.notna() & (frame != "")).any()]
    if "table" in frame:
        frame = frame.assign(table=frame["table"].map(noun_of)).rename(columns={"table": "kind"})
    return frame.rename(columns=heading)


def builds_table(result: Record) -> pd.DataFrame:
    """Every build, the costliest first within its year."""
    headings = {"annual_cost": "cost, $/year", "capital_cost": "capital cost, $", "present_cost": "present value, $"}
    listed = build_list(result.case, result.builds).sort_values("annual_cost", ascending=False, kind="stable")
    listed = listed.sort_values("year", kind="stable") if "year" in listed else listed
    columns = [key for key in ("year", "kind", "name", "size", "place", *headings) if key in listed]
    return listed[columns].dropna(axis="columns", how="all").rename(columns=headings)


def plants_table(result: Record, statistics: Statistics) -> pd.DataFrame:
    """Capacity, output and earnings by kind of plant, in the last year. A converter counts by its input."""
    rows, names = Rows(result), every_name(statistics)
    figures = {
        "capacity": ["capacity_mw", "new_capacity_mw", "storage_mwh"],
        "capacity_factor": ["energy_mwh", "full_load_mwh"],
        "curtailment": ["available_mwh", "curtailed_mwh"],
        "emissions": ["co2_t"],
        "revenue": ["net_revenue"],
    }
    kinds = {(table, name): kind for table in PLANTS for name, kind in kinds_of(rows, table).items()}
    sums = []
    for name in filter(names.__contains__, figures):
        own = getattr(statistics, name)
        own = own[own["table"].isin(PLANTS) & (own.year == rows.years[-1] if len(rows.years) else True)]
        keys = [own["table"], pd.Series([kinds[key] for key in zip(own["table"], own["name"], strict=True)], own.index)]
        # One plant with no limit leaves its kind with none.
        sums.append(own[figures[name]].groupby(keys).sum().mask(own[figures[name]].isna().groupby(keys).any()))
    total = pd.concat([each for each in sums if len(each)] or sums[:1], axis=1).reindex(
        columns=[column for columns in figures.values() for column in columns]
    )
    total = total.sort_values("energy_mwh", ascending=False, kind="stable")
    total = total.iloc[np.argsort([list(PLANTS).index(table) for table, _ in total.index], kind="stable")]
    span = "" if result.study == "maintain" else "/year"
    table = pd.DataFrame(
        {
            "kind": [with_noun(kind, t) + ", by input" * (PLANTS[t].direction == "in") for t, kind in total.index],
            "capacity, MW": total.capacity_mw,
            "of which new": total.new_capacity_mw.where(total.new_capacity_mw != 0),
            "storage, MWh": total.storage_mwh.where(total.storage_mwh != 0),
            f"energy, GWh{span}": total.energy_mwh / 1e3,
            "capacity factor, %": (100 * total.energy_mwh / total.full_load_mwh).round(1),
            "curtailed, %": (100 * total.curtailed_mwh / total.available_mwh).round(1),
            f"CO2, kt{span}": total.co2_t / 1e3,
            f"sales less purchases, M${span}": total.net_revenue / 1e6,
        }
    )
    numbers = table.columns[1:]
    return (
        table.astype(dict.fromkeys(numbers, float)).round(dict.fromkeys(numbers, 3)).dropna(axis="columns", how="all")
    )


def _as_text(columns: dict[str, dict[str, str]], first: str) -> pd.DataFrame:
    table = pd.DataFrame(columns, dtype=object).fillna("").rename_axis(first).reset_index()
    table.attrs["numbers"] = list(columns)
    return table


def risk_table(result: Record) -> pd.DataFrame:
    """Cost and lost load over the draws or scenarios, over fresh draws and over all the levels."""
    summary, unit, columns = result.summary, text.money_unit(result), {}
    labels = {key: f"{label}, {unit}" if "cost" in label else label for key, label in RISK_FIGURES.items()}
    labels = {key: label.replace("/year", "") if result.study == "maintain" else label for key, label in labels.items()}
    labels["total_cost"] = labels["expected_cost"]
    if has_tail(result) or "full_year" in summary or "holdout" in summary:
        figures = {
            key: value
            for key, value in risk_figures(result).items()
            if not key.startswith(("outages", "full_year")) and value is not None
        }
        columns[f"over {risk_sample(result)[1]}" if has_tail(result) else "as planned"] = {
            labels[key]: figure(value) for key, value in figures.items()
        }
    if "total_cost" in (fresh := summary.get("holdout", {})):
        columns[f"on {fresh['draws']:,} fresh draws, with the {fresh['confidence']:.0%} interval"] = {
            labels[key]: "{} ({} to {})".format(*(figure(fresh[key][end]) for end in ("mean", "low", "high")))
            for key in text.DRAW_FIGURES
        } | {labels["failing_draws"]: figure(fresh["failing"])}
    if year := summary.get("full_year"):
        columns[f"on all {year['levels']:,} levels"] = {labels[key]: figure(year[key]) for key in text.DRAW_FIGURES}
    return _as_text(columns, "")


def outages_table(result: Record) -> pd.DataFrame:
    """The outages that lose load come first, and then those that load a line most."""
    if (table := result.contingencies) is None or table.empty:
        return pd.DataFrame()
    table = table.sort_values(["secure", "load_lost_mw", "worst_loading"], ascending=[True, False, False])
    return _worded(table.assign(worst_loading=100 * table.worst_loading)).rename(
        columns={
            "worst loading": "highest loading, %",
            "worst line": "on line",
            "exact load lost, MW": "under exact physics, MW",
        }
    )


def further_tables(result: Record) -> dict[str, pd.DataFrame]:
    """By heading: all the builds, the study's own tables, the figures of operation and the settings."""
    summary = result.summary
    indices = {
        "linear model": summary["indices"],
        **({"exact physics": summary["exact"]["indices"]} if summary["exact"] else {}),
    }
    measures = {
        model: {
            label: format(own[key], style)
            for key, (label, style) in text.measures_of(result).items()
            if own.get(key) is not None
        }
        for model, own in indices.items()
    }
    settings = [(key, str(value)) for key, value in result.settings.items() if value not in (None, {})]
    return {
        "All builds": builds_table(result),
        **{heading: _worded(result.tables[name]) for name, heading in _OF_STUDIES.items() if name in result.tables},
        "Losses, lost load and extremes": _as_text({model: own for model, own in measures.items() if own}, ""),
        "Settings": pd.DataFrame(settings, columns=["setting", "value"]),
    }
