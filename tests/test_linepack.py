"""Linepack, against a small nonlinear model that shares no code with coplan's, and against published optima."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from cases import REFERENCE, needs_reference
from hourly import ANY_SIZE, DAYS, plant, rows

import coplan

LOW, HIGH, SHED_PRICE = 30, 70, 500
SWING = [50, 80, 150, 110]


def pipeline(demand=SWING, pipes=({},), wells=({},), **parts):
    """Wells at A, a load at B, and a day in equal steps."""
    names, step = [f"t{number}" for number in range(len(demand))], 24 / len(demand)
    pipe = {"name": "P", "from_node": "A", "to_node": "B", "k_mw_per_bar": 3, "linepack_mwh_per_bar": 12}
    defaults = {
        "nodes": {"name": ["A", "B"], "p_min_bar": LOW, "p_max_bar": HIGH},
        "pipes": rows(*({**pipe, **own} for own in pipes)),
        "wells": rows(*({"name": "W", "node": "A", "max_mw": 100, "cost_per_mwh": 20, **own} for own in wells)),
        "gas_loads": {"name": ["Q"], "node": "B", "demand_mw": 1, "profile": "demand"},
        "levels": {"name": names, "hours": step * DAYS, "step_hours": step, "period": "day"},
        "lost_load": {"gas_per_mwh": SHED_PRICE},
        "study": {"linepack": True, "gap": 1e-4},
    }
    profiles = {"name": names, "demand": demand, **parts.pop("profiles", {})}
    return coplan.Case(**{**defaults, **parts}, profiles=profiles)


def least_running_cost(demand, k, held, supply):
    """In $/year. The unknowns are each level's pressure at B and mean flow."""
    demand, step = np.array(demand), 24 / len(demand)

    def state(unknowns):
        at_b, flow = np.split(unknowns, 2)
        at_a = np.sqrt(at_b**2 + flow * abs(flow) / k**2)
        stored = held * (at_a + at_b) / 2
        rise = (stored - np.roll(stored, 1)) / step
        return at_a, flow + rise / 2, demand - (flow - rise / 2)

    def slack(unknowns):
        at_a, supplied, shed = state(unknowns)
        return np.concatenate([HIGH - at_a, supplied, supply - supplied, shed, demand - shed])

    found = scipy.optimize.minimize(
        lambda unknowns: (20 * state(unknowns)[1] + SHED_PRICE * state(unknowns)[2]).sum() / 1e3,
        np.repeat([40.0, demand.min()], len(demand)),
        method="SLSQP",
        bounds=[(LOW, HIGH)] * len(demand) + [(0, None)] * len(demand),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-9,
    )
    assert found.success
    return found.fun * 1e3 * step * DAYS


def test_the_stated_cost_is_that_of_exact_physics_and_the_gas_adds_up():
    result, least = coplan.plan(pipeline()), least_running_cost(SWING, 3, 12, 100)
    assert result.exact_check.passed
    assert [result.total_cost, result.exact_check.total_cost] == pytest.approx([least, least], rel=1e-4)
    assert result.figures["relaxation_bound"] <= least * (1 + 1e-6)
    for state in (result.operation, result.exact):
        held, net = state.pipe_linepack_mwh.squeeze(), (state.pipe_inflow_mw - state.pipe_outflow_mw).squeeze()
        assert held.values == pytest.approx(12 * state.pressure_bar.mean("node").squeeze().values)
        assert (6 * net).values == pytest.approx((held - held.roll(level=1)).values, abs=1e-3)
        assert state.well_mw.sum().item() == pytest.approx(state.gas_load_mw.sum().item())
    assert "with linepack" in str(result)


def test_unchecked_it_says_that_the_relaxation_overstates_linepack():
    with pytest.warns(coplan.CoplanWarning, match="only a lower bound"):
        assert coplan.plan(pipeline(), verify=False).total_cost < least_running_cost(SWING, 3, 12, 100)


