"""The market, exact fronts and the questions, on cases with gas, heat, stores, hours and a cap on CO2."""

import contextlib
import itertools

import numpy as np
import pytest
from hourly import ANY_SIZE, day, plant, rows, store

import coplan
from coplan.cli import main
from coplan.results.statistics import over_time

QUICK = {"workers": 1, "verify": False}
YEAR = 8760

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")


def region(**parts):
    """Two buses and two gas nodes with one of everything, through six days of four steps. The last day is cold."""
    random, steps = np.random.default_rng(3), 24
    names, cold = [f"t{n}" for n in range(steps)], np.repeat([0.5, 0.6, 0.5, 0.7, 0.6, 1], 4)
    profiles = {"power": np.tile([0.6, 0.8, 1, 0.7], 6), "cold": cold, "wind": random.uniform(0.05, 0.9, steps)}
    tables = {
        "buses": {"name": ["a", "b"]},
        "lines": {"name": ["L"], "from_bus": "a", "to_bus": "b", "x_pu": 0.1, "rating_mva": 30}
        | {"max_new": 1, "annual_cost": 4e5},
        "upratings": rows({"name": "U", "line": "L", **ANY_SIZE, "max_new": 5, "annual_cost": 2e4}),
        "generators": rows(
            plant("turbine", 120, 2, bus="b", gas_node="town", efficiency=0.5, ramp_up_mw_per_h=8),
            plant("oil", 150, 150, bus="b", co2_t_per_mwh=0.7, cost_per_h=3),
            plant("wind", 1, 0, bus="a", profile="wind", carrier="onshore", annual_cost=2.2e5, **ANY_SIZE),
        ),
        "loads": {"name": ["D"], "bus": "b", "p_mw": 100, "profile": "power"},
        "nodes": {"name": ["field", "town"]},
        "pipes": {"name": ["P"], "from_node": "field", "to_node": "town", "k_mw_per_bar": 5, "max_flow_mw": 170}
        | {"max_new": 1, "annual_cost": 3e6},
        "wells": {"name": ["natural", "neutral"], "node": "field", "max_mw": [400, 300]}
        | {"cost_per_mwh": [20, 70], "co2_t_per_mwh": [0.2, 0]},
        "gas_loads": {"name": ["G"], "node": "town", "demand_mw": 80, "profile": "cold"},
        "heat_loads": {"name": ["H"], "bus": "b", "demand_mw": 20, "profile": "cold"},
        "heaters": rows(
            {"name": "boiler", "bus": "b", "gas_node": "town", "efficiency": 0.9},
            {"name": "pump", "bus": "b", "efficiency": 3, "max_mw": 1, "annual_cost": 1.5e5, **ANY_SIZE},
        ),
        "points": {"name": ["tank"]},
        "converters": rows(
            {"name": "liquefier", "input": "node:town", "output": "point:tank", "efficiency": 0.9, "max_mw": 10},
            {"name": "vaporiser", "input": "point:tank", "output": "node:town", "max_mw": 1, "annual_cost": 2e3}
            | ANY_SIZE,
        ),
        "stores": rows(
            {"name": "battery", "place": "bus:a", "energy_mwh": 0, "charge_mw": 1, "discharge_mw": 1}
            | {"charge_efficiency": 0.9, "annual_cost": 1e4, **ANY_SIZE},
            {"name": "LNG", "place": "point:tank", "energy_mwh": 1, "cycle": "year", "annual_cost": 30, **ANY_SIZE},
        ),
        "reservoirs": rows({"name": "cells", "store": "battery", "annual_cost": 4e3, **ANY_SIZE}),
        "limits": {"name": ["fuel"], "max_total": 2e4},
        "limit_terms": {"name": ["oil burnt"], "limit": "fuel", "asset": "oil", "per_mwh": 1},
        "levels": {"name": names, "hours": YEAR / steps, "step_hours": 6, "period": "all"},
        "profiles": {"name": names, **profiles},
        "lost_load": {"power_per_mwh": 3000, "gas_per_mwh": 1000, "heat_per_mwh": 1000},
        "carbon": {"cap_t": 1.2e5, "price_per_t": 10},
        "study": {"power": "dc", "gas": "transport", "gap": 1e-6, "days": 3, "full_year": False},
    }
    return coplan.Case(**{**tables, **parts})


def expect_closed_accounts(result):
    changes = result.gains.gain.sum() + result.tables["rents"].change.sum()
    assert changes == pytest.approx(result.summary["welfare_gain"], rel=1e-6)
    assert result.gains.cost_share.sum() == pytest.approx(result.costs.investment_cost)


# The market


