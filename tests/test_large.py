"""The methods for large cases, on small ones: windows of time, the interior point method and kernel search."""

import os
import signal
import time

import numpy as np
import pytest
from cases import random_case
from crosscheck.large import ALWAYS_INTERIOR, LARGE_NETWORK, TINY_WINDOWS, patched
from hourly import ANY_SIZE, day, plant, store

import coplan
from coplan.planning.study import Study
from coplan.solve.benders import kernel
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.isolated import run_isolated

HOURS = np.arange(24)
WINDOWS = {**TINY_WINDOWS, "planning.partition._LEAST_LEVELS": 6}
GAP = 1e-4


def sunny(cap_t=2.5e5, whole=False, **cells):
    """Solar and a battery, against gas under a CO2 cap."""
    size = {"existing": 0, "max_new": 40} if whole else ANY_SIZE
    plants = [
        plant("gas", 200, 50, co2_t_per_mwh=0.5, cost_per_h=30),
        plant("solar", 25, 0, profile="sun", annual_cost=2.5e6, **size),
    ]
    battery = {"energy_mwh": 40, "charge_mw": 10, "discharge_mw": 10, "annual_cost": 1.2e6, "charge_efficiency": 0.9}
    return day(
        100 + 30 * np.sin(HOURS / 2),
        plants,
        profiles={"sun": np.sin((HOURS - 6) * np.pi / 12).clip(min=0)},
        stores=store(**battery, standing_loss=0.01, **size, **cells),
        carbon={"cap_t": cap_t},
    )


@pytest.fixture
def never_whole(monkeypatch):
    def plan(case, **settings):
        with patched(WINDOWS), monkeypatch.context() as patch:
            patch.setattr(Study, "network", None)
            return coplan.plan(case, **{"method": "decompose", "gap": GAP, **settings})

    return plan


def expect_optimum(result, optimum):
    assert result.status == "optimal" and result.history.lower_bound.max() <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= result.total_cost <= optimum * (1 + 1.01 * GAP)


@pytest.mark.parametrize("options", [{}, {"whole": True}, {"initial_mwh": 15, "min_new": 1}, {"cap_t": 1e7}])
def test_windows_that_are_built_apart_give_the_optimum_of_the_whole(never_whole, options):
    case = sunny(**options)
    result = never_whole(case)
    expect_optimum(result, coplan.plan(case, method="direct").total_cost)
    assert result.indices.co2_t <= case.carbon["cap_t"] * (1 + 1e-7)
    assert result.operation.hours.to_numpy() == pytest.approx(case.levels.hours.to_numpy())
    energy, before = (result.operation[name].squeeze().to_numpy() for name in ("store_mwh", "store_before_mwh"))
    assert before[1:] == pytest.approx(energy[:-1], abs=1e-5)
    assert before[0] == pytest.approx(options.get("initial_mwh", energy[-1]), abs=1e-5)


def test_the_prices_of_windows_carry_one_price_of_co2(never_whole):
    result, whole = never_whole(sunny()), coplan.plan(sunny(), method="direct")
    burning = (whole.operation.generator_mw.sel(generator="gas") > 1).squeeze().to_numpy()
    prices = result.operation.price_per_mwh.squeeze().to_numpy()[burning]
    assert np.ptp(prices) < 1e-6 and prices[0] == pytest.approx(whole.operation.price_per_mwh.max().item(), rel=0.05)


def test_windows_prove_that_a_cap_is_out_of_reach():
    case = sunny(cap_t=1e3).edit("generators", "solar", max_new=2)
    with patched(WINDOWS), pytest.raises(coplan.InfeasibleError, match="the closest plan emits 1,000 t"):
        coplan.plan(case, method="decompose")


def test_windows_resume(never_whole, tmp_path):
    def stop(progress):
        if progress.round == 4:
            raise KeyboardInterrupt

    with patched({"solve.checkpoint._SAVE_EVERY_SECONDS": 0}), pytest.raises(KeyboardInterrupt):
        never_whole(sunny(), checkpoint=tmp_path / "state", progress=stop)
    result = never_whole(sunny(), checkpoint=tmp_path / "state", resume=True)
    expect_optimum(result, coplan.plan(sunny()).total_cost)
    assert result.history["round"].iloc[0] > 1
    with pytest.raises(coplan.InputError, match="saved for another case"):
        never_whole(sunny(cap_t=2e5), checkpoint=tmp_path / "state", resume=True)


