"""Lossy links, angle limits beside shifters, prices under risk, and settings that must not be ignored."""

import numpy as np
import pytest
from cases import EXACT, gas_line, table, two_buses

import coplan

LINK = "name from_bus to_bus p_min_mw p_max_mw loss_fraction existing max_new annual_cost"
ONE_PLANT = table("name bus p_max_mw cost_per_mwh q_max_mvar", ["G", "a", 200, 10, 50])


def test_a_two_way_link_makes_no_energy():
    case = two_buses(
        lines=table("name from_bus to_bus x_pu rating_mva", ["L", "a", "b", 0.1, 2000]),
        links=table(LINK, ["K", "a", "b", -1000, 1000, 0.03, 0, 1, 1e6]),
        generators=ONE_PLANT,
    )
    for result in (coplan.plan(case, **EXACT), coplan.market(case, verify=False, workers=1)):
        assert result.builds.empty and result.total_cost == pytest.approx(8760 * 100 * 10)


@pytest.mark.parametrize(("ends", "sign"), [("ab", 1), ("ba", -1)])
def test_a_link_loses_the_same_either_way_in_every_model(ends, sign):
    case = two_buses(lines=None, links=table(LINK, ["K", *ends, -150, 150, 0.03, 1, 0, 0]), generators=ONE_PLANT)
    planned, cleared = coplan.plan(case, workers=1), coplan.market(case, verify=False, workers=1)
    for operation in (planned.operation, planned.exact, cleared.operation):
        assert operation.generator_mw.item() == pytest.approx(100 / 0.97)
        assert operation.link_mw.item() == pytest.approx(sign * 100 / 0.97)


def test_a_link_does_not_run_both_ways_where_burning_power_pays():
    links = table(LINK, ["K", "a", "b", -150, 150, 0.1, 1, 0, 0])
    case = two_buses(lines=None, links=links, generators=ONE_PLANT.assign(cost_per_mwh=-10))
    result = coplan.plan(case, workers=1)
    assert [result.operation.generator_mw.item(), result.exact.generator_mw.item()] == pytest.approx([100 / 0.9] * 2)
    with pytest.raises(coplan.InputError, match=r"loss_fraction: the market would run K both ways"):
        coplan.market(case, verify=False, workers=1)


def test_a_two_way_link_that_gains_is_refused():
    with pytest.raises(coplan.InputError, match="loss_fraction: is negative for K"):
        coplan.plan(two_buses(links=table(LINK, ["K", "a", "b", -50, 50, -0.1, 1, 0, 0])))


def shifted():
    header = "name from_bus to_bus x_pu rating_mva angle_min_deg angle_max_deg"
    lines = table(header, ["L", "a", "b", 0.1, 20, -3, 3], ["M", "a", "b", 0.1, 200, None, None])
    return two_buses(lines=lines, shifters=table("name line max_deg", ["S", "L", 20]))


@pytest.mark.parametrize("study", [coplan.plan, coplan.market])
def test_an_angle_limit_counts_the_shifter(study):
    operation = study(shifted(), verify=False, workers=1).operation.squeeze()
    assert operation.angle_deg.sel(bus="a") - operation.angle_deg.sel(bus="b") == pytest.approx(3)
    assert operation.line_mw.to_numpy() == pytest.approx([20, np.deg2rad(3) * 1000])


def test_a_shifter_may_keep_its_angle_while_its_line_is_out():
    case = shifted().replace(contingencies=table("name asset", ["fault", "L"]))
    assert coplan.plan(case, **EXACT).total_cost == pytest.approx(coplan.plan(shifted(), **EXACT).total_cost)


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_scenarios_of_equal_cost_have_equal_prices_under_risk(method):
    case = two_buses(scenarios=table("name power", ["one", 1], ["two", 1], ["three", 1]))
    result = coplan.evaluate(case, {}, risk_weight=0.5, risk_level=0.8, method=method, **EXACT)
    assert result.operation.price_per_mwh.squeeze().to_numpy() == pytest.approx(np.tile([10, 50], (3, 1)))


@pytest.mark.parametrize(("capital", "cost"), [(1e8, 22_776_000), (1e7, 18_760_000)])
def test_a_sunk_cost_counts_in_full_with_or_without_years(capital, cost, tmp_path):
    lines = two_buses().lines.assign(annual_cost=0, capital_cost=capital, lifetime_years=40)
    for years in (table("name", [2030]), None):
        result = coplan.plan(two_buses(lines=lines, horizon_end="sunk", years=years), **EXACT)
        assert result.total_cost == pytest.approx(cost) == result.lower_bound
    result.save(tmp_path / "out")
    assert coplan.load_result(tmp_path / "out").builds.equals(result.builds)


@pytest.mark.parametrize("setting", [{"corrective": True}, {"max_open": 1}, {"risk_level": 0.5}])
def test_a_setting_with_no_effect_is_named(setting):
    with pytest.warns(coplan.CoplanWarning, match=f"setting {next(iter(setting))}: has no effect"):
        coplan.plan(two_buses(), **setting, **EXACT)


def test_prices_are_labelled_where_nothing_else_has_buses():
    prices = coplan.plan(two_buses(), power="transport", **EXACT).operation.price_per_mwh
    assert prices.sel(bus="b").item() == pytest.approx(10)


