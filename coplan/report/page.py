"""A result as one HTML file, which needs no network and runs no script."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from coplan.case.atomic import replacing_file
from coplan.case.components import is_continuous
from coplan.errors import InputError
from coplan.report import charts, network, study_charts
from coplan.results import text
from coplan.results.record import Record

_MARK = '<meta name="generator" content="coplan">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS = 250
_TITLES = {
    "plan": "Expansion plan",
    "market": "Market study",
    "pareto": "Trade-offs",
    "maintain": "Maintenance schedule",
}
_PICTURES = (
    (network.draw_network, "The network", "Branches are shaded by their highest flow, over their limit."),
    (study_charts.draw_timeline, "When it is built", ""),
    (study_charts.draw_gains, "Who gains", "Those that gain share the cost in proportion."),
    (study_charts.draw_front, "The front", "No plan here is beaten by another in every objective."),
    (study_charts.draw_maintenance, "The calendar", ""),
    (charts.draw_costs, "Costs", ""),
    (charts.draw_limits, "Voltages and pressures", "Ranges over all snapshots, with limits in red; exact if checked."),
    (charts.draw_prices, "Prices", "The mean over the hours, and the range."),
    (charts.draw_scenarios, "Scenarios", "Where the scenarios end before the draws, the plan has not seen the tail."),
    (charts.draw_convergence, "The search", ""),
)
_TABLES = {
    "contingencies": "Outages",
    "schedule": "Schedule",
    "switches": "Switch states",
    "gains": "Gains",
    "returns": "Returns of the chosen plan",
    "front": "Plans on the front",
}
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1d2530;background:#fff;
max-width:1000px;margin:2rem auto;padding:0 1rem}
h1{margin:0;overflow-wrap:anywhere}h2{font-size:1.15rem;margin:2rem 0 .2rem}.quiet{color:#59636e;margin:.2rem 0}
.cards{display:grid;grid-template-columns:repeat(auto-fit,minmax(210px,1fr));gap:.8rem;margin:1.2rem 0}
.card{border:1px solid #d5dae0;border-top:4px solid #2a6fb0;border-radius:6px;
padding:.7rem .9rem;overflow-wrap:anywhere}
.card h2{font-size:.85rem;margin:0;color:#59636e}.card strong{font-size:1.35rem}
.card p{margin:.25rem 0 0;font-size:.9rem}
.good{border-top-color:#12a06a}.bad{border-top-color:#c8372d}.open{border-top-color:#d98a1f}
.notes{background:#fdf6e9;border-radius:6px;padding:.6rem 2rem;overflow-wrap:anywhere}img{width:100%}
.wide{overflow-x:auto}table{border-collapse:collapse;font-size:.88rem}
summary{cursor:pointer;font-weight:600;margin:.6rem 0}
th,td{padding:.2rem .7rem;border-bottom:1px solid #e6e9ed;text-align:left;vertical-align:top}
.number{text-align:right;font-variant-numeric:tabular-nums;white-space:nowrap}
"""


def write_report(result: Record, path: Path) -> None:
    """Write the report at once or not at all, and over no file but another report."""
    if path.exists():
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            if _MARK.encode() not in file.read(1000):
                raise InputError(f"{path}: exists and is not a coplan report; name another file, or move that away")
    content = "\n".join(_page(result))
    with replacing_file(path) as fresh:
        fresh.write_text(content, encoding="utf-8", errors="replace")


def _page(result: Record) -> Iterator[str]:
    summary, title = result.summary, escape(f"{_TITLES[result.study]}: {result.case.name}")
    yield f'<!doctype html><html lang="en"><head><meta charset="utf-8">{_MARK}'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield f'<meta name="viewport" content="width=device-width"><title>{title}</title><style>{_STYLE}</style></head>'
    yield f'<body><h1>{title}</h1><p class="quiet">{escape(text.extent(result))}</p><div class="cards">'
    for heading, mood, headline, details in (
        _what(result),
        _cost(result, summary),
        _sureness(result, summary),
        _physics(result, summary),
        *_full_year(result),
        *_other_draws(result, summary),
    ):
        paragraphs = "".join(f"<p>{escape(detail)}</p>" for detail in details)
        yield f'<div class="card {mood}"><h2>{heading}</h2><strong>{escape(headline)}</strong>{paragraphs}</div>'
    yield "</div>"
    notes = [
        *text.outage_lines(result),
        *text.unserved_lines(result),
        *(notice[0].upper() + notice[1:] for notice in result.notices),
    ]
    if notes := [note for note in notes if note]:
        yield '<ul class="notes">' + "".join(f"<li>{escape(note)}</li>" for note in notes) + "</ul>"
    for draw, heading, caption in _PICTURES:
        if (picture := _image(draw, result)) is not None:
            yield f'<h2>{heading}</h2><p class="quiet">{caption}</p><img alt="{heading}" src="{picture}">'
    indices = {
        "model": summary["indices"],
        **({"exact physics": summary["exact"]["indices"]} if summary["exact"] else {}),
    }
    tables = {
        "Builds": result.builds,
        **{heading: result.tables[name] for name, heading in _TABLES.items() if name in result.tables},
        "Operation": pd.DataFrame(indices, dtype=float).rename(index=_label).rename_axis("index").reset_index(),
        "Settings": pd.DataFrame(
            [(k, str(v)) for k, v in result.settings.items() if v is not None], columns=["setting", "value"]
        ),
    }
    yield "<h2>Tables</h2>"
    for heading, frame in tables.items():
        if len(frame):
            state = " open" if len(frame) <= 20 and heading != "Settings" else ""
            yield f"<details{state}><summary>{heading}</summary>{_table(frame)}</details>"
    yield "</body></html>"


