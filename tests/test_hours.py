"""Profiles in a study, weather years, fewer hours, and the size of a model."""

import numpy as np
import pandas as pd
import pytest
from cases import FIXTURES
from hourly import ANY_SIZE, DAYS, day, plant, rows, store

import coplan
from coplan.case.aggregation import with_fewer_hours
from coplan.case.settings import Settings


def test_every_kind_of_column_varies():
    fired = plant(
        "turbine", 100, 1, gas_node="N", efficiency=0.5, efficiency_profile="half", cost_per_mwh_profile="price"
    )
    river = plant("river", 20, 500, p_min_mw=20, profile="half", p_min_mw_profile="half")
    case = day(
        [60, 60],
        [fired, river],
        profiles={"half": [1, 0.5], "price": [3, -7]},
        nodes={"name": ["N"]},
        wells={"name": ["W"], "node": "N", "cost_per_mwh": 10, "cost_per_mwh_profile": "half"},
    )
    result = coplan.plan(case)
    hourly = [20 * 500 + 40 * (3 + 10 / 0.5), 10 * 500 + 50 * (-7 + 5 / 0.25)]
    assert result.total_cost / DAYS / 12 == pytest.approx(sum(hourly))
    assert result.exact_check.total_cost == pytest.approx(result.total_cost, rel=1e-6)


def test_a_profile_may_differ_by_year_and_scenario():
    profiles = {"wind": [1, 1], "wind@calm": [0, 0.5], "wind@2040@calm": [0, 0], "demand@2040": [200, 200]}
    plants = [plant("farm", 100, 0, profile="wind"), plant("gas", 300, 1)]
    case = day(
        [100, 100], plants, profiles=profiles, years={"name": [2030, 2040]}, scenarios={"name": ["calm", "usual"]}
    )
    gas = coplan.plan(case).operation.generator_mw.sel(generator="gas")
    assert gas.mean("level").values == pytest.approx(np.array([[75, 0], [200, 100]]))
    assert coplan.plan(case, scenarios=1).operation.generator_mw.sel(generator="gas").mean(
        "level"
    ).values.ravel() == pytest.approx([37.5, 150])


def test_weather_years_are_scenarios():
    days = pd.date_range("2018-01-01", "2019-12-31", freq="D")
    profiles = pd.DataFrame({"wind": np.where(days.year == 2018, 0.5, 0.25)}, days)
    farm = rows({"bus": "B", **plant("farm", 1, 0, profile="wind", annual_cost=1, **ANY_SIZE)})
    case = coplan.Case(
        buses={"name": ["B"]}, loads={"name": ["D"], "bus": "B", "p_mw": 10}, generators=farm, profiles=profiles
    )
    assert list(case.scenarios.index) == ["2018", "2019"] and len(case.levels) == 365
    assert coplan.plan(case, power="dc").builds["count"].item() == pytest.approx(40)


@pytest.mark.parametrize(
    ("cells", "profiles", "words"),
    [
        (
            {"profile": "wnd"},
            {"wind": [1, 1]},
            "column profile: 'wnd' is not a column of profiles; did you mean 'wind'",
        ),
        ({"efficiency": 0.5, "efficiency_profile": "e"}, {"e": [1, 0]}, "at t1, 'e' takes efficiency out of its range"),
        ({"q_max_mvar_profile": "demand"}, {}, "that column cannot vary in time"),
        ({}, {"demand": [1, -1]}, "at t1, 'demand' is negative"),
    ],
)
def test_bad_input_is_named(cells, profiles, words):
    with pytest.raises(coplan.InputError, match=words):
        day([1, 1], [plant("G", 1, 1, **cells)], profiles=profiles)


@pytest.fixture(scope="module")
def year():
    """Steps of 12 hours, with sun in summer, one cold day, and a seasonal store."""
    time = pd.date_range("2030-01-01", periods=730, freq="12h")
    summer = -np.cos(2 * np.pi * np.arange(730) / 730)
    demand = 0.6 - 0.1 * summer + 0.1 * (time.hour == 12) + 0.5 * (np.arange(730) == 41)
    return coplan.Case(
        buses={"name": ["B"]},
        profiles=pd.DataFrame({"demand": demand, "sun": (time.hour == 12) * (0.5 + 0.3 * summer)}, time),
        loads={"name": ["D"], "bus": "B", "p_mw": 100, "profile": "demand"},
        generators=rows({"bus": "B", **plant("solar", 1, 0, profile="sun", annual_cost=5e4, **ANY_SIZE)}),
        stores=store(energy_mwh=1, annual_cost=10, **ANY_SIZE),
        lost_load={"power_per_mwh": 500},
        study={"power": "dc"},
    )


