"""The report in a real browser: Chromium or Chrome from the PATH, or the program that COPLAN_BROWSER names."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from cases import EXACT, gas_line, table, two_buses
from playwright.sync_api import expect, sync_playwright

import coplan
from coplan.report import page as report_page

pytestmark = pytest.mark.slow
NAME = '</script><img src=x onerror="document.title=1"><b>%{x}&amp;$x^$'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    named = os.environ.get("COPLAN_BROWSER")
    found = next(filter(None, map(shutil.which, [named] if named else ["chromium", "google-chrome"])), None)
    if not found and not named:
        pytest.skip("no Chromium or Chrome is on the PATH")
    assert found, f"COPLAN_BROWSER: {named} is not on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=QUIET)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report offline. In the end, it must have asked for nothing and logged no error."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1200, "height": 900}), []

    def show(result):
        result.report(tmp_path)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("body[data-ready]", timeout=120_000)
        return page

    yield show
    context.close()
    assert not faults


def point_at(page, chart, x, y, axis="yaxis"):
    """Move the mouse to these coordinates of a chart. Returns the label that appears."""
    chart.scroll_into_view_if_needed()
    left, top = chart.evaluate(
        """(chart, [x, y, axis]) => {
            const box = chart.getBoundingClientRect(), {xaxis, [axis]: yaxis} = chart._fullLayout;
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }""",
        [x, y, axis],
    )
    page.mouse.move(0, 0)
    expect(chart.locator(".hovertext")).to_have_count(0)
    page.mouse.move(left, top, steps=2)
    return chart.locator(".hovertext")


def on_map(page, *places):
    """The label at a place, or midway between two."""
    at = page.evaluate(
        "(names) => names.map((n) => places.name.indexOf(n)).map((i) => [places.x[i], places.y[i]])", places
    )
    return point_at(page, page.locator("#map"), *np.mean(at, axis=0).tolist())


def hourly(hours, **parts):
    """Demand that rises by 1 MW an hour through each day, from 41 MW."""
    time = pd.date_range("2030-01-01", periods=hours, freq="h")
    profiles = pd.DataFrame({"demand": 41.0 + time.hour}, time)
    return two_buses(profiles=profiles, loads=table("name bus p_mw profile", ["D", "b", 1, "demand"]), **parts)


def test_the_map_shows_the_hour_the_year_and_the_scenario_that_are_chosen(show):
    scenarios = table("name probability power", ["usual", 0.75, 1], ["low", 0.25, 0.6])
    case = hourly(48, years={"name": [2030, 2040], "power": [1, 1.5]}, scenarios=scenarios)
    page = show(coplan.evaluate(case, {"lines": {"L": {2040: 1}}}, **EXACT))
    expect(page.locator("#map-state")).to_have_text("Year 2040, worst of all 48 levels and all scenarios")
    expect(on_map(page, "a", "b")).to_contain_text(["highest flow: 96 MW from a to bhighest loading: 80%new line L"])

    page.locator("select.year").first.select_option("2030")
    expect(on_map(page, "a", "b")).to_contain_text("highest loading: 100%at its limit: 1,369 h")
    expect(on_map(page, "a", "b")).not_to_contain_text("new")
    page.fill("#hour", "2030-01-02 09:00")
    page.keyboard.press("Enter")
    expect(on_map(page, "a", "b")).to_contain_text("flow: 45 MW from a to bloading: 75%")
    page.locator("select.view").first.select_option(label="scenario low (probability 0.25)")
    expect(on_map(page, "b")).to_have_text("Bus bprice: 10 $/MWhuse: 30 MW")

    dispatch = page.locator(".time-chart").first
    expect(point_at(page, dispatch, 19, 0.5, "yaxis2")).to_contain_text(
        "2030-01-01 19:00■ demand: 36 MW■ generator cheap: 36 MW"
    )
    page.mouse.down()
    page.mouse.up()
    expect(page.locator("#map-state")).to_contain_text("level 2030-01-01 19:00")


def test_the_map_has_pressures_zooms_and_finds_a_name(show):
    page = show(coplan.plan(gas_line().edit("nodes", "in", p_min_bar=50)))
    expect(on_map(page, "out")).to_contain_text(f"pressure: {(50**2 - 20**2) ** 0.5:.2f} bar (limits 30 to 50)")
    expect(page.locator("#map-basis")).to_contain_text("those of exact physics")

    def width():
        return np.ptp(page.evaluate("byId('map')._fullLayout.xaxis.range"))

    whole = width()
    page.locator("#map [data-title='Zoom in']").click()
    page.wait_for_timeout(500)
    assert width() == pytest.approx(whole / 2, rel=0.05)
    page.locator("#map .traces", has_text="no flow limit").locator(".legendtoggle").click()
    page.wait_for_function("() => byId('map').data.some((trace) => trace.visible === 'legendonly')")
    page.fill("#find", "w")
    page.keyboard.press("Enter")
    assert page.evaluate("marked[0] === places.x[places.name.indexOf('in')]")
    assert page.evaluate("byId('map').data.filter((trace) => trace.visible !== true).length") == 1


def test_names_stay_text(show):
    case = coplan.Case(
        name=NAME,
        buses={"name": [NAME, "b"]},
        lines={"name": [NAME], "from_bus": NAME, "to_bus": "b", "x_pu": 0.1, "existing": 0, "max_new": 1},
        generators={"name": [NAME], "carrier": "<i>x</i>", "bus": NAME, "p_max_mw": 50, "cost_per_mwh": 1},
        loads={"name": ["D"], "bus": "b", "p_mw": 10},
        levels={"name": ["<b>1</b>", NAME], "hours": 4380},
        study={"power": "dc"},
    )
    page = show(coplan.plan(case))
    assert page.title() == f"Expansion plan: {NAME}" and not page.locator("img[src=x], a").count()
    expect(on_map(page, NAME)).to_contain_text(f"Bus {NAME}")
    expect(on_map(page, NAME, "b")).to_contain_text(
        f"Line {NAME}flow: 10 MW from {NAME} to b".replace("flow", "highest flow")
    )
    dispatch = page.locator(".time-chart").first
    expect(point_at(page, dispatch, 0, 0.5, "yaxis2")).to_have_text("<b>1</b>■ demand: 10 MW■ <i>x</i>: 10 MW")
    expect(dispatch.locator(".legendtext")).to_have_text(["demand", "<i>x</i>"])


def test_a_year_is_drawn_by_days_until_zoomed_and_prints_without_controls(show, tmp_path):
    page = show(coplan.evaluate(hourly(8760), {}, **EXACT))
    dispatch = page.locator(".time-chart").first
    expect(page.locator("#time-state")).to_contain_text("in means of 24 levels")
    expect(point_at(page, dispatch, 24 * 100 + 11.5, 0.5, "yaxis2")).to_contain_text("demand: 52.5 MW")
    page.click("#peak-week")
    expect(page.locator("#time-state")).to_have_text("Levels 2030-01-01 00:00 to 2030-01-07 23:00")
    expect(point_at(page, dispatch, 47, 0.5, "yaxis2")).to_contain_text(
        "demand: 64 MW■ generator dear: 4 MW■ generator cheap: 60 MW"
    )
    page.emulate_media(media="print")
    assert page.locator("#map").is_visible() and not page.locator("#find").is_visible()
    assert page.pdf().startswith(b"%PDF")


def test_a_result_that_does_not_fit_keeps_its_worst_hour_and_says_what_it_leaves_out(show, tmp_path, monkeypatch):
    demand = np.random.default_rng(0).uniform(10, 50, 4000)
    demand[1234] = 59
    case = hourly(4000)
    result = coplan.evaluate(case.replace(profiles=case.profiles.assign(demand=demand)), {}, **EXACT)
    result.report(tmp_path)
    monkeypatch.setattr(report_page, "MOST_BYTES", most := (tmp_path / "report.html").stat().st_size - 40_000)
    page = show(result)
    assert (tmp_path / "report.html").stat().st_size <= most
    expect(page.get_by_text("of the 4,000 levels")).to_be_visible()
    page.fill("#hour", case.levels.index[1234])
    page.keyboard.press("Enter")
    expect(on_map(page, "a", "b")).to_contain_text("flow: 59 MW")
