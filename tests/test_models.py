"""Formulations against published optima and cases worked out by hand."""

import linopy
import numpy as np
import pytest
from cases import REFERENCE, gas_line, needs_reference, random_case, table, two_buses

import coplan


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_garver(method):
    result = coplan.plan(coplan.load_case("garver"), method=method)
    assert result.total_cost == pytest.approx(110)
    assert result.summary["builds"] == {"lines": {"3-5": 1, "4-6": 3}}


@needs_reference
def test_ieee24_expansion():
    assert coplan.plan(coplan.load_case(REFERENCE / "ieee24-tep")).total_cost == pytest.approx(152)


def test_belgian_gas():
    assert coplan.plan(coplan.load_case("belgium-gas")).total_cost / 8760 == pytest.approx(140_729, abs=0.5)


def test_congestion_splits_prices_until_a_line_is_built():
    before, after = coplan.evaluate(two_buses(), {}), coplan.plan(two_buses())
    assert before.total_cost == pytest.approx(8760 * (60 * 10 + 40 * 50))
    assert before.operation.price_per_mwh.squeeze().values == pytest.approx([10, 50])
    assert after.total_cost == pytest.approx(8760 * 100 * 10 + 1e6)
    assert after.operation.line_mw.item() == pytest.approx(100)


def test_a_budget_blocks_a_good_line():
    assert coplan.plan(two_buses(budgets={"lines": 9e5})).builds.empty


def test_investment_objective_leaves_out_running_cost_but_still_dispatches_cheaply():
    result = coplan.plan(two_buses(), objective="investment")
    assert result.total_cost == 0
    assert result.operation.generator_mw.squeeze().values == pytest.approx([60, 40])


def test_dc_flow_follows_taps_and_shifts():
    lines = table(
        "name from_bus to_bus x_pu tap shift_deg",
        ["plain", "a", "b", 0.1, 1, 0],
        ["shifted", "a", "b", 0.1, 2, 3],
    )
    angle = (1 + np.deg2rad(3) / 0.2) / (1 / 0.1 + 1 / 0.2)
    flows = coplan.plan(two_buses(lines=lines)).operation.line_mw.squeeze().values
    assert flows == pytest.approx([angle * 1000, 100 - angle * 1000])


def test_an_angle_limit_caps_the_flow():
    lines = table("name from_bus to_bus x_pu angle_max_deg", ["L", "a", "b", 0.1, 2])
    assert coplan.plan(two_buses(lines=lines)).operation.line_mw.item() == pytest.approx(np.deg2rad(2) * 1000)


def test_linear_ac_approaches_the_exact_two_bus_solution():
    case = two_buses(
        buses=table("name v_min_pu v_max_pu", ["a", 1, 1], ["b", 0.8, 1.2]),
        lines=table("name from_bus to_bus r_pu x_pu b_pu tap", ["L", "a", "b", 0.01, 0.05, 0.1, 0.98]),
        generators=table("name bus cost_per_mwh", ["G", "a", 10]),
        loads=table("name bus p_mw q_mvar", ["D", "b", 100, 30]),
    )
    voltage = 1 + 0j
    for _ in range(50):
        current = np.conj((1 + 0.3j) / voltage) + 0.05j * voltage
        voltage = 1 / 0.98 - (0.01 + 0.05j) * current
    operation = coplan.plan(case, power="linear-ac", tangents=40, sides=64, verify=False).operation
    assert operation.voltage_pu.sel(bus="b").item() == pytest.approx(abs(voltage), abs=1e-4)
    assert operation.line_loss_mw.item() == pytest.approx(abs(current) ** 2, rel=0.03)


def test_units_share_a_quadratic_cost():
    generators = table("name bus p_max_mw cost_per_h cost_per_mw2h max_new", ["G", "b", 100, 20, 0.1, 9])
    result = coplan.plan(two_buses(generators=generators), tangents=101, gap=1e-6)
    assert result.total_cost / 8760 == pytest.approx(min(20 * n + 1000 / n for n in range(1, 11)), rel=1e-3)


