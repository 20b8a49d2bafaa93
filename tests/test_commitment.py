"""Ramps and commitment, against enumeration and costs worked out by hand."""

import itertools

import numpy as np
import pytest
from hourly import ANY_SIZE, DAYS, day, plant

import coplan

DEMAND = [30, 90, 20, 100, 100, 10]
BACKUP = [plant("peak", 200, 100), plant("sink", 0, 0, p_min_mw=-200)]
UNIT = {"committable": 1, "p_min_mw": 50, "cost_per_h": 1500, "start_cost": 2000, "stop_cost": 300}


def cheapest_pattern(up, down, initially_on):
    """Over every pattern of one unit, in steps of four hours. It is cyclic if `initially_on` is None."""
    costs = []
    for on in itertools.product((0, 1), repeat=len(DEMAND)):
        before = (on[-1] if initially_on is None else initially_on, *on[:-1])
        switches = [at for at in range(len(on)) if on[at] != before[at]]
        later = on * 2 if initially_on is None else on
        if all(len(set(later[at : at + (up if on[at] else down)])) == 1 for at in switches):
            hourly = [1500 + 20 * max(mw, 50) if running else 100 * mw for running, mw in zip(on, DEMAND, strict=True)]
            costs.append(4 * sum(hourly) + sum(2000 if on[at] else 300 for at in switches))
    return min(costs)


@pytest.mark.parametrize(
    ("up", "down", "initially_on"), [(1, 1, None), (3, 1, None), (1, 3, None), (2, 2, 0), (2, 2, 1)]
)
def test_least_up_and_down_times_match_enumeration(up, down, initially_on):
    times = {
        "min_up_hours": 4 * up,
        "min_down_hours": 4 * down - 1,
        "initial_hours": {None: None, 0: -99, 1: 99}[initially_on],
    }
    result = coplan.plan(day(DEMAND, [plant("unit", 100, 20, **UNIT, **times), *BACKUP]))
    assert result.total_cost / DAYS == pytest.approx(cheapest_pattern(up, down, initially_on))


def test_a_cluster_costs_what_its_units_do():
    unit, demand = {**UNIT, "min_up_hours": 8}, np.multiply(DEMAND, 2.5)
    cluster = day(demand, [plant("unit", 100, 20, **unit, existing=3), *BACKUP])
    apart = day(demand, [*(plant(f"unit {number}", 100, 20, **unit) for number in range(3)), *BACKUP])
    assert coplan.plan(cluster).total_cost == pytest.approx(coplan.plan(apart).total_cost)


def test_ramps_are_cyclic_unless_there_is_an_initial_state():
    slow = {"ramp_up_mw_per_h": 2, "ramp_down_mw_per_h": 5}
    cyclic = coplan.plan(day([10, 100, 100], [plant("slow", 100, 20, **slow), BACKUP[0]]))
    assert cyclic.operation.generator_mw.sel(generator="slow").values.ravel() == pytest.approx([10, 26, 42])
    started = coplan.plan(
        day([90, 100, 100], [plant("slow", 100, 20, **slow, initial_hours=1, initial_mw=60), BACKUP[0]])
    )
    assert started.operation.generator_mw.sel(generator="slow").values.ravel() == pytest.approx([76, 92, 100])


def test_a_relaxed_plan_is_operated_with_whole_units_and_states_its_true_gap():
    candidate = plant("unit", 100, 20, **UNIT, existing=0, max_new=2, annual_cost=1e5)
    case = day(DEMAND, [candidate, *BACKUP])
    optimum = cheapest_pattern(1, 1, None) * DAYS + 1e5
    with pytest.warns(coplan.CoplanWarning, match="commitment relaxed"):
        relaxed = coplan.plan(case, commitment="relaxed")
    assert relaxed.lower_bound < optimum * 0.99 and relaxed.total_cost == pytest.approx(optimum)
    assert relaxed.status == "heuristic" and set(relaxed.operation.generator_on.sel(generator="unit").values.flat) == {
        0,
        1,
    }
    closed = coplan.plan(case, method="decompose")
    assert closed.status == "optimal" and closed.lower_bound == pytest.approx(optimum)


def test_a_unit_that_is_off_is_no_reserve():
    spare = plant("spare", 100, 20, committable=1, cost_per_h=700)
    case = day([50, 50], [plant("main", 100, 10), spare], contingencies={"name": ["trip"], "asset": "main"})
    for result in (coplan.plan(case), coplan.evaluate(case, {})):
        assert result.total_cost / 8760 == pytest.approx(500 + 700)


def test_an_outage_takes_a_running_unit_of_a_cluster():
    cluster = plant("cluster", 60, 10, committable=1, cost_per_h=100, existing=4)
    result = coplan.plan(day([100, 50], [cluster]), security="all")
    assert result.operation.generator_on.values.ravel() == pytest.approx([3, 2])


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"start_cost": 5}, "column start_cost: has no effect unless committable"),
        ({"committable": 1, "continuous": 1}, "column committable: needs whole units"),
        ({"initial_mw": 5}, "column initial_mw: needs a positive initial_hours"),
    ],
)
def test_bad_input_is_named(cells, words):
    with pytest.raises(coplan.InputError, match=words):
        day(DEMAND, [plant("unit", 100, 20, **cells)])


def test_continuous_capacity_is_sized_again_once_units_are_whole():
    unit, peak = plant("unit", 300, 10, committable=1, p_min_mw=80), plant("peak", 1, 50, annual_cost=100, **ANY_SIZE)
    with pytest.warns(coplan.CoplanWarning, match="commitment relaxed"):
        result = coplan.plan(day([50, 100], [unit, peak], lost_load={"power_per_mwh": 1e4}), commitment="relaxed")
    assert result.total_cost == pytest.approx(4380 * (50 * 50 + 100 * 10) + 50 * 100)


def test_a_ramp_that_leaves_load_unserved_is_named():
    with pytest.raises(coplan.InfeasibleError, match="without its ramp limits"):
        coplan.plan(day([50, 100], [plant("slow", 300, 10, ramp_up_mw_per_h=1)]))
