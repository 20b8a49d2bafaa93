"""Exact physics, and the repair of plans that fail it."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from cases import FIXTURES, REFERENCE, gas_line, needs_reference, random_case, table, two_buses

import coplan
from coplan.cli import main
from coplan.physics import exact as physics
from coplan.physics.program import Program
from coplan.physics.residuals import residuals_pu

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")

PGLIB = {
    "case5_pjm": 17_552,
    "case14_ieee": 2_178.1,
    "case24_ieee_rts": 63_352,
    "case30_ieee": 8_208.5,
    "case89_pegase": 107_290,
    "case118_ieee": 97_214,
    "case118_ieee__api": 249_610,
}


def confirm_with_pandapower(result):
    """Give pandapower's power flow the exact dispatch; it must find the same voltages."""
    pandapower = pytest.importorskip("pandapower")
    case, state = result.planned_case, result.exact.isel(level=0, scenario=0)
    net = coplan.to_pandapower(case.replace(generators=case.generators.iloc[:1], cost_points=None))
    bus = dict(zip(net.bus.name, net.bus.index, strict=True))
    for element in ("ext_grid", "gen", "sgen"):
        net[element]["in_service"] = False
    pandapower.create_sgens(
        net, [bus[name] for name in case.generators.bus], state.generator_mw.values, state.generator_mvar.values
    )
    slack = case.generators.bus.iloc[0]
    pandapower.create_ext_grid(net, bus[slack], state.voltage_pu.sel(bus=slack).item())
    angles = (state.angle_deg - state.angle_deg.sel(bus=slack)).values
    pandapower.runpp(
        net, trafo_model="pi", numba=False, init_vm_pu=state.voltage_pu.values.round(2), init_va_degree=angles.round()
    )
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(state.voltage_pu.values, abs=1e-5)
    assert net.res_bus.va_degree.to_numpy() == pytest.approx(angles, abs=1e-3)


@needs_reference
@pytest.mark.parametrize("name", PGLIB)
@pytest.mark.slow
def test_pglib_optima(name):
    result = coplan.plan(coplan.load_case(REFERENCE / "pglib" / f"pglib_opf_{name}.m"))
    exact = result.summary["exact"]
    assert exact["total_cost"] / 8760 == pytest.approx(PGLIB[name], rel=1e-4)
    assert exact["max_residual_pu"] < 1e-6 and exact["passed"]
    assert result.total_cost == pytest.approx(exact["total_cost"], rel=0.005)
    confirm_with_pandapower(result)


def test_rts24_without_reference_files():
    result = coplan.plan(coplan.load_case("rts24"))
    assert result.summary["exact"]["total_cost"] / 8760 == pytest.approx(63_352, rel=1e-4)
    confirm_with_pandapower(result)


@needs_reference
@pytest.mark.parametrize(("name", "optimum"), [("A1", 144.45), ("A2", 1687.46), ("gaslib-40-E-25", 41.08)])
@pytest.mark.slow
def test_matgas_optima(name, optimum):
    result = coplan.plan(coplan.load_case(REFERENCE / "matgas" / f"{name}.m"), objective="investment")
    assert result.total_cost == pytest.approx(optimum, rel=1e-3)
    assert result.summary["exact"]["passed"]


def nearly_enough_line(**changes):
    """98 MW reach the load over a 100 MVA line only if its losses are left out of the rating."""
    return two_buses(
        buses=table("name v_min_pu v_max_pu", ["a", 0.95, 1.05], ["b", 0.9, 1.05]),
        lines=table(
            "name from_bus to_bus r_pu x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.02, 0.2, 100, 1, 5e5]
        ),
        generators=table("name bus p_max_mw cost_per_mwh", ["G", "a", 300, 10]),
        loads=table("name bus p_mw", ["D", "b", 98]),
        study={},
        **changes,
    )


