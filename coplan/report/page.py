"""A result as one HTML file, which needs no network."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Iterator
from html import escape
from importlib import resources
from pathlib import Path

import matplotlib
import pandas as pd
from plotly.offline import get_plotlyjs

from coplan.case.atomic import replacing_file
from coplan.case.settings import FEWER_HOURS
from coplan.errors import InputError
from coplan.report import charts, study_charts, tables
from coplan.report.answer import Part, answer
from coplan.report.energy_charts import MOST_CARRIERS, draw_energy_mix
from coplan.report.interactive import page_data
from coplan.report.style import Picture
from coplan.results import series, text
from coplan.results.record import Record
from coplan.results.tables.api import Statistics
from coplan.results.tables.rows import Rows

MOST_BYTES = 14_000_000
_MARK = '<meta name="generator" content="coplan">'
_SCRIPTS = ("data.js", "map.js", "time.js", "main.js")
_MOST_OPEN_ROWS = 30
_FEWER_HOURS = (
    "The charts and the map hold only the hours that were planned on. To see every hour, run coplan evaluate on your "
    "case with this result's builds.csv."
)
_TITLES = {
    "plan": "Expansion plan",
    "market": "Market study",
    "pareto": "Trade-offs",
    "maintain": "Maintenance schedule",
}
_OF_STUDIES = (
    (study_charts.draw_timeline, "When it is built", ""),
    (study_charts.draw_gains, "Who gains", "Those that gain share the cost in proportion."),
    (study_charts.draw_front, "The front", "No plan here is beaten by another in every objective."),
    (study_charts.draw_maintenance, "The calendar", ""),
)


def write_report(result: Record, path: Path) -> None:
    """Write the report at once or not at all, and over no file but another report."""
    if path.exists():
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            if _MARK.encode() not in file.read(1000):
                raise InputError(f"{path}: exists and is not a coplan report; name another file, or move that away")
    content = _page(result)
    with replacing_file(path) as fresh:
        fresh.write_bytes(content.encode("utf-8", errors="replace"))


def _asset(name: str) -> str:
    return (resources.files("coplan.report") / "assets" / name).read_text(encoding="utf-8")


def _page(result: Record) -> str:
    title, rows = escape(f"{_TITLES[result.study]}: {result.case.name}"), Rows(result)
    scripts = [get_plotlyjs(), "\n".join(map(_asset, _SCRIPTS))]
    # These two scripts alone may run, and nothing may be fetched.
    hashes = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in scripts)
    policy = f"default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src {hashes}"
    opening = [
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{_MARK}',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f'<meta name="viewport" content="width=device-width"><title>{title}</title>',
        f"<style>{_asset('report.css')}</style></head><body><h1>{title}</h1>",
        _caption(f"Modelled with {text.extent(result)}. A level is a time step, or a step of a load duration curve."),
        *map(_part, answer(result)),
        *(html for draw, *words in _OF_STUDIES for html in _figure(result, draw, *words)),
    ]
    by_section = {
        "Dispatch": series.dispatch_charts(rows),
        "Storage": series.storage_charts(rows),
        "Prices": series.price_charts(rows),
        "Linepack": series.linepack_charts(rows),
    }
    # One level makes no curve.
    by_section = {heading: own[: MOST_CARRIERS * (len(result.case.levels) > 1)] for heading, own in by_section.items()}
    rest = [*_energy(result), *_over_time(result, by_section), *_risk(result), *_details(result)]
    rest += [f"<script>{script}</script>" for script in scripts]
    room = MOST_BYTES - sum(len(html.encode(errors="replace")) for html in (*opening, *rest)) - 10_000
    data, notes = page_data(result, [chart for own in by_section.values() for chart in own], room)
    network = [_asset("map.html"), *map(_caption, notes), f'<script type="application/json" id="data">{data}</script>']
    return "\n".join([*opening, *network, *rest, "</body></html>"])


def _caption(words: str) -> str:
    return f'<p class="quiet">{escape(words)}</p>' if words else ""


def _part(part: Part) -> str:
    points = "".join(f"<li>{f'<b>{escape(of)}:</b> ' * bool(of)}{escape(words)}</li>" for of, words in part.points)
    lead = f'<h2>{part.heading}</h2><p class="lead">{escape(part.lead)}</p>'
    return f'<section class="answer {part.mood}">{lead}{f"<ul>{points}</ul>" * bool(points)}</section>'


def _energy(result: Record) -> Iterator[str]:
    statistics = Statistics(result)
    yield from _figure(
        result, draw_energy_mix, "Energy mix", "Stores and converters pass on energy that others supplied."
    )
    if len(plants := tables.plants_table(result, statistics)):
        heading = "Plants by kind" + (f", in {result.case.years.index[-1]}" if len(result.case.years) else "")
        yield _folded(heading, plants)
        kept = result.scenarios.sizes["scenario"]
        words = f"These are expected values over {kept:,} scenarios. " * (kept > 1)
        yield _caption(f"{words}Sales and purchases are at the nodal prices, before any running cost or CO2 payment.")


def _over_time(result: Record, by_section: dict[str, list[series.TimeChart]]) -> Iterator[str]:
    of_stores = " On representative days, it is the mean of the days that each stands for." * bool(
        len(result.case.sequence)
    )
    captions = {
        "Dispatch": "Supply stacks above zero, and what stores, plants and losses take below. The rest meets demand.",
        "Storage": f"At the end of each level.{of_stores}",
        "Prices": "The cost of one more MWh, in the linear model. The band spans all the places.",
        "Linepack": "At the end of each level.",
    }
    controls = _asset("time.html")
    for heading, own in by_section.items():
        if own:
            yield f"<h2>{heading}</h2>{_caption(captions[heading])}{controls}"
            yield '<div class="time-chart"></div>' * len(own)
            yield _caption(_FEWER_HOURS * bool(controls and any(map(result.settings.get, FEWER_HOURS))))
            controls = ""
        if heading == "Prices":
            words = "Prices by place", "The mean over the hours, and the range."
            yield from _figure(result, charts.draw_prices, *words, "h3" if own else "h2")


def _risk(result: Record) -> Iterator[str]:
    figures, outages = tables.risk_table(result), tables.outages_table(result)
    if len(figures) or len(outages):
        yield "<h2>Risk</h2>"
        yield tables.html_table(figures) if len(figures) else ""
        yield from _figure(result, charts.draw_risk, "How bad it can get", "", "h3")
        yield from _figure(
            result,
            charts.draw_scenarios,
            "Scenarios",
            "Where the scenarios end before the draws, the map and the exact check have not seen the highest demands.",
            "h3",
        )
        yield _folded("Outages", outages) if len(outages) else ""


def _details(result: Record) -> Iterator[str]:
    yield "<h2>Details</h2>"
    for draw, heading, caption in (
        (
            charts.draw_limits,
            "Voltages and pressures",
            "Ranges over all snapshots, with limits in red; exact if checked.",
        ),
        (charts.draw_costs, "Costs", ""),
        (charts.draw_convergence, "The search", f"It took {result.seconds:,.0f} s in all."),
    ):
        yield from _figure(result, draw, heading, caption, "h3")
    yield from (_folded(heading, frame) for heading, frame in tables.further_tables(result).items() if len(frame))


def _folded(heading: str, frame: pd.DataFrame) -> str:
    state = " open" * {"All builds": True, "Settings": False}.get(heading, len(frame) <= _MOST_OPEN_ROWS)
    return f"<details{state}><summary>{escape(heading)}</summary>{tables.html_table(frame)}</details>"


def _figure(
    result: Record, draw: Callable[[Record], Picture | None], heading: str, caption: str, tag: str = "h2"
) -> Iterator[str]:
    """A picture, if the result has it. Its text is left to the browser, which has fonts for every script."""
    buffer = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "coplan", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if (figure := draw(result)) is None:
            return
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    yield f'<figure><{tag}>{heading}</{tag}>{_caption(caption)}<img alt="{heading}" src="{source}"></figure>'