@pytest.mark.parametrize("fewer", [{"days": 12}, {"weeks": 8}, {"segments": 600}])
def test_fewer_hours_keep_the_means_the_peak_and_the_seasons(year, fewer):
    reduced = with_fewer_hours(year, Settings.resolve({}, fewer))
    assert len(reduced.levels) <= fewer.get("segments", 120) and reduced.levels.hours.sum() == pytest.approx(8760)
    assert (reduced.levels.hours @ reduced.profiles / 8760).values == pytest.approx(year.profiles.mean().values)
    assert reduced.profiles.demand.max() == year.profiles.demand.max()
    result, best = coplan.plan(year, **fewer), coplan.plan(year)
    assert result.builds["count"].values == pytest.approx(best.builds["count"].values, rel=0.08)
    figures, operated = result.figures["full_year"], coplan.evaluate(year, result).total_cost
    assert figures["total_cost"] == pytest.approx(operated) and "On all 730 levels" in str(result)
    assert figures["cost_error"] == pytest.approx(result.total_cost / operated - 1)


def test_fewer_hours_need_levels_in_order():
    with pytest.raises(coplan.InputError, match="setting days: needs levels that follow each other"):
        coplan.plan(coplan.load_case("gas-electric-6"), days=2)
    with pytest.raises(coplan.InputError, match="setting days: contradicts weeks"):
        coplan.plan(day([1, 1], [plant("G", 1, 1)]), days=2, weeks=1)


def test_what_cannot_fit_in_memory_is_refused_at_once(year, monkeypatch):
    monkeypatch.setattr("coplan.planning.size.machine_memory", lambda: 10**6)
    with pytest.raises(coplan.InputError, match=r"730 snapshots of 4 components need at least .*--days"):
        coplan.plan(year)
    with pytest.warns(coplan.CoplanWarning, match="not operated on all the levels"):
        assert "full_year" not in coplan.plan(year, days=5).figures


def test_a_saved_result_of_a_case_in_format_2_opens():
    result = coplan.load_result(FIXTURES / "result-format-1-hours")
    assert len(result.case.stores) and len(result.case.profiles.columns) and result.builds["count"].dtype == float
    again = coplan.evaluate(result.case, result, verify=False)
    assert again.total_cost == pytest.approx(result.total_cost, rel=1e-6)


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
def test_beside_a_case_in_format_1_a_file_called_sources_is_the_planners_own(tmp_path, name):
    import openpyxl

    case, path = coplan.load_case("garver"), tmp_path / name
    case.save(path)
    if path.is_dir():
        (path / "case.toml").write_text((path / "case.toml").read_text().replace("format = 2", "format = 1"))
        (path / "sources.csv").write_text("name,year\nGarver,1970\n")
    else:
        book = openpyxl.load_workbook(path)
        next(row for row in book["case"].iter_rows() if row[0].value == "format")[1].value = 1
        book.create_sheet("Sources").append(["name", "year"])
        book.save(path)
    with pytest.warns(coplan.CoplanWarning, match="is not a table of a case"):
        assert coplan.load_case(path) == case
    with pytest.raises(coplan.InputError, match="saving would replace its sources"):
        case.save(path)


def test_on_fewer_hours_the_reserve_margin_is_still_on_the_true_peak():
    case = day([50, 100, 60, 40], [plant("G", 1, 10, annual_cost=1, **ANY_SIZE)], reserve={"margin": 0.2})
    assert coplan.plan(case, segments=1, full_year=False).builds["count"].item() == pytest.approx(120)


def test_load_that_is_shed_to_keep_a_cap_is_blamed_on_the_cap():
    plants = [plant("wind", 1, 0, profile="wind", annual_cost=1e6, **ANY_SIZE), plant("gas", 200, 10, co2_t_per_mwh=1)]
    case = day([100, 100], plants, profiles={"wind": [1, 0]}, carbon={"cap_t": 8760 * 40})
    with pytest.warns(coplan.CoplanWarning, match="keeps the CO2 cap only by shedding 87,600.0 MWh"):
        figures = coplan.plan(case, segments=1).figures["full_year"]["without_yearly_rules"]
    assert (figures["unserved_mwh"], figures["co2_t"]) == pytest.approx((0, 8760 * 50))


def test_days_refuse_a_store_that_outlasts_levels_which_repeat():
    lake = store(energy_mwh=1e6, discharge_mw=20, initial_mwh=1e5, cycle="year")
    case = day([40, 100] * 2, [plant("G", 200, 10)], stores=lake)
    with pytest.raises(coplan.InputError, match="store 'S' carries energy from one pass to the next"):
        coplan.plan(case.replace(levels=case.levels.assign(step_hours=12)), days=1)