@pytest.mark.parametrize("lost_load", [{}, {"power_per_mwh": 3000}])
def test_repair_changes_a_plan_that_fails(lost_load):
    case = nearly_enough_line(lost_load=lost_load)
    with pytest.warns(coplan.CoplanWarning, match="sheds power load that the linear model served"):
        unrepaired = coplan.plan(case, repairs=0)
    assert unrepaired.builds.empty and "FAILS the exact check" in repr(unrepaired)
    repaired = coplan.plan(case)
    assert list(repaired.builds.name) == ["L"] and repaired.summary["exact"]["passed"]
    assert "after 1 repair" in repaired.summary["lower_bound_model"]


def test_a_coarser_model_is_reported_on_but_not_repaired(tmp_path):
    nearly_enough_line().save(tmp_path / "case")
    assert main(["plan", str(tmp_path / "case"), "--power", "dc", "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["builds"] == {} and summary["repairs"] == 0 and not summary["exact"]["passed"]
    assert main(["plan", str(tmp_path / "case"), "--no-verify", "--out", str(tmp_path / "out")]) == 0
    assert not (tmp_path / "out" / "exact.nc").exists()


def test_a_dc_case_without_ac_data_skips_the_check():
    result = coplan.plan(two_buses())
    assert result.exact is None and "AC check is skipped" in repr(result)


def test_tangents_that_let_a_pipe_carry_too_much_are_repaired():
    pipes = table(
        "name from_node to_node k_mw_per_bar max_new annual_cost", ["P", "in", "m", 5, 1, 7], ["Q", "m", "out", 5, 1, 9]
    )
    nodes = table("name p_min_bar p_max_bar", ["in", 0, 50], ["m", 0, 50], ["out", 30, 50])
    # Two such pipes in series carry 5·√800 = 141.4 MW.
    case = gas_line(nodes=nodes, pipes=pipes).scale_demand(1.42)
    assert coplan.plan(case, objective="investment", tangents=3, verify=False).builds.empty
    assert list(coplan.plan(case, objective="investment", tangents=3).builds.name) == ["P"]


def test_a_throttling_pipe_is_repaired():
    """In mild weather the pipe drops 50 bar only to 49, and the load may have 48.5: it needs a regulator."""
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", ["in", 50, 50], ["m", 0, 50], ["out", 0, 48.5]),
        pipes=table("name from_node to_node k_mw_per_bar", ["P", "in", "m", 10]),
        valves=table(
            "name from_node to_node ratio_min existing max_new annual_cost",
            ["open", "m", "out", 1, 1, 0, 0],
            ["regulator", "m", "out", 0.5, 0, 1, 3],
        ),
        scenarios=table("name gas", ["mild", 1], ["cold", 1.6]),
    )
    result = coplan.plan(case, objective="investment")
    assert result.repairs and list(result.builds.name) == ["regulator"] and result.summary["exact"]["passed"]


def test_the_coupled_solution_obeys_weymouth_and_prices_agree():
    result = coplan.plan(random_case(2), tangents=30, sides=32)
    exact, case = result.exact, result.planned_case
    drop = exact.pressure_bar.sel(node="z") ** 2 - exact.pressure_bar.sel(node="y") ** 2
    flow = case.pipes.k_mw_per_bar["zy"] * np.sign(drop) * np.sqrt(abs(drop))
    assert exact.pipe_mw.sel(pipe="zy").values == pytest.approx(flow.values, abs=0.05)
    assert exact.price_per_mwh.mean().item() == pytest.approx(result.operation.price_per_mwh.mean().item(), rel=0.05)
    assert residuals_pu(case, result.scenarios, exact, 100).max() < 1e-6
    assert residuals_pu(case, result.scenarios, exact.assign(pipe_mw=exact.pipe_mw * 1.01), 100).min() > 1e-4
    assert residuals_pu(case, result.scenarios, exact.assign(voltage_pu=exact.voltage_pu * 1.01), 100).min() > 1e-4


@pytest.mark.parametrize("name", ["quirks.m", "gas.m"])
def test_every_kind_of_element_is_checked(name):
    case = coplan.load_case(FIXTURES / name)
    assert coplan.plan(case).summary["exact"]["solved"] == 1


def test_a_snapshot_that_never_converges_is_not_counted_as_fine(monkeypatch):
    tried = []
    monkeypatch.setattr(Program, "solve", lambda *arguments: tried.append(arguments[3]))
    result = coplan.plan(gas_line(), repairs=0)
    assert len(tried) > 3 and result.exact.pipe_mw.isnull().all()
    assert {key: result.summary["exact"][key] for key in ("solved", "passed", "total_cost")} == {
        "solved": 0,
        "passed": False,
        "total_cost": None,
    }


@pytest.mark.parametrize("scenarios", [1, 3])
@pytest.mark.slow
def test_processes_give_the_same_check(scenarios, monkeypatch):
    result = coplan.plan(random_case(0), scenarios=scenarios, repairs=0)
    monkeypatch.setattr(physics, "_SPREAD_OVER_PROCESSES_FROM", 0)
    rules = physics.Rules(ac=True)
    spread = physics.operate_exactly(result.planned_case, result.scenarios, result.operation, rules, 2, bool)
    assert spread.operating_cost_per_h.values == pytest.approx(result.exact.operating_cost_per_h.values, rel=1e-6)


@pytest.mark.slow
def test_the_comparison_example(capsys):
    scope = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "compare_models.py"))
    errors = scope["comparison"].cost_error.abs()
    assert errors["linear"] < 0.008 and errors["linear"] < errors["dc-transport"]
    assert "mean_pressure_bar" in capsys.readouterr().out