@pytest.mark.parametrize("power", ["linear-ac", "dc", "transport"])
def test_a_load_on_an_isolated_bus_is_unserved(power):
    case = two_buses(
        buses=table("name", ["a"], ["b"], ["far"]),
        loads=table("name bus p_mw", ["D", "b", 100], ["X", "far", 5]),
    )
    with pytest.raises(coplan.InfeasibleError, match=r"(?s)bus far.*5\.0 MW"):
        coplan.plan(case, power=power)
    result = coplan.plan(case.replace(lost_load={"power_per_mwh": 900}), power=power)
    assert result.costs.lost_load_cost == pytest.approx(5 * 8760 * 900)
    assert "5 MW of load X" in repr(result)


def test_parallel_pipes_split_flow_by_their_constants():
    pipes = table(
        "name from_node to_node k_mw_per_bar existing",
        ["big", "in", "out", 3, 1],
        ["small", "out", "in", 0.5, 2],
    )
    assert coplan.plan(gas_line(pipes=pipes)).operation.pipe_mw.squeeze().values == pytest.approx([75, -25])


def test_pressure_limits_cap_a_pipe_but_not_gas_transport():
    case = gas_line(lost_load={"gas_per_mwh": 100}).scale_demand(3)
    assert coplan.plan(case).operation.pipe_mw.item() == pytest.approx(5 * np.sqrt(50**2 - 30**2))
    assert coplan.plan(case, gas="transport").operation.pipe_mw.item() == pytest.approx(300)


def test_a_compressor_is_built_to_lift_pressure_and_burns_fuel():
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", ["in", 0, 20], ["mid", 0, 70], ["out", 30, 50]),
        pipes=table("name from_node to_node k_mw_per_bar", ["P", "mid", "out", 5]),
        compressors=table(
            "name from_node to_node ratio_max fuel_fraction existing max_new annual_cost",
            ["weak", "in", "mid", 1.5, 0, 0, 1, 1],
            ["strong", "in", "mid", 2, 0.02, 0, 1, 5],
        ),
    )
    result = coplan.plan(case, gap=1e-9)
    assert list(result.builds.name) == ["strong"]
    assert result.operation.well_mw.item() == pytest.approx(102)


def test_a_hub_of_many_plants_balances():
    buses = table("name", *[[f"b{n}"] for n in range(60)])
    plants = table("name bus p_max_mw cost_per_mwh", *[[f"G{n}", "b0", 1, n] for n in range(100)])
    case = two_buses(buses=buses, lines=None, generators=plants, loads=table("name bus p_mw", ["D", "b0", 40]))
    assert coplan.plan(case).total_cost == pytest.approx(8760 * sum(range(40)))


def forbid_wind(model):
    model.add_constraints(model.variables["generators_built"].sel(generator="wind") == 0)


def limit_coal_at_peak(model):
    model.add_constraints(model.variables["generator_mw"].sel(generator="coal", level="high") <= 50)


def cap_coal_over_the_year(model):
    model.add_constraints(model.variables["generator_mw"].sel(generator="coal").sum() <= 200)


@pytest.mark.parametrize(
    ("hook", "holds"),
    [
        (forbid_wind, lambda result: "wind" not in set(result.builds.name)),
        (
            limit_coal_at_peak,
            lambda result: result.operation.generator_mw.loc["high", :, "coal"].max() < 50.001,
        ),
        (
            cap_coal_over_the_year,
            lambda result: result.operation.generator_mw.loc[:, :, "coal"].sum() < 200.001,
        ),
    ],
)
@pytest.mark.slow
def test_the_hook_works_with_both_methods(hook, holds):
    direct, split = (
        coplan.plan(random_case(1), constraints=hook, method=method, power="dc", gap=1e-5, verify=False)
        for method in ("direct", "decompose")
    )
    assert holds(direct) and holds(split)
    assert split.total_cost == pytest.approx(direct.total_cost, rel=2e-5)


def test_building_leaves_linopy_options_alone():
    before = linopy.options["semantics"]
    model = coplan.build_model(two_buses())
    assert linopy.options["semantics"] == before
    assert model.variables["line_mw"].dims == ("level", "scenario", "line")


def test_another_solver():
    pytest.importorskip("pyscipopt")
    result = coplan.plan(two_buses(), solver="scip")
    assert result.total_cost == pytest.approx(8760 * 1000 + 1e6)
    assert result.gap < 1e-3
