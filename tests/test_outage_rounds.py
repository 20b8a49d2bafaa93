"""Outage rounds: a secure plan comes first, and is secure under exact physics too."""

import numpy as np
import pytest
from cases import EXACT, gas_line, table, two_buses

import coplan
from coplan.planning import exact_outages, security
from coplan.planning.study import Study


def corridor(load_mw, load_mvar=0.0, rating_mva=100, x_pu=0.1, **changes):
    """Two circuits feed a load, and up to two more are on offer."""
    parts = {
        "buses": table("name v_min_pu v_max_pu", ["a", 0.9, 1.0], ["b", 0.9, 1.0]),
        "lines": table(
            "name from_bus to_bus r_pu x_pu rating_mva existing max_new annual_cost",
            ["L", "a", "b", 0.04, x_pu, rating_mva, 2, 2, 1e6],
        ),
        "generators": table("name bus p_max_mw q_min_mvar q_max_mvar cost_per_mwh", ["G", "a", 400, -200, 200, 10]),
        "loads": table("name bus p_mw q_mvar", ["D", "b", load_mw, load_mvar]),
    }
    return coplan.Case(**{**parts, **changes})


def most_mw_over_one_circuit():
    """From 1 p.u. at the sending end, the rating allows a current of 1 p.u., which loses r and absorbs x."""
    return 100 * (np.sqrt(1 - 0.1**2) - 0.04)


@pytest.mark.parametrize("corrective", [False, True])
def test_an_outage_that_fails_only_under_exact_physics_is_repaired(corrective):
    case, settings = corridor(most_mw_over_one_circuit() + 1), {"security": "lines", "corrective": corrective}
    with pytest.warns(coplan.CoplanWarning, match=r"exact physics loses load after the outage of line L \(1.00 MW\)"):
        unrepaired = coplan.plan(case, repairs=0, **settings)
    assert unrepaired.is_secure and unrepaired.builds.empty and not unrepaired.exact_check.passed
    result = coplan.plan(case, **settings)
    assert result.exact_check.passed and result.repairs > 0 and result.builds["count"].tolist() == [1]
    assert result.contingencies.exact_load_lost_mw.item() == 0


def test_an_outage_that_exact_physics_survives_builds_nothing():
    result = coplan.plan(corridor(most_mw_over_one_circuit() - 0.2), security="lines")
    assert result.exact_check.passed and result.builds.empty


def test_the_verdict_on_an_outage_is_saved(tmp_path):
    with pytest.warns(coplan.CoplanWarning, match="fails its exact check"):
        result = coplan.evaluate(corridor(most_mw_over_one_circuit() + 1), {}, security="lines")
    result.save(tmp_path / "result")
    assert coplan.load_result(tmp_path / "result").exact_check.problems == result.exact_check.problems != []


@pytest.mark.parametrize("directions", ["level", "relaxed"])
@pytest.mark.parametrize(("demand_mw", "built"), [(178, 0), (179.5, 1)])
def test_a_pipe_that_carries_too_much_after_an_outage_is_repaired(demand_mw, built, directions):
    """One pipe and then two carry √((50² − 30²) / (1/5² + 1/10²)) = 178.9 MW; three tangents allow more."""
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", ["in", 0, 50], ["m", 0, 50], ["out", 30, 50]),
        pipes=table(
            "name from_node to_node k_mw_per_bar existing max_new annual_cost",
            ["P", "in", "m", 5, 2, 1, 1e6],
            ["Q", "m", "out", 5, 2, 0, 0],
        ),
        gas_loads=table("name node demand_mw", ["G", "out", demand_mw]),
        contingencies=table("name asset", ["k", "P"]),
    )
    result = coplan.plan(case, tangents=3, directions=directions)
    assert result.exact_check.passed and result.builds["count"].sum() == result.repairs == built


