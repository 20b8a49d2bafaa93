"""Pictures and the report."""

import base64
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import FIXTURES, gas_line, table, two_buses
from scipy.spatial.distance import pdist
from test_linepack import pipeline
from test_maintenance import braess, days
from test_market import triangle
from test_pareto import ring

import coplan
from coplan.cli import main
from coplan.report.layout import positions

NAME = '<script>$x^$&"'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.pictures = [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links]

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += "" if self.cdata_elem else data + "\n"


def test_plan_writes_a_report_that_needs_nothing_else_and_keeps_names_as_text(tmp_path):
    case = two_buses(name=NAME, buses=table("name v_min_pu", ["a", 0.95], ["b", 0.95], ["تهران", 0.95]))
    case.replace(lines=case.lines.rename(index={"L": NAME}), study={"power": None}).save(tmp_path / "case")
    assert main(["plan", str(tmp_path / "case"), "--out", str(tmp_path / "out")]) == 0
    page = Page(tmp_path / "out" / "report.html")
    assert page.tags.count("script") == 3 and all(link.startswith("data:image/svg+xml") for link in page.links)
    order = (
        f"What to build.*Line {re.escape(NAME)}:.*What it costs.*How sure.*The plan works under exact.*What to worry"
    )
    assert re.search(order, page.text, re.S) and "(s)" not in page.text and "drop pu" not in page.text
    assert any("تهران" in set(picture.itertext()) for picture in page.pictures)

    coplan.load_result(tmp_path / "out").save(tmp_path / "out")
    assert not (tmp_path / "out" / "report.html").exists()
    (tmp_path / "out" / "report.html").write_text("mine")
    assert main(["report", str(tmp_path / "out")]) == 2 and (tmp_path / "out" / "report.html").read_text() == "mine"


STUDIES = {
    "Who gains": lambda: coplan.market(triangle(0)),
    "When it is built": lambda: coplan.evaluate(triangle(0), {"S": 1}, power="dc"),
    "The front": lambda: coplan.pareto(ring(0).replace(uncertainty={"load_std": 0.02}), population=8, generations=3),
    "The calendar": lambda: coplan.maintain(
        braess(levels=days(1, 0.4), maintenance=table("name asset duration", ["t", "cheap", 1]))
    ),
    "Outages": lambda: coplan.plan(two_buses(), security="lines"),
    "Scenarios": lambda: coplan.plan(gas_line(uncertainty={"load_std": 0.1, "samples": 30, "scenarios": 3})),
    "Linepack": lambda: coplan.plan(pipeline(), verify=False),
    "Storage": lambda: coplan.load_result(FIXTURES / "result-format-1-hours"),
    "Plants by kind, in 2031": lambda: coplan.load_result(FIXTURES / "result-format-1-years"),
    "The network": lambda: coplan.load_result(FIXTURES / "result-format-1"),
}


@pytest.mark.parametrize("heading", STUDIES)
def test_every_study_has_a_report(heading, tmp_path):
    STUDIES[heading]().save(tmp_path / "out")
    assert main(["report", str(tmp_path / "out")]) == 0
    page = Page(tmp_path / "out" / "report.html")
    assert f"\n{heading}\n" in page.text and len(page.pictures) >= 2


def test_the_network_is_drawn_at_its_coordinates_and_a_missing_picture_says_what_it_needs():
    result = coplan.plan(two_buses(buses=table("name lon lat", ["a", 4, 50], ["b", 6, 51])))
    assert result.plot().axes[0].collections[0].get_segments()[0].tolist() == [[4, 50], [6, 51]]
    with pytest.raises(coplan.InputError, match="needs the result of market"):
        result.plot.gains()


def test_the_dispatch_is_drawn_for_the_levels_and_the_year_that_are_named():
    hours = pd.date_range("2030-01-01", periods=72, freq="h")
    case = two_buses(
        profiles=pd.DataFrame({"demand": np.arange(1, 73) / 100}, hours),
        loads=table("name bus p_mw profile", ["D", "b", 100, "demand"]),
        years={"name": [2030, 2040], "power": [1, 2]},
    )
    plot = coplan.evaluate(case, {}).plot
    for year, growth in ((2030, 1), (None, 2)):
        *stack, demand = plot.dispatch("2030-01-02", "2030-01-02", year=year).axes[0].patches
        assert demand.get_data().values == pytest.approx(growth * np.arange(25, 49))
        assert stack[-1].get_data().values == pytest.approx(demand.get_data().values)
    for arguments, message in (
        ({"start": "2031"}, "no level is called '2031'"),
        ({"start": "2030-01-03", "end": "2030-01-01"}, "swap them"),
        ({"year": 2035}, "use one of 2030, 2040"),
    ):
        with pytest.raises(coplan.InputError, match=message):
            plot.dispatch(**arguments)


def test_a_layout_keeps_neighbours_near_and_no_two_places_together():
    grid = nx.grid_2d_graph(14, 14)
    names = {place: "{}-{}".format(*place) for place in grid}
    lines = [[f"L{n}", names[a], names[b], 0.1] for n, (a, b) in enumerate(grid.edges)]
    case = coplan.Case(buses={"name": [*names.values(), "alone"]}, lines=table("name from_bus to_bus x_pu", *lines))
    at = positions(case)["buses"]
    lengths = np.hypot(*(at.loc[case.lines.from_bus].to_numpy() - at.loc[case.lines.to_bus].to_numpy()).T)
    assert lengths.max() < 2 * lengths.min() and pdist(at).min() > 0.3 * lengths.mean()


def test_importing_coplan_and_asking_for_help_load_no_heavy_library():
    code = "import sys, coplan.cli; coplan.cli._parser().format_help(); print({'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