@pytest.mark.parametrize("power", ["linear-ac", "dc"])
def test_a_dead_islands_shunt_forces_no_line(power):
    case = two_buses(
        buses=table(
            "name v_min_pu shunt_mw shunt_mvar", ["a", 0.95, 0, 0], ["b", 0.9, 0, 0], ["c", 0.9, 2, 5], ["d", 0.9, 0, 0]
        ),
        lines=table(
            "name from_bus to_bus x_pu b_pu rating_mva existing max_new annual_cost",
            ["L", "a", "b", 0.1, 0, 200, 1, 0, 0],
            ["spur", "b", "c", 0.1, 0, 200, 0, 1, 5e6],
            ["behind", "c", "d", 0.1, 0.02, 200, 1, 0, 0],
        ),
    )
    unbuilt, built = coplan.plan(case, power=power), coplan.evaluate(case, {"spur": 1}, power=power)
    assert unbuilt.total_cost == pytest.approx(8760 * 1000) and unbuilt.summary["exact"]["passed"]
    assert built.operation.generator_mw.sum() > 101.6


@pytest.mark.parametrize("lost_load", [{}, {"gas_per_mwh": 500}])
def test_scenarios_that_need_opposite_gas_flows(lost_load):
    case = gas_line(
        wells=table("name node max_mw cost_per_mwh", ["A", "in", 100, 10], ["B", "out", 100, 10]),
        gas_loads=table("name node demand_mw", ["G", "in", 100], ["H", "out", 100]),
        scenarios=table("name gas_loads:G gas_loads:H", ["west", 1.3, 0.5], ["east", 0.5, 1.3]),
        lost_load=lost_load,
    )
    result = coplan.plan(case)
    assert result.settings["directions"] == "snapshot" and result.total_cost == pytest.approx(8760 * 1800)


def test_a_placeholder_limit_does_not_hide_a_quadratic_cost():
    plants = table(
        "name bus p_max_mw cost_per_mwh cost_per_mw2h existing max_new annual_cost",
        ["old", "b", 9999, 10, 0.1, 1, 0, 0],
        ["new", "b", 100, 10, 0, 0, 1, 1e6],
    )
    result = coplan.plan(two_buses(generators=plants, study={}).scale_demand(0.7))
    assert list(result.builds.name) == ["new"] and result.summary["exact"]["passed"]


