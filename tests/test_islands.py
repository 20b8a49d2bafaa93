"""What an outage cuts off, and which unit covers the losses, depend on the plan and the year alone."""

import itertools

import pytest
from cases import EXACT, table, two_buses

import coplan

LINES = "name from_bus to_bus r_pu x_pu rating_mva existing max_new annual_cost"
PLANTS = "name bus p_min_mw p_max_mw cost_per_mwh"
MUST_RUN = table(PLANTS, ["cheap", "a", 70, 200, 10], ["dear", "b", 0, 200, 50])
CORRECTIVE = {"security": "lines", "corrective": True, **EXACT}


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_plant_that_is_cut_off_may_trip_in_any_order_of_buses(order):
    lines = table(LINES, ["L", "a", "b", 0, 0.1, 200, 1, 1, 1e6])
    result = coplan.plan(two_buses(buses=table("name", *order), lines=lines, generators=MUST_RUN), **CORRECTIVE)
    assert result.total_cost == pytest.approx(8760 * 100 * 10)
    assert list(result.contingencies.islanded) == ["bus b"]


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_a_plant_may_not_trip_where_the_plan_keeps_it_connected(method):
    # The weak line is cheap, but holds the plant on the grid after the strong one fails, with no room for its output.
    lines = table(
        LINES,
        ["strong", "a", "b", 0, 0.1, 80, 1, 0, 0],
        ["weak", "a", "b", 0, 0.3, 30, 0, 1, 1e3],
        ["twin", "a", "b", 0, 0.1, 80, 0, 1, 6e6],
    )
    case = two_buses(lines=lines, generators=MUST_RUN)
    with pytest.warns(coplan.CoplanWarning, match="line strong"):
        assert not coplan.evaluate(case, {"weak": 1}, **CORRECTIVE).is_secure
    result = coplan.plan(case, method=method, **CORRECTIVE)
    assert list(result.builds.name) == ["twin"] and result.is_secure


def test_a_plant_is_cut_off_once_its_second_line_retires():
    lines = table(
        "name from_bus to_bus x_pu rating_mva retire_year",
        ["L", "a", "b", 0.1, 200, None],
        ["M", "a", "b", 0.1, 200, 2035],
    )
    case = two_buses(lines=lines, generators=MUST_RUN, years=table("name", [2030], [2035]))
    assert coplan.plan(case, **CORRECTIVE).total_cost == pytest.approx(10 * 8760 * 100 * 10)


def test_a_plant_behind_a_failed_link_may_trip():
    case = two_buses(lines=None, links=table("name from_bus to_bus", ["K", "a", "b"]), generators=MUST_RUN)
    assert coplan.plan(case, security="lines", **EXACT).is_secure


@pytest.mark.parametrize("probability", [0.1, None])
@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_a_line_that_is_not_built_cannot_fail(probability, method):
    case = two_buses(
        lines=table(LINES, ["old", "a", "b", 0, 0.1, 90, 1, 0, 0], ["new", "a", "b", 0, 0.1, 90, 0, 1, 7.5e6]),
        generators=table("name bus p_max_mw cost_per_mwh", ["G", "a", 200, 10]),
        contingencies=table("name asset probability", ["fault", "new", probability]),
        lost_load={"power_per_mwh": 100},
    )
    result = coplan.plan(case, method=method, **EXACT)
    assert result.builds.empty and result.total_cost == pytest.approx(8760 * (90 * 10 + 10 * 100))


def test_a_plant_that_is_retired_cannot_fail():
    case = two_buses(
        generators=table(
            "name bus p_max_mw cost_per_mwh retire_year", ["G", "b", 90, 10, None], ["old", "b", 50, 10, 2031]
        ),
        years=table("name", [2030], [2031]),
        contingencies=table("name asset probability", ["fault", "old", 0.1]),
        lost_load={"power_per_mwh": 100},
    )
    first, second = 100 * 10 + 0.1 * 10 * 100, 90 * 10 + 10 * 100
    result = coplan.evaluate(case, {}, **EXACT)
    assert result.total_cost == pytest.approx(8760 * (first + second))
    assert list(result.contingencies.year) == [2030]


@pytest.mark.parametrize("power", ["dc", "linear-ac"])
@pytest.mark.parametrize("listed", list(itertools.permutations(["ab", "bc"])))
def test_a_shunt_draws_nothing_after_any_outage_that_blacks_it_out(power, listed):
    case = two_buses(
        buses=table("name shunt_mw v_min_pu", ["a", 0, 1], ["b", 0, 1], ["c", 0.5, 1]),
        lines=table(LINES, ["ab", "a", "b", 0, 0.1, 200, 1, 0, 0], ["bc", "b", "c", 0, 0.1, 200, 1, 0, 0]),
        generators=table("name bus cost_per_mwh", ["G", "a", 10]),
        loads=table("name bus p_mw", ["D", "c", 10]),
        contingencies=table("name asset probability", *([name, name, 0.01] for name in listed)),
        lost_load={"power_per_mwh": 1000},
    )
    result = coplan.evaluate(case, {}, power=power, **EXACT)
    assert result.total_cost == pytest.approx(8760 * (10.5 * 10 + 0.02 * 10 * 1000), rel=1e-6) and not result.notices