@pytest.mark.slow
def test_the_market_of_a_region_gains_what_its_plan_saves(tmp_path):
    case = region()
    result, planned, nothing = (
        coplan.market(case, **QUICK),
        coplan.plan(case, **QUICK),
        coplan.evaluate(case, {}, **QUICK),
    )
    summary, gains = result.summary, result.gains.set_index("name")
    assert summary["net_benefit"] == pytest.approx(nothing.total_cost - planned.total_cost, rel=1e-5)
    assert summary["net_benefit"] <= summary["net_benefit_bound"] and result.status == "optimal"
    expect_closed_accounts(result)
    assert set(gains["table"]) == {
        "generators",
        "loads",
        "wells",
        "gas_loads",
        "heat_loads",
        "heaters",
        "converters",
        "stores",
    }
    assert gains.place[["LNG", "G", "H", "wind"]].tolist() == ["point:tank", "node:town", "heat:b", "bus:a"]
    # Capacity that anyone may add earns just what it costs.
    assert gains.gain["wind"] == pytest.approx(gains.own_investment["wind"], rel=1e-4) and gains.gain["wind"] > 0
    # The dear gas saves 0.2 t for 50 $, of which the price of CO2 pays 10 $/t.
    rents, operation = result.tables["rents"].set_index("name").rent, result.operation
    assert summary["co2_price_per_t"] == pytest.approx(240) and rents["cap_t"] == pytest.approx(240 * 1.2e5)
    rise = operation.price_per_mwh.sel(bus="b") - operation.price_per_mwh.sel(bus="a")
    assert rents["L"] == pytest.approx(over_time(operation.assign(rent=operation.line_mw * rise), "rent").item())
    assert rents[["power", "gas"]].to_numpy() == pytest.approx(0, abs=1)

    result.save(tmp_path / "out")
    assert main(["report", str(tmp_path / "out")]) == 0
    assert coplan.load_result(tmp_path / "out").summary == summary and "rent of rules" in repr(result)


def test_the_rent_of_a_limit_is_not_its_plants_gain():
    plants = [
        plant("hydro", 100, 0),
        plant("old", 100, 50),
        plant("new", 100, 30, existing=0, max_new=1, annual_cost=1e6),
    ]
    water = {"name": ["water"], "max_total": 20 * YEAR}
    case = day(
        [60, 80], plants, limits=water, limit_terms={"name": ["T"], "limit": "water", "asset": "hydro", "per_mwh": 1}
    )
    result = coplan.market(case, **QUICK)
    assert result.gains.set_index("name").gain.to_dict() == pytest.approx(
        {"hydro": 0, "old": 0, "new": 0, "D": 70 * 20 * YEAR}, abs=1
    )
    assert (result.summary["rule_rent"], result.summary["rule_rent_change"]) == pytest.approx(
        (30 * 20 * YEAR, -20 * 20 * YEAR)
    )


def test_both_clearings_agree_where_both_apply():
    case = coplan.Case(
        buses={"name": ["a", "b"]},
        lines={
            "name": ["L"],
            "from_bus": "a",
            "to_bus": "b",
            "x_pu": 0.1,
            "rating_mva": 60,
            "max_new": 2,
            "annual_cost": 1e6,
        },
        generators=rows(plant("cheap", 300, 10, bus="a", co2_t_per_mwh=1), plant("dear", 300, 50, bus="b")),
        loads={"name": ["D"], "bus": "b", "p_mw": 100},
        years={"name": [2030, 2035], "power": [1, 1.5]},
        discount_rate=0.05,
        carbon={"price_per_t": 5},
    )
    exact, linear = coplan.market(case, **QUICK), coplan.market(case, power="dc", **QUICK)
    assert (exact.settings["clearing"], linear.settings["clearing"]) == ("exact", "linear")
    for key in ("net_benefit", "welfare_gain", "congestion_rent_change"):
        assert linear.summary[key] == pytest.approx(exact.summary[key], rel=1e-5)
    assert linear.gains.gain.to_numpy() == pytest.approx(exact.gains.gain.to_numpy(), abs=100)


def committed(**parts):
    unit = {"committable": 1, "p_min_mw": 30, "start_cost": 500, "existing": 0, "max_new": 2}
    plants = [
        plant("coal", 60, 20, co2_t_per_mwh=1, annual_cost=2e6, **unit),
        plant("gas", 150, 90, co2_t_per_mwh=0.4, carrier="gas"),
    ]
    battery = store(energy_mwh=200, charge_mw=20, discharge_mw=20, existing=0, max_new=1, annual_cost=5e5)
    return day([10, 70, 130, 40], plants, stores=battery, **parts)


def every_plan(case):
    plans = ({"coal": coal, "S": battery} for coal, battery in itertools.product(range(3), range(2)))
    return [coplan.evaluate(case, plan, **QUICK) for plan in plans]