def test_a_compressor_does_not_run_both_ways_to_burn_gas():
    case = gas_line(
        pipes=None,
        compressors=table("name from_node to_node direction fuel_fraction", ["C", "in", "out", "either", 0.02]),
        wells=table("name node max_mw cost_per_mwh", ["W", "in", 500, -10], ["V", "out", 500, 10]),
        gas_loads=table("name node demand_mw", ["G", "out", 100], ["H", "in", 50]),
    )
    assert coplan.plan(case, gas="transport", **EXACT).operation.well_mw.sum() == pytest.approx(152)


def test_offers_that_vary_for_pareto_alone_are_named():
    with pytest.warns(coplan.CoplanWarning, match="offer_std: is for the search of pareto"):
        coplan.plan(two_buses(uncertainty={"offer_std": 0.1}), **EXACT)


def with_a_lossy_link(*plant):
    return two_buses(
        lines=None,
        links=table(LINK, ["K", "a", "b", -200, 200, 0.1, 1, 0, 0]),
        generators=table("name bus p_min_mw p_max_mw cost_per_mwh", ["G", "a", *plant], ["H", "b", 0, 300, 50]),
        levels=table("name hours factor", ["1", 1, 1], ["2", 1, 0.5]),
        maintenance=table("name asset duration", ["T", "H", 1]),
    )


def test_a_schedule_burns_no_power_in_a_link():
    result = coplan.maintain(with_a_lossy_link(0, 300, -10), switching=False, **EXACT)
    assert result.total_cost == pytest.approx(-10 * 150 / 0.9)
    with pytest.raises(coplan.InfeasibleError):
        coplan.maintain(with_a_lossy_link(70, 300, 10), switching=False, **EXACT)


def test_a_surplus_that_a_link_could_burn_is_named():
    with pytest.raises(coplan.InfeasibleError, match="MW that nothing can take"):
        coplan.plan(with_a_lossy_link(70, 300, 10), **EXACT)


@pytest.mark.parametrize("gas", ["transport", "weymouth"])
@pytest.mark.parametrize(("least", "price"), [(80, 10), (120, 30)])
def test_a_valve_closes_or_carries_its_least_flow(gas, least, price):
    case = gas_line(
        pipes=None,
        valves=table("name from_node to_node min_flow_mw", ["V", "in", "out", least]),
        wells=table("name node max_mw cost_per_mwh", ["W", "in", 500, 10], ["LNG", "out", 500, 30]),
    )
    assert coplan.plan(case, gas=gas, **EXACT).total_cost == pytest.approx(8760 * 100 * price)


@pytest.mark.parametrize("wells", [[[np.nan, 10, None], [20, 60, None]], [[500, 10, None], [2000, 60, 2025]]])
def test_the_sequential_planner_sees_the_gas_that_there_is(wells):
    plants = "name bus p_max_mw cost_per_mwh gas_node efficiency existing max_new annual_cost"
    case = two_buses(
        generators=table(plants, ["g", "b", 150, 0, "n", 0.5, 0, 1, 2e7], ["oil", "b", 500, 100, None, None, 1, 0, 0]),
        nodes=table("name", ["n"]),
        wells=table("name node max_mw cost_per_mwh retire_year", ["w", "n", *wells[0]], ["lng", "n", *wells[1]]),
        years=table("name", [2030]),
    )
    assert coplan.value_of_coplanning(case, **EXACT).extra_cost["sequential"] == pytest.approx(0, abs=1)


def test_fresh_draws_shed_no_load_that_a_costly_plant_can_serve():
    case = two_buses(
        generators=table("name bus p_max_mw cost_per_mw2h", ["g", "b", 4000, 100]),
        loads=table("name bus p_mw", ["d", "b", 3000]),
        uncertainty={"load_std": 0.01, "samples": 10, "scenarios": 1},
    )
    draws = coplan.out_of_sample(coplan.plan(case, **EXACT), 4, workers=1)
    assert draws.loc["total_cost", "mean"] / 8760 == pytest.approx(9e8, rel=0.05)


def test_doubtful_data_is_named():
    events = table("name asset event", ["x", "cheap", None], ["y", "L", "x"])
    with pytest.warns(coplan.CoplanWarning, match="fails together with the event"):
        coplan.plan(two_buses(contingencies=events), **EXACT)
    loop = table("name from_bus to_bus x_pu shift_deg", ["p", "a", "c", 0.1, 5], ["q", "a", "c", 0.1, 0])
    plant = table("name bus", ["g", "b"])
    with pytest.warns(coplan.CoplanWarning, match="line p: its tap or shift"):
        coplan.plan(two_buses(buses=table("name", *"abc"), lines=loop, generators=plant), power="dc-losses", **EXACT)
    with pytest.raises(coplan.InputError, match="True is not a number"):
        two_buses(loads=table("name bus p_mw", ["d", "b", True], ["e", "b", 5]))


def test_load_that_an_outage_sheds_in_full_is_priced_at_its_expected_cost():
    case = two_buses(
        lines=table("name from_bus to_bus x_pu", ["L", "a", "b", 0.1]),
        generators=ONE_PLANT,
        contingencies=table("name asset probability", ["storm", "G", 0.01]),
        lost_load={"power_per_mwh": 1000},
    )
    assert coplan.plan(case, **EXACT).operation.price_per_mwh.sel(bus="b").item() == pytest.approx(10 + 0.01 * 1000)
    shed = coplan.plan(case.edit("generators", "G", cost_per_mwh=3000), **EXACT)
    assert shed.operation.price_per_mwh.sel(bus="b").item() == pytest.approx(1000 + 0.01 * 1000)