@pytest.mark.slow
def test_a_cluster_builds_the_windows_and_survives_a_lost_worker(never_whole, monkeypatch):
    distributed = pytest.importorskip("distributed")
    optimum = coplan.plan(sunny()).total_cost
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    monkeypatch.setattr("coplan.planning.windows.build_network", None)
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_a_worker(progress):
            if victims and progress.round > 2:
                os.kill(victims.pop(), signal.SIGKILL)

        expect_optimum(never_whole(sunny(), scheduler=client, progress=kill_a_worker), optimum)
    assert not victims


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_the_interior_point_method_gives_the_plan_and_the_prices_of_the_simplex_method(method):
    simplex = coplan.plan(sunny())
    with patched(ALWAYS_INTERIOR):
        interior = coplan.plan(sunny(), method=method, gap=1e-6)
    assert interior.total_cost == pytest.approx(simplex.total_cost, rel=1e-6)
    assert interior.operation.price_per_mwh.max().item() == pytest.approx(
        simplex.operation.price_per_mwh.max().item(), rel=1e-4
    )


def test_the_interior_point_method_builds_no_trace_of_a_poor_candidate():
    case = day([100, 120], [plant("old", 150, 10), plant("new", 1, 9, annual_cost=1e5, **ANY_SIZE)])
    with patched(ALWAYS_INTERIOR):
        assert coplan.plan(case).builds.empty


def test_a_wrong_interior_point_is_not_believed():
    def wrong(matrix, **_):
        return np.zeros(len(matrix.cost)).clip(matrix.low, matrix.high), np.zeros(len(matrix.row_low)), None

    with patched({**ALWAYS_INTERIOR, "solve.interior.run_piqp": wrong}):
        found = coplan.plan(sunny())
    assert found.total_cost == pytest.approx(coplan.plan(sunny()).total_cost, rel=1e-7)


@pytest.mark.parametrize("in_windows", [False, True])
def test_gurobi_solves_the_subproblems(in_windows, monkeypatch):
    pytest.importorskip("gurobipy")
    case = sunny() if in_windows else sunny(4e5, whole=True).replace(stores=None)
    optimum = coplan.plan(case).total_cost
    monkeypatch.setattr("coplan.solve.twostage.subproblem.WarmLp", None)
    how = {"solver": "gurobi", "method": "decompose", "gap": GAP}
    with patched(WINDOWS if in_windows else {}):
        expect_optimum(coplan.plan(case, **how, solver_options={"Method": 1}), optimum)
        with pytest.raises(coplan.InputError, match="Gurobi does not start"):
            coplan.plan(case, **how, solver_options={"Method": "best"})


def test_an_isolated_call_is_stopped_at_its_deadline_and_passes_errors_on():
    with pytest.raises(OutOfTime):
        run_isolated(Deadline(0.1), time.sleep, 600)
    with pytest.raises(ValueError, match="invalid literal"):
        run_isolated(None, int, "x")
    assert run_isolated(None, os.getpid) != os.getpid()


@pytest.mark.slow
def test_a_kernel_without_the_best_builds_gives_no_false_bound(monkeypatch):
    optimum = coplan.plan(random_case(3), method="direct", gap=1e-7, verify=False).total_cost
    monkeypatch.setattr(kernel, "_TRACE", 0.9)
    with patched(LARGE_NETWORK):
        expect_optimum(coplan.plan(random_case(3), method="decompose", gap=GAP, verify=False), optimum)


@pytest.mark.parametrize("case", [random_case(7), coplan.load_case("garver")], ids=["random", "garver"])
def test_the_extensive_form_closes_the_integrality_gap(monkeypatch, case):
    how = {"power": "dc", "gas": "transport", "scenarios": 1, "verify": False}
    optimum, bounds = coplan.plan(case, method="direct", gap=1e-7, **how).total_cost, []

    def spy(state, integer, solve=kernel.solve_extensive_milp):
        found = solve(state, integer)
        bounds.append(state.lower)
        return found

    monkeypatch.setattr(kernel, "solve_extensive_milp", spy)
    with patched(LARGE_NETWORK):
        expect_optimum(coplan.plan(case, method="decompose", gap=GAP, **how), optimum)
    assert bounds == [pytest.approx(optimum, rel=GAP)]