def test_with_constant_demand_linepack_changes_nothing():
    case = pipeline([95, 95, 95], pipes=[{"k_mw_per_bar": 1.2, "max_new": 1, "annual_cost": 1e9}])
    served = 1.2 * np.sqrt(HIGH**2 - LOW**2)
    steady = 8760 * (20 * served + SHED_PRICE * (95 - served))
    assert coplan.plan(case).exact_check.total_cost == pytest.approx(steady, rel=1e-5)


@pytest.mark.parametrize(
    ("pipe_cost", "well_cost", "method"),
    [
        (3e6, 4e7, "direct"),
        pytest.param(3e7, 5e6, "decompose", marks=pytest.mark.slow),
        pytest.param(9e7, 9e7, "direct", marks=pytest.mark.slow),
        pytest.param(1.2e7, 2e7, "decompose", marks=pytest.mark.slow),
    ],
)
def test_expansion_against_enumeration(pipe_cost, well_cost, method):
    wells = [{}, {"name": "new", "max_mw": 20, "existing": 0, "max_new": 2, "annual_cost": well_cost}]
    case = pipeline(pipes=[{"max_new": 2, "annual_cost": pipe_cost}], wells=wells)
    least = min(
        least_running_cost(SWING, 3 * (1 + pipes), 12 * (1 + pipes), 100 + 20 * more)
        + pipes * pipe_cost
        + more * well_cost
        for pipes, more in itertools.product(range(3), repeat=2)
    )
    result = coplan.plan(case, method=method)
    assert result.exact_check.total_cost == pytest.approx(least, rel=2e-4) and result.lower_bound <= least * 1.0001


@pytest.mark.slow
def test_continuous_capacity_is_sized_for_the_linepack_that_there_is():
    case = pipeline(wells=[{"max_mw": 1, "annual_cost": 1e5, **ANY_SIZE}])
    sizes = np.linspace(100, 150, 101)
    least = min(least_running_cost(SWING, 3, 12, size) + 1e5 * size for size in sizes)
    result = coplan.plan(case)
    assert result.exact_check.passed and result.exact_check.total_cost == pytest.approx(least, rel=2e-3)


def test_the_flow_may_reverse_within_the_day():
    loads = rows(
        {"name": "Q", "node": "B", "demand_mw": 1, "profile": "demand"},
        {"name": "R", "node": "A", "demand_mw": 1, "profile": "other"},
    )
    wells = [{"max_mw": 50}, {"name": "V", "node": "B", "max_mw": 50}]
    result = coplan.plan(pipeline([105, 0], wells=wells, gas_loads=loads, profiles={"other": [0, 90]}))
    assert result.exact_check.total_cost == pytest.approx(8760 * 20 * 97.5)
    assert np.sign(result.exact.pipe_mw.squeeze()).values.tolist() == [1, -1]


def hours_left(demand, units=1, at_a=HIGH):
    """From a pressure at A until B reaches its lowest, with nothing entering at A."""
    before = at_a + np.sqrt(at_a**2 - (demand / 3 / units) ** 2)
    return 12 * units * (before - LOW - np.sqrt(LOW**2 + (demand / 6 / units) ** 2)) / 2 / demand


@pytest.mark.slow
@pytest.mark.parametrize(("hours", "units"), [(7, 1), (8, 2)])
def test_the_pipes_carry_the_load_through_an_outage(hours, units):
    outage = {"name": ["lost well"], "asset": "W", "duration_hours": hours}
    case = pipeline([60, 60], pipes=[{"max_new": 1, "annual_cost": 1e6}], contingencies=outage)
    assert hours_left(60) < 8 and hours_left(60, units) > hours
    result = coplan.plan(case)
    assert result.builds["count"].sum() == units - 1 and result.exact_check.passed
    [row] = result.contingencies.itertuples()
    at_a = result.operation.pressure_bar.sel(node="A").min().item()
    assert hours <= row.exact_endurance_hours == pytest.approx(hours_left(60, units, at_a), rel=0.015)
    assert "all load can be served for" in str(result)
    with pytest.raises(coplan.InfeasibleError):
        coplan.plan(case, linepack=False)