def test_a_market_with_commitment_and_a_share_finds_the_best_plan_and_values_any():
    case = committed(shares={"name": ["least gas"], "carriers": "gas", "min_share": 0.3})
    costs = np.array([result.total_cost for result in every_plan(case)])
    best, given = coplan.market(case, **QUICK), coplan.market(case, {"coal": 1, "S": 1}, **QUICK)
    assert [best.summary["net_benefit"], given.summary["net_benefit"]] == pytest.approx(
        costs[0] - [costs.min(), costs[3]]
    )
    assert given.summary["net_benefit_bound"] is None
    expect_closed_accounts(best)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "genetic"}, "genetic search of market: .* gas, or with heat, .* stores"),
        ({"clearing": "exact"}, "clears a power market alone"),
        ({"clearing": "exact", "days": 2}, "setting days: is for clearing = linear"),
        ({"patterns": ["t0"]}, "patterns: clears each level by itself, which stores cannot"),
    ],
)
def test_the_market_refuses_by_name(settings, message):
    with pytest.raises(coplan.InputError, match=message):
        coplan.market(region(), **settings)


def test_a_market_needs_a_clearing_with_nothing_built():
    case = day([50], [plant("new", 1, 0, **ANY_SIZE)])
    with pytest.raises(coplan.InfeasibleError, match="with nothing built the market cannot be cleared"):
        coplan.market(case, **QUICK)


# Exact fronts


@pytest.mark.slow
def test_each_point_of_a_curve_is_the_plan_under_that_cap(tmp_path):
    case = region(lost_load=None)
    with pytest.warns(coplan.CoplanWarning, match="cap_t: holds for every plan"):
        result = coplan.pareto(case, against="co2", objective="total", points=4, full_year=True, **QUICK)
    front = result.front
    assert len(front) == 4 and [front.co2_t.max(), front.co2_t.min()] == pytest.approx([1.2e5, 0], abs=1)
    for point in front.itertuples():
        capped = case.replace(carbon={"cap_t": max(point.co2_t, 0)})
        assert point.total_cost == pytest.approx(coplan.plan(capped, **QUICK).total_cost, rel=1e-4)
    assert len(result.case.levels) == 12 and result.summary["full_year"]["levels"] == 24
    result.save(tmp_path / "front")
    cleanest = coplan.pareto(coplan.load_result(tmp_path / "front"), satisfaction=[0, 1])
    assert (
        cleanest.total_cost == pytest.approx(front.total_cost.max(), rel=1e-4) and "full_year" not in cleanest.summary
    )


def test_a_front_with_commitment_and_a_store_matches_enumeration():
    case = committed()
    points = np.array([result.costs.to_numpy()[:2] for result in every_plan(case)])
    points = points[[not ((points <= own + 1).all(axis=1) & (points < own - 1).any(axis=1)).any() for own in points]]
    result = coplan.pareto(case, against="congestion", **QUICK)
    expected = points[points[:, 0].argsort()] - [0, points[:, 1].min()]
    assert result.front[["investment", "congestion_cost"]].to_numpy() == pytest.approx(expected, abs=100)
    assert result.settings["complete"]


def test_unserved_energy_falls_along_a_curve_of_capacity():
    case = day([40, 100], [plant("new", 1, 0, annual_cost=1e5, **ANY_SIZE)])
    front = coplan.pareto(case, against="unserved", points=5, **QUICK).front
    short = (np.array([[40], [100]]) - front.investment.to_numpy() / 1e5).clip(min=0).mean(axis=0)
    assert front.unserved_mwh.to_numpy() == pytest.approx(short * YEAR, abs=5) and len(front) == 5
    assert np.diff(front.investment).max() <= 0.26e7


def test_a_front_reaches_below_zero_where_co2_is_taken_up():
    capture = {
        "name": "capture",
        "input": "bus:B",
        "output": "point:air",
        "efficiency": 0,
        "max_mw": 10,
        "co2_t_per_mwh": -1,
    }
    case = day([50], [plant("clean", 100, 30)], points={"name": ["air"]}, converters=rows(capture))
    front = coplan.pareto(case, against="co2", objective="total", points=3, **QUICK).front
    assert front[["total_cost", "co2_t"]].to_numpy() / YEAR == pytest.approx(
        np.array([[1500, 0], [1650, -5], [1800, -10]]), abs=0.01
    )


def test_the_search_for_a_front_points_to_the_exact_one():
    with pytest.raises(coplan.InputError, match=r"does not work with gas.* stores.*--against"):
        coplan.pareto(region())


# The questions