Card = tuple[str, str, str, list[str]]


def _what(result: Record) -> Card:
    if (schedule := result.schedule) is not None:
        tasks = [f"{row.name}: {row.start} to {row.end}" for row in schedule.itertuples()]
        return "What to maintain", "", f"{len(tasks)} task(s)", tasks[:10] + ["and more, below"] * (len(tasks) > 10)
    units = result.builds["count"].sum()
    details = [f"{table}: {names}" for table, names in text.builds_by_table(result).items()]
    if any(is_continuous(result.case, table).any() for table in set(result.builds["table"])):
        # Their units are MW and MWh, which make no sum.
        return "What to build", "", f"{len(result.builds.groupby(['table', 'name']))} asset(s)", details
    return "What to build", "", f"{units} new unit(s)" if units else "Nothing", details


def _full_year(result: Record) -> Iterator[Card]:
    if rows := text.full_year_figures(result):
        heading, error = (
            f"On all {result.figures['full_year']['levels']:,} levels",
            rows.pop("error of the stated cost"),
        )
        yield heading, "", f"Stated cost errs by {error}", [f"{label}: {value}" for label, value in rows.items()]


def _cost(result: Record, summary: dict[str, Any]) -> Card:
    unit = text.money_unit(result)
    parts = [
        f"{name.removesuffix('_cost').replace('_', ' ')} {text.money(cost)}" for name, cost in result.costs.items()
    ]
    further = {
        **text.MARKET_FIGURES,
        "cost_without_switching": "With no switching",
        "expected_cost": "Expected",
        "cvar": "CVaR of running",
    }
    others = [
        f"{label.strip()}: {text.money(summary[key])}" for key, label in further.items() if summary.get(key) is not None
    ]
    return f"What it costs, {unit}", "", text.money(result.total_cost), [*parts, *others]


def _sureness(result: Record, summary: dict[str, Any]) -> Card:
    headline = (
        f"Within {result.gap:.2%}"
        if math.isfinite(result.gap)
        else "No one bound"
        if result.status == "optimal"
        else "Not proved"
    )
    return "How sure that is", "good" if result.status == "optimal" else "open", headline, [text.proof(result, summary)]


def _physics(result: Record, summary: dict[str, Any]) -> Card:
    heading, exact = "Under exact physics", summary["exact"]
    if exact is None:
        return heading, "open", "Not checked", []
    details = [f"{exact['solved']} of {exact['snapshots']} snapshot(s) solved", *exact["problems"]]
    if exact["total_cost"] is not None:
        details.append(f"cost {text.money(exact['total_cost'])}; the model errs by {exact['cost_error']:+.2%}")
    details += text.certificate_lines(result, exact)
    if exact["failed_levels"]:
        details.append(f"levels that fail: {', '.join(exact['failed_levels'])}")
    return heading, "good" if exact["passed"] else "bad", "Passes" if exact["passed"] else "Fails", details


def _other_draws(result: Record, summary: dict[str, Any]) -> Iterator[Card]:
    if draws := summary.get("draws"):
        details = [f"{label}: {value}" for label, value in text.draw_figures(draws).items()]
        details += [f"{draws['operated']:,} were operated"] * (draws["operated"] < draws["count"])
        details += [] if result.is_over_draws else text.draw_limits(result)
        mood = "bad" if draws["failing"] else ""
        yield f"Over all {draws['count']:,} draws", mood, text.money(draws["total_cost"]), details[1:]
    if "total_cost" in (fresh := summary.get("holdout", {})):
        details = [
            f"{label}: {words(fresh[key]['mean'])} ({words(fresh[key]['low'])} to {words(fresh[key]['high'])})"
            for key, (label, words) in text.DRAW_FIGURES.items()
        ]
        details.append(f"In brackets, the {fresh['confidence']:.0%} confidence interval.")
        details += text.draw_limits(result)
        mood = "bad" if fresh["failing"] else "open" if fresh["differs"] else "good"
        yield f"On {fresh['draws']:,} fresh draws", mood, text.money(fresh["total_cost"]["mean"]), details


def _label(index: str) -> str:
    return text.MEASURES[index][0] if index in text.MEASURES else index.replace("_", " ")


def _image(draw: Any, result: Record) -> str | None:
    """A picture as an image's source. Its text is left to the browser, which has fonts for every script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "coplan", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if (figure := draw(result)) is None:
            return None
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _table(frame: pd.DataFrame) -> str:
    def cell(value: Any, tag: str = "td", number: bool = False) -> str:
        if isinstance(value, float):
            value = (
                "" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 1e3 else f"{round(value, 6) + 0.0:.4g}"
            )
        kind = ' class="number"' if number else ""
        return f"<{tag}{kind}>{escape('' if value is None else str(value))}</{tag}>"

    numeric = [dtype.kind in "if" for dtype in frame.dtypes]
    rows = [
        [cell(key.replace("_", " "), "th", is_number) for key, is_number in zip(frame.columns, numeric, strict=True)]
    ]
    rows += [
        [cell(v, number=is_number) for v, is_number in zip(row, numeric, strict=True)]
        for row in frame.head(_MOST_ROWS).itertuples(index=False)
    ]
    more = f'<p class="quiet">{len(frame) - _MOST_ROWS:,} more rows are in the CSV file.</p>' * (
        len(frame) > _MOST_ROWS
    )
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f'<div class="wide"><table>{body}</table></div>{more}'
