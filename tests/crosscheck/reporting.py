"""What the report says and draws, against the result that it is made of."""

import json

import numpy as np

from coplan.case.schema import BRANCHES
from coplan.report import tables
from coplan.report.answer import answer
from coplan.report.interactive import page_data
from coplan.results import series
from coplan.results.loading import loading_percent
from coplan.results.tables.rows import Rows

from .trial import Failure


def report_matches_the_result(trial, dice):
    check_report(trial.needs_a_plan())


def check_report(result):
    rows, statistics = Rows(result), result.statistics
    charts, balance = series.dispatch_charts(rows), statistics.energy_balance
    for chart in charts:
        signed = np.array([-own.values if own.role == "line" else own.values for own in chart.series])
        if abs(signed.sum(axis=0)).max() > 1e-4 * abs(signed).max() + 2e-3:
            raise Failure(f"the dispatch of {chart.carrier} does not balance")
        drawn = sum(series.yearly_mwh(rows, own).sum() for own in chart.series if own.name == series.DEMAND)
        loads = balance[(balance.place_carrier == chart.carrier) & balance["table"].str.endswith("loads")]
        if not np.isclose(drawn, (loads.unserved_mwh + loads.withdrawal_mwh).sum(), atol=1e-3):
            raise Failure(f"the demand for {chart.carrier} is drawn as {drawn:,.6g} MWh")
    for table in (table for table in BRANCHES if len(getattr(result.case, table))):
        # Linear AC's polygon lies outside a rating's circle, and a repair scales it.
        is_polygon = table == "lines" and "line_mvar" in result.operation
        allowed = 100.1 / np.cos(np.pi / result.settings["sides"]) if is_polygon else 100.1
        if (most := np.nan_to_num(loading_percent(rows, table)).max()) > allowed and not (
            is_polygon and result.repairs
        ):
            raise Failure(f"{table} are drawn at {most:.2f}% of their limit")

    charts += series.storage_charts(rows) + series.price_charts(rows) + series.linepack_charts(rows)
    data = json.loads(page_data(result, charts, 10**7)[0])
    if len(data["builds"]) != len(result.builds) or not all(build["years"] for build in data["builds"]):
        raise Failure("the map lacks a build")
    frames = [tables.plants_table(result, statistics), tables.risk_table(result), tables.outages_table(result)]
    words = repr(answer(result)) + "".join(map(tables.html_table, [*frames, *tables.further_tables(result).values()]))
    for fault in ("(s)", " nan", ">nan", " inf ", "None"):
        if fault in words:
            raise Failure(f"the report prints {words[max(words.index(fault) - 60, 0) :][:120]!r}")