def test_the_power_planner_sees_both_gases_and_the_cap():
    """With an ample pipe there is nothing that the power planner does not know, though the mean gas breaks the cap."""
    pipes = region().pipes.assign(max_flow_mw=np.nan)
    values = coplan.value_of_coplanning(region(pipes=pipes, carbon={"cap_t": 5e4}), workers=1)
    assert values.extra_cost["sequential"] == pytest.approx(0, abs=200)
    assert values.co2_t.to_numpy() == pytest.approx(5e4) and values.unserved_mwh.max() < 1


@pytest.mark.slow
def test_the_gas_planner_builds_the_storage_that_the_power_plan_needs():
    case = region(carbon=None, pipes=region().pipes.assign(max_new=0))
    values = coplan.value_of_coplanning(case, workers=1, full_year=True)
    first = coplan.plan(case.replace(pipes=case.pipes.assign(max_flow_mw=np.nan)), **QUICK).builds.set_index("name")[
        "count"
    ]
    decided = {}
    for table in ("lines", "upratings", "generators", "heaters", "stores", "reservoirs"):
        own = getattr(case, table)
        size = first.reindex(own.index, fill_value=0).astype(float)
        decided[table] = own.assign(
            min_new=size.mask(own.index == "LNG", 0), max_new=size.mask(own.index == "LNG", np.inf)
        )
    second = coplan.plan(case.replace(**decided), full_year=True, **QUICK)
    assert "LNG" in values.builds["sequential"] and values.least_extra_cost["sequential"] > 1e4
    assert values.total_cost.tolist() == pytest.approx(
        [coplan.plan(case, **QUICK).total_cost, second.total_cost], rel=1e-5
    )
    assert values.full_year_cost["sequential"] == pytest.approx(second.summary["full_year"]["total_cost"], rel=1e-4)


def test_the_power_planner_knows_of_a_budget_on_all_natural_gas():
    budget = {
        "limits": {"name": ["gas"], "max_total": 5e5},
        "limit_terms": {"name": ["T"], "limit": "gas", "asset": "natural", "per_mwh": 1},
    }
    case = region(pipes=region().pipes.assign(max_flow_mw=np.nan), carbon=None, **budget)
    assert coplan.value_of_coplanning(case, workers=1).extra_cost["sequential"] == pytest.approx(0, abs=200)


def test_continuous_capacity_is_explained_at_its_margin():
    plants = [
        plant("base", 1, 10, annual_cost=2e5, **ANY_SIZE),
        plant("peak", 5000, 50),
        plant("nuclear", 1, 5, annual_cost=5e5, **ANY_SIZE),
    ]
    battery = store(energy_mwh=0, charge_mw=1, discharge_mw=1, annual_cost=3e5, **ANY_SIZE)
    cells = rows({"name": "cells", "store": "S", "annual_cost": 1e4, **ANY_SIZE})
    result = coplan.plan(day([1000, 2000], plants, stores=battery, reservoirs=cells), **QUICK)
    table = coplan.explain(result, workers=1).set_index("name")
    assert table.change[["base", "nuclear", "S"]].tolist() == ["build 10% less", "add 20", "add 20, with 80 of cells"]
    assert table.extra_cost["base"] == pytest.approx(100 * (40 * YEAR - 2e5))
    assert table.extra_cost["nuclear"] == pytest.approx(20 * (5e5 - 25 * YEAR))


@pytest.mark.slow
def test_pipes_may_have_capacities_alone():
    case = region(pipes=region().pipes.assign(k_mw_per_bar=np.nan))
    assert coplan.value_of_coplanning(case, workers=1).extra_cost["sequential"] == pytest.approx(0, abs=200)
    assert coplan.pareto(case, against="congestion", points=2, **QUICK).front.congestion_cost.min() >= 0


@pytest.mark.parametrize("least", [0, 10])
def test_a_large_curve_ends_at_no_co2_or_at_a_price_on_it(monkeypatch, least):
    monkeypatch.setattr("coplan.studies.pareto.epsilon._MOST_ROWS_OF_A_SMALL_CURVE", 0)
    plants = [
        plant("coal", 100, 10, co2_t_per_mwh=1, p_min_mw=least),
        plant("clean", 1, 0, annual_cost=90 * YEAR, **ANY_SIZE),
    ]
    with (
        pytest.warns(coplan.CoplanWarning, match="tonne of CO2 would cost 1,000") if least else contextlib.nullcontext()
    ):
        front = coplan.pareto(day([50], plants), against="co2", objective="total", points=3, **QUICK).front
    expected = np.array([[4500 - 80 * coal, coal] for coal in (50, 25 + least / 2, least)])
    assert front[["total_cost", "co2_t"]].to_numpy() / YEAR == pytest.approx(expected, abs=0.01)