def test_a_shunt_is_dead_until_the_whole_path_to_it_is_built():
    case = two_buses(
        buses=table("name shunt_mw", ["a", 0], ["b", 0], ["c", 0], ["d", 5]),
        lines=table(
            LINES,
            ["ab", "a", "b", 0, 0.1, 200, 1, 0, 0],
            ["bc", "b", "c", 0, 0.1, 200, 0, 1, 1],
            ["cd", "c", "d", 0, 0.1, 200, 0, 1, 1],
        ),
    )
    costs = [coplan.evaluate(case, plan, **EXACT).costs.operating_cost for plan in ({"cd": 1}, {"bc": 1, "cd": 1})]
    assert costs == pytest.approx([8760 * 100 * 10, 8760 * 105 * 10])


def lossy(generators, **changes):
    return two_buses(lines=table(LINES, ["L", "a", "b", 0.02, 0.1, 150, 2, 0, 0]), generators=generators, **changes)


def test_a_retired_unit_leaves_the_losses_to_the_next():
    generators = table(
        "name bus p_max_mw cost_per_mwh retire_year", ["old", "a", 300, 10, 2035], ["young", "a", 200, 20, None]
    )
    case = lossy(generators, years=table("name", [2030], [2035]))
    assert coplan.evaluate(case, {}, power="dc-losses", security="lines", **EXACT).is_secure


@pytest.mark.parametrize("settings", [{"security": "lines"}, {"dispatch": "scheduled"}])
@pytest.mark.parametrize(("cost", "built"), [(1e9, []), (1, ["new"])])
def test_a_marked_candidate_covers_the_losses_only_if_it_is_built(settings, cost, built):
    generators = table(
        "name bus p_max_mw cost_per_mwh schedule_mw covers_losses existing max_new annual_cost",
        ["old", "a", 200, 20, 60, 0, 1, 0, 0],
        ["new", "a", 200, 10, None, 1, 0, 1, cost],
    )
    case, settings = lossy(generators), {"power": "dc-losses", **settings, **EXACT}
    result = coplan.plan(case, **settings)
    assert list(result.builds.name) == built and result.is_secure
    assert result.total_cost == pytest.approx(coplan.evaluate(case, result, **settings).total_cost)
    old_mw = result.operation.generator_mw.sel(generator="old").item()
    assert old_mw == pytest.approx((60 if "dispatch" in settings else 0) if built else 101, abs=0.1)


def test_each_island_of_the_plan_has_its_own_slack():
    case = two_buses(
        lines=table(LINES, ["L", "a", "b", 0, 0.1, 200, 0, 1, 1e9]),
        generators=table(
            "name bus p_max_mw cost_per_mwh schedule_mw", ["large", "a", 300, 10, 40], ["small", "b", 200, 50, 60]
        ),
    )
    result = coplan.plan(case, dispatch="scheduled", **EXACT)
    assert result.builds.empty and result.total_cost == pytest.approx(8760 * 100 * 50)
    joined = coplan.plan(case.replace(lines=case.lines.assign(annual_cost=1)), dispatch="scheduled", **EXACT)
    assert joined.operation.generator_mw.squeeze().to_numpy() == pytest.approx([40, 60])


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_slack_does_not_depend_on_the_order_of_rows(order):
    generators = two_buses().generators.assign(schedule_mw=[10, 45]).iloc[order]
    result = coplan.plan(two_buses(generators=generators), dispatch="scheduled", **EXACT)
    assert result.total_cost == pytest.approx(8760 * (55 * 10 + 45 * 50))


@pytest.mark.parametrize("power", ["transport", "dc", "linear-ac"])
@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_a_negative_shunt_gives_nothing_on_a_dead_island(power, method):
    lines = table(LINES, ["L", "a", "b", 0, 0.1, 200, 0, 1, 50])
    buses = table("name shunt_mw v_min_pu v_max_pu", ["a", 0, 0.9, 1.1], ["b", -100, 1, 1])
    case = two_buses(buses=buses, lines=lines, generators=table(PLANTS, ["g", "a", 0, 300, 10]))
    settings = {**EXACT, "power": power, "method": method}
    assert coplan.plan(case, **settings).total_cost == pytest.approx(50)
    with pytest.raises(coplan.InfeasibleError):
        coplan.evaluate(case, {}, **settings)


def test_a_plant_with_no_limit_outlasts_the_loss_of_its_largest_unit():
    lines = table(LINES, ["L", "a", "b", 0, 0.1, 200, 2, 0, 0])
    grid = table("name bus cost_per_mwh largest_unit_mw", ["grid", "a", 10, 50])
    result = coplan.plan(two_buses(lines=lines, generators=grid), security="all", **EXACT)
    assert result.is_secure and result.total_cost == pytest.approx(8760 * 100 * 10)


def test_a_case_too_small_for_the_outage_tolerance_is_warned_of():
    case = two_buses(lines=table(LINES, ["L", "a", "b", 0, 0.1, 200, 2, 0, 0])).scale_demand(1e-5)
    with pytest.warns(coplan.CoplanWarning, match="under 1 kW"):
        coplan.plan(case, security="lines", **EXACT)