@pytest.mark.parametrize("gas", ["weymouth", "transport"])
def test_recycling_round_a_compressor_beside_a_closed_valve(gas):
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", ["in", 20, 30], ["out", 40, 50], ["low", 5, 10]),
        pipes=None,
        compressors=table("name from_node to_node ratio_max min_flow_mw", ["C", "in", "out", 2, 150]),
        valves=table("name from_node to_node ratio_min", ["back", "out", "in", 0], ["shut", "out", "low", 1]),
    )
    result = coplan.plan(case, gas=gas)
    assert result.exact.valve_mw.sel(valve="back").item() > 49.99 and result.summary["exact"]["passed"]


def test_plants_with_no_reactive_limits_may_share_a_bus():
    case = coplan.Case(
        buses=table("name v_min_pu v_max_pu", ["a", 0.95, 1.05], ["b", 0.95, 1.05]),
        lines=table("name from_bus to_bus r_pu x_pu rating_mva existing", ["L", "a", "b", 0.02, 0.1, 90, 2]),
        generators=table(
            "name bus carrier p_max_mw cost_per_mwh",
            ["coal", "a", "", 300, 10],
            ["dear", "b", "", 40, 60],
            ["farm", "b", "wind", 40, 0],
        ),
        loads=table("name bus p_mw q_mvar", ["D", "b", 90, 20]),
        lost_load={"power_per_mwh": 1000},
        uncertainty={"load_std": 0.2, "wind_mean": 0.5, "wind_std": 0.5, "samples": 8, "scenarios": 8, "holdout": 0},
    )
    limited = case.edit("generators", "farm", q_min_mvar=-999, q_max_mvar=999)
    free, reference = (coplan.evaluate(each, {}, repairs=0, workers=1) for each in (case, limited))
    assert free.exact.solved.all() and abs(free.exact.generator_mvar).max() < 100
    assert free.exact_check.total_cost == pytest.approx(reference.exact_check.total_cost, rel=1e-6)


def test_shared_gas_directions_are_freed_or_named_as_the_cause(monkeypatch):
    """Each node needs the other's well in one scenario."""
    case = coplan.Case(
        nodes=table("name p_min_bar p_max_bar", ["x", 30, 70], ["y", 30, 70]),
        pipes=table("name from_node to_node k_mw_per_bar", ["P", "x", "y", 10]),
        wells=table("name node max_mw cost_per_mwh", ["X", "x", 100, 10], ["Y", "y", 100, 10]),
        gas_loads=table("name node demand_mw", ["A", "x", 100], ["B", "y", 100]),
        scenarios=table("name probability gas_loads:A gas_loads:B", ["a", 0.5, 1.2, 0.5], ["b", 0.5, 0.5, 1.2]),
        lost_load={"gas_per_mwh": 100},
    )
    assert coplan.plan(case).total_cost == pytest.approx(8760 * 1700)
    monkeypatch.setattr("coplan.planning.repair.MOST_FREE_DIRECTIONS", 0)
    relaxed = coplan.plan(case)
    assert relaxed.exact_check.passed and relaxed.settings["directions"] == "relaxed"
    assert relaxed.total_cost == pytest.approx(8760 * 1700)
    result = coplan.plan(case, directions="level")
    assert result.repairs == 0 and result.exact_check.total_cost == pytest.approx(8760 * 1700, rel=1e-5)
    assert result.exact_check.problems[0].endswith("share their gas flow directions")


def test_a_voltage_at_its_limit_beside_a_very_short_line_has_an_operating_point():
    case = coplan.Case(
        buses=table("name v_min_pu v_max_pu", ["a", 0.95, 1.05], ["b", 0.95, 1.1], ["c", 1.01, 1.1]),
        lines=table("name from_bus to_bus r_pu x_pu", ["short", "a", "b", 1e-6, 2e-5], ["long", "b", "c", 0.05, 0.1]),
        generators=table(
            "name bus p_max_mw cost_per_mwh q_max_mvar", ["G", "a", 300, 30, 99], ["dear", "c", 99, 900, 0]
        ),
        loads=table("name bus p_mw", ["D", "c", 100]),
    )
    exact = coplan.plan(case, repairs=0).exact
    assert exact.solved.all() and exact.voltage_pu.sel(bus="a").item() == pytest.approx(1.05, abs=1e-6)