@pytest.mark.slow
def test_a_store_carries_the_load_for_as_long_as_it_has_gas():
    outage = {"name": ["lost well"], "asset": "W", "duration_hours": 30}
    tank = rows({"name": "S", "place": "B", "energy_mwh": 1000, "existing": 0, "max_new": 5, "annual_cost": 1e5})
    result = coplan.plan(pipeline([60, 60], contingencies=outage, stores=tank), linepack=False)
    assert result.summary["builds"] == {"stores": {"S": 2}}
    assert 30 <= result.contingencies.endurance_hours.item() <= 2000 / 60


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_an_outage_runs_on_into_the_peak(method):
    # Twelve hours take in the peak and a light level: 960 MWh. The other 40 MWh last four more light hours.
    outage = {"name": ["lost well"], "asset": "W", "duration_hours": 12}
    tank = rows({"name": "S", "place": "B", "energy_mwh": 100, "existing": 0, "max_new": 30, "annual_cost": 1e5})
    case = pipeline([10, 10, 10, 150], wells=[{"max_mw": 200}], contingencies=outage, stores=tank)
    result = coplan.plan(case, linepack=False, method=method)
    assert result.summary["builds"] == {"stores": {"S": 10}}
    [row] = result.contingencies.itertuples()
    assert [row.endurance_hours, row.exact_endurance_hours] == pytest.approx([16, 16], rel=0.012)


@pytest.mark.slow
def test_an_outage_with_a_probability_costs_what_is_lost_over_its_length():
    outage = {"name": ["lost well"], "asset": "W", "duration_hours": 12, "probability": 0.01}
    tank = rows({"name": "S", "place": "B", "energy_mwh": 600})
    case = pipeline([10, 10, 10, 150], wells=[{"max_mw": 200}], contingencies=outage, stores=tank)
    # Half of the outages take in the peak, and fall short by 360 MWh in 12 h.
    expected = 8760 * (20 * 45 + 0.01 * SHED_PRICE * 360 / 12 / 2)
    assert coplan.plan(case, linepack=False, verify=False).total_cost == pytest.approx(expected)


def test_a_store_that_is_too_small_is_judged_when_full():
    outage, tank = (
        {"name": ["x"], "asset": "W", "duration_hours": 2},
        rows({"name": "S", "place": "B", "energy_mwh": 90}),
    )
    with pytest.raises(coplan.InfeasibleError, match=r"W out, 5\.0 MW of load is lost"):
        coplan.plan(pipeline([50, 50], contingencies=outage, stores=tank), linepack=False, gas="transport")


@pytest.mark.slow
def test_a_store_goes_on_losing_energy_throughout_an_outage():
    outage = {"name": ["x"], "asset": "W", "duration_hours": 36}
    tank = rows({"name": "S", "place": "B", "energy_mwh": 1, "standing_loss": 0.01, "annual_cost": 1, **ANY_SIZE})
    case = pipeline([50, 50], wells=[{"max_mw": 200}], contingencies=outage, stores=tank)
    result = coplan.plan(case, linepack=False, gap=1e-7)
    assert result.builds["count"].item() == pytest.approx(sum(600 / 0.99 ** (12 * step) for step in (1, 2, 3)))
    assert result.contingencies.exact_endurance_hours.item() == pytest.approx(36, rel=0.011)


@pytest.mark.slow
def test_a_plan_that_only_the_relaxation_can_operate_is_passed_over():
    wells, pipes = (
        [{}, {"name": "N", "node": "B", "cost_per_mwh": 30, "co2_t_per_mwh": 1}],
        [{"max_new": 1, "annual_cost": 1e6}],
    )
    capped = coplan.plan(pipeline(lost_load={}, wells=wells, pipes=pipes, carbon={"cap_t": 1000}))
    assert capped.summary["builds"] == {"pipes": {"P": 1}} and capped.status == "optimal"
    assert coplan.explain(coplan.plan(pipeline(lost_load={}, pipes=pipes))).extra_cost.tolist() == [np.inf]
    with pytest.raises(coplan.InfeasibleError, match="only the relaxation"):
        coplan.plan(pipeline(lost_load={}))


@pytest.mark.slow
def test_a_plan_may_have_no_pipe():
    case = pipeline(pipes=[{"existing": 0, "max_new": 1, "annual_cost": 1e9}])
    assert coplan.plan(case).exact_check.total_cost == pytest.approx(8760 * SHED_PRICE * np.mean(SWING))