def test_a_table_with_no_outage_has_the_exact_column():
    spare = corridor(50).lines.iloc[[0, 0]].set_axis(["L", "N"]).assign(existing=[2, 0]).rename_axis("name")
    result = coplan.plan(corridor(50, lines=spare, contingencies=table("name asset", ["k", "N"])))
    assert result.contingencies.exact_load_lost_mw.tolist() == []


def test_every_outage_is_checked():
    count = 22
    names = [f"b{number}" for number in range(count)]
    ring = [[f"L{n}", names[n], names[(n + 1) % count], 0.001, 0.005, 100] for n in range(count)]
    case = coplan.Case(
        buses=table("name v_min_pu v_max_pu", *([name, 0.9, 1.05] for name in names)),
        lines=table("name from_bus to_bus r_pu x_pu rating_mva", *ring),
        generators=table("name bus p_max_mw q_min_mvar q_max_mvar cost_per_mwh", ["G", "b0", 100, -50, 50, 10]),
        loads=table("name bus p_mw", ["D", "b9", 50]),
    )
    assert coplan.plan(case, security="lines").contingencies.exact_load_lost_mw.tolist() == [0] * count


def test_maintenance_is_repaired():
    """The linear model thinks that one circuit will do in the first level, in which the work is cheaper."""
    most = most_mw_over_one_circuit()
    case = corridor(
        most + 1,
        levels=table("name hours factor", ["cheap", 24, 1], ["dear", 48, 0.95]),
        maintenance=table("name asset duration cost_per_level", ["work", "L", 1, 0]),
    )
    with pytest.warns(coplan.CoplanWarning, match="fails its exact check: exact physics sheds power"):
        first = coplan.maintain(case, switching=False, repairs=0)
    result = coplan.maintain(case, switching=False)
    assert first.schedule.start.tolist() == ["cheap"] and not first.exact_check.passed
    assert result.schedule.start.tolist() == ["dear"] and result.exact_check.passed and result.repairs > 0


def gas_fired(**changes):
    """After either line fails, a gas plant must run, which its pipe's pressures do not allow."""
    parts = {
        "buses": table("name", ["a"], ["b"], ["c"]),
        "lines": table(
            "name from_bus to_bus x_pu rating_mva max_new annual_cost",
            ["ab", "a", "b", 0.1, 100, 1, 3e6],
            ["ac", "a", "c", 0.1, 100, 1, 3e6],
        ),
        "generators": table(
            "name bus p_max_mw cost_per_mwh gas_node efficiency",
            ["coal", "a", 300, 10, None, None],
            ["gb", "b", 100, 0, "y", 0.5],
            ["gc", "c", 100, 0, "z", 0.5],
        ),
        "loads": table("name bus p_mw", ["Db", "b", 90], ["Dc", "c", 60]),
        "nodes": table("name p_min_bar p_max_bar", ["x", 30, 50], ["m", 30, 50], ["y", 30, 50], ["z", 30, 50]),
        "pipes": table(
            "name from_node to_node k_mw_per_bar max_new annual_cost",
            ["xm", "x", "m", 9, 0, 0],
            ["my", "m", "y", 4.6, 1, 1e6],
            ["mz", "m", "z", 3.1, 1, 1e6],
        ),
        "wells": table("name node max_mw cost_per_mwh", ["W", "x", 500, 20]),
        "study": {"power": "dc", "security": "lines", "corrective": True},
    }
    return coplan.Case(**{**parts, **changes})


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_pressures_enter_the_contingencies_that_need_them(method, monkeypatch):
    relaxed, network = [], Study.network
    monkeypatch.setattr(Study, "network", lambda *own: (relaxed.append(len(own[0].by_transport)), network(*own))[1])
    result = coplan.plan(gas_fired(), method=method, **EXACT)
    assert sorted(result.builds.name) == ["my", "mz"] and result.is_secure and result.status == "optimal"
    assert max(relaxed) == 1 and relaxed[-1] == 0
    assert coplan.plan(gas_fired(), gas="transport", **EXACT).builds.empty