def test_limits_on_flow_hold_at_both_ends_of_a_pipe():
    case = pipeline(wells=[{"max_mw": 200}], pipes=[{"max_flow_mw": 110, "linepack_mwh_per_bar": 40}])
    result = coplan.plan(case)
    for state in (result.operation, result.exact):
        assert state.gas_load_unserved_mw.max().item() == pytest.approx(150 - 110, abs=1e-3)


def test_weights_that_would_make_gas_out_of_nothing_are_warned_of():
    case = pipeline([60, 60])
    with pytest.warns(coplan.CoplanWarning, match="not in proportion to step_hours in the period day"):
        coplan.build_model(case.replace(levels=case.levels.assign(hours=[100, 8660])))


@pytest.mark.slow
def test_what_linepack_is_worth():
    wells = [{}, {"name": "new", "max_mw": 50, "existing": 0, "max_new": 1, "annual_cost": 2e7}]
    table = coplan.value_of_linepack(pipeline(pipes=[{"linepack_mwh_per_bar": 40}], wells=wells))
    assert table.builds.tolist() == ["", "new", "new"]
    assert table.extra_cost.tolist() == pytest.approx([0, 2e7, 2e7], abs=1e3)


@pytest.mark.slow
def test_with_linear_ac_scenarios_and_years(tmp_path):
    case = pipeline(
        [20, 30, 60, 40],
        buses={"name": ["X", "Y"]},
        lines={"name": ["L"], "from_bus": "X", "to_bus": "Y", "x_pu": 0.1, "r_pu": 0.01},
        generators=rows(
            plant("gas", 60, 0, bus="X", gas_node="B", efficiency=0.5), plant("oil", 60, 200, bus="X", q_max_mvar=50)
        ),
        loads={"name": ["D"], "bus": "Y", "p_mw": 0.7, "profile": "demand"},
        pipes=[{"max_new": 1, "annual_cost": 1e6}],
        scenarios={"name": ["low", "high"], "power": [0.8, 1.1]},
        years={"name": [2030, 2035], "gas": [1, 1.1]},
    )
    result, steady = coplan.plan(case), coplan.plan(case, linepack=False)
    assert result.exact_check.passed and result.exact_check.total_cost < 0.95 * steady.exact_check.total_cost
    assert result.total_cost == pytest.approx(result.exact_check.total_cost, rel=5e-3)
    result.save(tmp_path / "result")
    assert coplan.load_result(tmp_path / "result").exact.pipe_linepack_mwh.equals(result.exact.pipe_linepack_mwh)
    assert coplan.explain(result).extra_cost.gt(0).all()


@pytest.mark.parametrize(
    ("parts", "settings", "words"),
    [
        ({}, {"gas": "transport"}, "linepack: does not work with gas transport"),
        ({}, {"certify": True}, "linepack: does not work with certify"),
        ({"pipes": [{"linepack_mwh_per_bar": None}]}, {}, "linepack_mwh_per_bar: is needed for P"),
        ({"nodes": {"name": ["A", "B"]}}, {}, "p_max_bar"),
    ],
)
def test_what_linepack_needs_is_named(parts, settings, words):
    with pytest.raises(coplan.InputError, match=words):
        coplan.plan(pipeline(**parts), **settings)


@needs_reference
@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [("three-pipes", 1_435_232), ("gaslib40-ieee24", 4_141_447)])
def test_the_operation_of_published_cases(name, cost):
    result = coplan.plan(coplan.load_case(REFERENCE / "linepack" / name))
    assert [result.total_cost, result.exact_check.total_cost] == pytest.approx([cost, cost], rel=1e-3)


@needs_reference
@pytest.mark.slow
def test_linepack_spares_a_well():
    table = coplan.value_of_linepack(coplan.load_case(REFERENCE / "linepack" / "three-pipes-expansion"))
    assert table.builds.tolist()[:2] == ["P3", "P1; S1"]
    assert table.total_cost.tolist()[:2] == pytest.approx([521.08e6, 549.02e6], rel=1e-3)