def stop_at(stage, monkeypatch):
    """A listener that interrupts the run when it first reports `stage`."""
    deadlines, prepare = [], Study.prepare.__func__

    def noted(cls, *arguments):
        deadlines.append((study := prepare(cls, *arguments)).deadline)
        return study

    monkeypatch.setattr(Study, "prepare", classmethod(noted))
    return lambda progress: stage(progress) and deadlines[0].interrupt()


def test_a_run_that_is_stopped_before_any_plan_is_secure_builds_the_branches(monkeypatch):
    case = coplan.load_case("garver")
    stop = stop_at(lambda progress: progress.stage == "outages", monkeypatch)
    result = coplan.plan(case, security="lines", verify=False, progress=stop)
    assert result.status == "interrupted" and result.is_secure
    assert 0 < result.lower_bound == pytest.approx(coplan.plan(case, verify=False).total_cost, rel=1e-3)


def test_a_secure_plan_is_kept_while_a_cheaper_one_is_sought(monkeypatch):
    case = two_buses(
        lines=table("name from_bus to_bus x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.1, 60, 3, 1e6]),
        levels=table("name hours factor", ["low", 6000, 0.7], ["high", 2760, 1]),
    )
    settings = {"security": "lines", "method": "decompose", **EXACT}
    least = coplan.plan(case, **settings).total_cost
    monkeypatch.setattr(security._Rounds, "reinforced", None)
    result = coplan.plan(case, progress=stop_at(lambda now: now.upper_bound < np.inf, monkeypatch), **settings)
    assert result.is_secure and result.lower_bound <= least * (1 + 1e-9) <= result.total_cost * (1 + 2e-9)


def test_a_long_screening_tries_a_first_plan_at_the_peak_alone(monkeypatch):
    case = gas_fired(levels=table("name hours factor", ["low", 6000, 0.7], ["high", 2760, 1]))
    least = coplan.plan(case, method="direct", **EXACT).total_cost
    monkeypatch.setattr(security, "_LONG_SCREENING", 0)
    result = coplan.plan(case, method="decompose", **EXACT)
    assert result.total_cost == pytest.approx(least) and result.is_secure and result.status == "optimal"


def heat_pump():
    heaters = [["pump", "b", None, 1, 10], ["boiler", "b", "n", 1, 10]]
    return {
        "load_mw": most_mw_over_one_circuit() - 9,
        "heat_loads": table("name bus demand_mw", ["H", "b", 10]),
        "heaters": table("name bus gas_node efficiency max_mw", *heaters),
        "nodes": table("name p_max_bar", ["n", 50]),
        "wells": table("name node max_mw cost_per_mwh", ["W", "n", 50, 40]),
    }


IDLE = {
    "link": {"links": table("name from_bus to_bus p_min_mw p_max_mw cost_per_mwh", ["K", "a", "b", 0, 20, 5])},
    "boiler": heat_pump(),
    "bid": {
        "loads": table(
            "name bus p_mw bid_per_mwh", ["D", "b", 50, 100], ["E", "b", most_mw_over_one_circuit() - 49, None]
        )
    },
    "unit that covers losses": {
        "load_mw": 98,
        "generators": table(
            "name bus p_max_mw q_min_mvar q_max_mvar cost_per_mwh covers_losses",
            ["G", "a", 400, -200, 200, 10, 0],
            ["H", "b", 40, 0, 0, 50, 1],
        ),
    },
}


@pytest.mark.parametrize("name", IDLE)
def test_nothing_steps_in_after_a_preventive_outage(name):
    parts = {"load_mw": most_mw_over_one_circuit() + 1, **IDLE[name]}
    case = corridor(**parts, contingencies=table("name asset", ["k", "L"]))
    with pytest.warns(coplan.CoplanWarning, match="loses load after the outage of k"):
        held = coplan.evaluate(case, {}, repairs=0)
    assert held.is_secure and 0.3 < held.contingencies.exact_load_lost_mw.item() < 1.1
    assert coplan.evaluate(case, {}, repairs=0, corrective=True).contingencies.exact_load_lost_mw.item() == 0


GENERATORS = "name bus p_min_mw p_max_mw q_min_mvar q_max_mvar cost_per_mwh"


def must_run(least_mw, **changes):
    units = table(GENERATORS, ["G", "a", least_mw, 400, -200, 200, 10], ["H", "b", 0, 150, -50, 50, 50])
    return corridor(150, generators=units, **changes)


@pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
@pytest.mark.parametrize(("least_mw", "passes"), [(99, True), (101, False)])
def test_a_unit_keeps_its_least_output_after_an_outage(least_mw, passes):
    """One circuit takes at most 100 MW from its sending end."""
    result = coplan.evaluate(must_run(least_mw), {}, security="lines", corrective=True, repairs=0)
    assert result.is_secure and result.exact_check.passed == passes


def test_a_unit_may_trip_if_the_outage_splits_the_network():
    result = coplan.evaluate(must_run(101, contingencies=table("name asset units", ["k", "L", 2])), {}, corrective=True)
    assert result.exact_check.passed and result.contingencies.exact_load_lost_mw.item() == 0


@pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
def test_a_converter_is_run_back_after_an_outage_that_has_a_probability():
    case = corridor(
        50,
        nodes=table("name p_max_bar", ["n", 50]),
        wells=table("name node max_mw cost_per_mwh", ["W", "n", 50, 1]),
        converters=table("name input output max_mw", ["C", "n", "a", 30]),
        lost_load={"power_per_mwh": 1000},
        contingencies=table("name asset units probability", ["k", "L", 2, 0.001]),
    )
    assert coplan.evaluate(case, {}, repairs=0).contingencies.exact_load_lost_mw.item() == pytest.approx(50)


def test_the_outage_of_continuous_capacity_is_checked_though_none_is_built():
    units = [["G", "a", 0, 400, -200, 200, 10, 2, 0, 0, 0], ["H", "b", 0, 1, 0, 0, 50, 0, 100, 1, 1e6]]
    case = corridor(50, generators=table(f"{GENERATORS} existing max_new continuous annual_cost", *units))
    result = coplan.plan(case, security="all")
    assert result.builds.empty and result.contingencies.exact_load_lost_mw.tolist() == [0, 0, 0]


def test_a_large_study_checks_a_line_that_retires_before_the_peak(monkeypatch):
    monkeypatch.setattr(exact_outages, "_MOST_FOR_EVERY_SNAPSHOT", 0)
    lines = table(
        "name from_bus to_bus r_pu x_pu rating_mva existing max_new annual_cost retire_year earliest_year",
        ["L", "a", "b", 0.04, 0.1, 100, 2, 0, 0, 2035, None],
        ["N", "a", "b", 0.04, 0.1, 200, 0, 2, 1e5, None, 2035],
    )
    case = corridor(most_mw_over_one_circuit() + 1, lines=lines, years=table("name power", [2030, 1], [2035, 1.02]))
    with pytest.warns(coplan.CoplanWarning, match=r"after the outage of line L \(1.00 MW\)"):
        result = coplan.plan(case, security="lines", corrective=True, repairs=0)
    assert result.contingencies.set_index("outage").exact_load_lost_mw.to_dict() == {"line L": 1, "line N": 0}


def test_a_check_that_is_interrupted_before_the_outages_does_not_pass(monkeypatch):
    stop = stop_at(lambda progress: "after each of" in progress.detail, monkeypatch)
    with pytest.warns(coplan.CoplanWarning, match="interrupted before every outage was checked"):
        result = coplan.plan(corridor(most_mw_over_one_circuit() + 1), security="lines", progress=stop)
    assert not result.exact_check.passed
