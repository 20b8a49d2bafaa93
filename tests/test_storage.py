"""Stores, converters and points, against costs worked out by hand and against the unrolled year."""

import numpy as np
import pandas as pd
import pytest
from hourly import ANY_SIZE, DAYS, day, plant, rows, store

import coplan

PLANTS = [plant("base", 100, 10), plant("peak", 100, 100)]
BATTERY = {"energy_mwh": 1000, "charge_mw": 50, "discharge_mw": 50}
AC = {
    "buses": {"name": ["B", "far"], "v_min_pu": 0.95, "v_max_pu": 1.05},
    "lines": {"name": ["L"], "from_bus": "B", "to_bus": "far", "r_pu": 0.02, "x_pu": 0.1},
    "loads": {"name": ["D"], "bus": "far", "p_mw": 1, "profile": "demand"},
    "study": {},
}


def daily(case, **settings):
    return coplan.plan(case, **settings).total_cost / DAYS


def test_efficiencies_and_the_standing_loss():
    case = day(
        [60, 140], PLANTS, stores=store(**BATTERY, charge_efficiency=0.9, discharge_efficiency=0.8, standing_loss=0.01)
    )
    given = 40 * 0.9 * 0.99**12 * 0.8
    result = coplan.plan(case)
    assert result.total_cost / DAYS == pytest.approx(12 * (200 * 10 + (40 - given) * 100))
    assert result.operation.store_mwh.values.ravel() == pytest.approx([12 * 40 * 0.9, 0], abs=1e-6)


def test_an_initial_state_inflow_and_spill():
    hydro = store(energy_mwh=240, charge_mw=0, discharge_mw=30, initial_mwh=120, inflow_mw=60, inflow_mw_profile="rain")
    result = coplan.plan(day([130, 130], PLANTS, stores=hydro, profiles={"rain": [1, 0]}))
    assert result.operation.store_mw.values.ravel() == pytest.approx([30, 20])
    assert result.operation.store_spill_mw.values.ravel() == pytest.approx([20, 0])


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_power_and_energy_are_sized_apart(method):
    power = store(energy_mwh=0, charge_mw=1, discharge_mw=1, annual_cost=1000, **ANY_SIZE)
    case = day(
        [60, 130], PLANTS, stores=power, reservoirs=rows({"name": "R", "store": "S", "annual_cost": 50, **ANY_SIZE})
    )
    result = coplan.plan(case, method=method)
    assert result.builds["count"].tolist() == pytest.approx([30, 360])
    assert result.total_cost == pytest.approx(30_000 + 18_000 + DAYS * 12 * 190 * 10)


@pytest.mark.parametrize("size", [BATTERY, {"energy_mwh": 10}])
def test_charging_and_discharging_at_once_is_flagged_where_it_pays(size):
    must_run = [plant("subsidised", 100, -20)]
    with pytest.warns(coplan.CoplanWarning, match="S: charging and discharging at once in 2 snapshot.*lowers the cost"):
        coplan.plan(day([60, 60], must_run, stores=store(**size, charge_efficiency=0.8)))


@pytest.mark.parametrize("loss", [0, 0.002])
def test_a_seasonal_store_does_what_it_does_in_the_unrolled_year(loss):
    order, demand = ["low", "low", "low", "high", "low", "high", "high"], {"low": [50, 80], "high": [120, 150]}
    cavern = store(energy_mwh=1, standing_loss=loss, annual_cost=0.2, cycle="year", **ANY_SIZE)
    names = [f"t{number}" for number in range(4)]
    levels = {"name": names, "step_hours": 12, "period": np.repeat(["low", "high"], 2), "hours": np.repeat([48, 36], 2)}
    with pytest.warns(coplan.CoplanWarning, match="far from a year"):
        sequence = {"name": range(7), "period": order}
        result = coplan.plan(day([50, 80, 120, 150], PLANTS, levels=levels, stores=cavern, sequence=sequence))
    # Run the year from the result's flows: it must close, and touch both limits without passing them.
    flows = (
        result.operation.store_mw.squeeze()
        .values.reshape(2, 2)[[period == "high" for period in order] * np.ones(7, int)]
        .ravel()
    )
    kept = (1 - loss) ** 12
    states = np.array(
        [sum(-12 * mw * kept ** (now - then) for then, mw in enumerate(flows[: now + 1])) for now in range(14)]
    )
    start = states[-1] / (1 - kept**14) if loss else -states.min()
    states = states + start * kept ** np.arange(1, 15)
    assert states[-1] == pytest.approx(start, abs=1e-4)
    assert (states.min(), states.max()) == pytest.approx((0, result.builds["count"].item()), abs=1e-4)
    assert result.operation.store_highest_mwh.max().item() == pytest.approx(states.max())
    every = {"name": [f"t{number}" for number in range(14)], "step_hours": 12, "hours": 12, "period": "year"}
    with pytest.warns(coplan.CoplanWarning, match="far from a year"):
        unrolled = coplan.plan(
            day([mw for period in order for mw in demand[period]], PLANTS, levels=every, stores=cavern)
        )
    assert unrolled.total_cost <= result.total_cost * (1 + 1e-9) <= unrolled.total_cost * 1.05


def test_a_converter_has_several_outputs_on_any_carrier():
    case = day(
        [40, 40],
        [plant("grid", 500, 50)],
        nodes={"name": ["N"]},
        wells={"name": ["W"], "node": "N", "cost_per_mwh": 20},
        points={"name": ["H2"]},
        point_loads={"name": ["works"], "point": "H2", "demand_mw": 7},
        heat_loads={"name": ["H"], "bus": "B", "demand_mw": 27},
        converters=rows(
            {"name": "CHP", "input": "N", "output": "B", "efficiency": 0.4, "output_2": "heat:B", "efficiency_2": 0.5},
            {
                "name": "cell",
                "input": "B",
                "output": "H2",
                "efficiency": 0.7,
                "output_2": "heat:B",
                "efficiency_2": 0.2,
            },
        ),
    )
    result = coplan.plan(case)
    assert result.operation.converter_mw.isel(level=0).values.ravel() == pytest.approx([50, 10])
    assert result.total_cost / 8760 == pytest.approx(50 * 20 + 30 * 50)
    # Heat from the CHP costs (20 - 0.4 × 50) / 0.5, which is nothing, so the cell's heat earns nothing.
    assert result.operation.point_price_per_mwh.max().item() == pytest.approx(50 / 0.7)
    assert result.exact_check.passed and result.exact_check.total_cost == pytest.approx(result.total_cost, rel=1e-5)


def test_a_gas_store_lets_a_small_pipe_serve_a_peak_under_weymouth():
    case = day(
        [20, 100],
        [plant("turbine", 200, 0, gas_node="end", efficiency=0.5), plant("oil", 200, 300)],
        nodes={"name": ["start", "end"], "p_min_bar": 30, "p_max_bar": 50},
        pipes={"name": ["P"], "from_node": "start", "to_node": "end", "k_mw_per_bar": 3.2},
        wells={"name": ["W"], "node": "start", "cost_per_mwh": 20},
        stores=store(place="end", energy_mwh=1, annual_cost=1, **ANY_SIZE),
    )
    result = coplan.plan(case, tangents=100)
    # The pipe carries 3.2 × 40 = 128 MW at most, and the turbine needs 200.
    assert result.builds["count"].item() == pytest.approx(72 * 12, rel=1e-3)
    assert result.exact_check.total_cost == pytest.approx(8760 * 120 * 20 + 72 * 12, rel=1e-3)


def test_the_exact_check_solves_a_period_together():
    result = coplan.plan(day([60, 140], PLANTS, stores=store(**BATTERY, charge_efficiency=0.9), **AC), power="dc")
    exact = result.exact.squeeze()
    # Losses take some of the spare base power, so the battery cannot charge as the linear model has it do.
    assert exact.store_charge_mw.values[0] == pytest.approx(100 - 60 - exact.line_loss_mw.values[0], abs=1e-3)
    assert exact.store_discharge_mw.values[1] == pytest.approx(0.9 * exact.store_charge_mw.values[0], abs=1e-3)
    assert exact.price_per_mwh.sel(bus="B").values == pytest.approx([90, 100], rel=1e-4)


def test_the_windows_of_a_long_period_join_up(monkeypatch):
    monkeypatch.setattr("coplan.physics.windows._LONGEST", 2)
    monkeypatch.setattr("coplan.physics.windows._SHORTEST", 2)
    slow = [plant("base", 100, 10, ramp_up_mw_per_h=3, ramp_down_mw_per_h=3), PLANTS[1]]
    case = day([60, 70, 140, 150, 90, 50], slow, stores=store(**BATTERY, standing_loss=0.01), **AC)
    exact = coplan.plan(case, repairs=0).exact.squeeze()
    energy, base = exact.store_mwh.values, exact.generator_mw.sel(generator="base").values
    assert energy == pytest.approx(np.roll(energy, 1) * 0.99**4 - 4 * exact.store_mw.values, abs=1e-3)
    assert 11 < abs(base - np.roll(base, 1)).max() <= 12 + 1e-4


def test_benders_over_windows_gives_the_optimum_of_the_whole_period(monkeypatch):
    demand = 100 + 40 * np.sin(np.arange(24) / 2) + np.arange(24)
    case = day(
        demand,
        PLANTS,
        stores=store(energy_mwh=6, charge_mw=1, discharge_mw=1, annual_cost=3e4, standing_loss=0.01, **ANY_SIZE),
    )
    for name, value in (("_LEAST_WINDOW", 1), ("_LEAST_LEVELS", 6)):
        monkeypatch.setattr(f"coplan.planning.partition.{name}", value)
    monkeypatch.setattr("coplan.solve.driver._MOST_ROWS_TO_SIZE_AGAIN", 0)
    monkeypatch.setattr("coplan.solve.driver._MOST_ROWS_TO_PRICE_AGAIN", 0)
    parts, whole = coplan.plan(case, method="decompose", gap=1e-5), coplan.plan(case, method="direct")
    assert parts.lower_bound <= whole.total_cost * (1 + 1e-9) and parts.total_cost == pytest.approx(
        whole.total_cost, rel=1e-5
    )


def test_after_an_outage_a_store_gives_only_the_energy_that_it_has():
    case = day(
        [100, 100], [plant("main", 100, 10), plant("spare", 70, 50)], contingencies={"name": ["trip"], "asset": "main"}
    )
    case = case.replace(stores=store(energy_mwh=1, discharge_efficiency=0.9, annual_cost=10, **ANY_SIZE))
    result = coplan.plan(case)
    assert result.builds["count"].item() == pytest.approx(30 * 12 / 0.9)
    with pytest.warns(coplan.CoplanWarning, match="cannot withstand the outage of trip"):
        coplan.evaluate(case, {"stores": {"S": 350}})


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        (
            {"stores": store(energy_mwh=1, place="A")},
            "stores, row 1, column place: 'A' is not in buses, nodes or points",
        ),
        ({"stores": store(energy_mwh=1), "nodes": {"name": ["B"]}}, "more than one place; write bus:B or node:B"),
        (
            {"stores": store(energy_mwh=1, existing=0, initial_mwh=1)},
            "column initial_mwh: is for a store that is there",
        ),
        (
            {"converters": rows({"name": "C", "input": "B", "output": "heat:B", "output_2": "B"})},
            "efficiency_2: is needed",
        ),
        ({"stores": store(energy_mwh=1, capacity_credit=1)}, "discharge_mw: is needed with a capacity_credit"),
        ({"stores": store(energy_mwh=1, inflow_mw=1, **ANY_SIZE)}, "discharge_mw: is needed for continuous capacity"),
        ({"sequence": pd.DataFrame({"name": [1], "period": ["night"]})}, "'night' is no period"),
    ],
)
def test_bad_input_is_named(parts, words):
    with pytest.raises(coplan.InputError, match=words):
        day([1, 1], PLANTS, **parts)


def test_a_start_that_needs_no_capacity_is_warned_of():
    with pytest.warns(coplan.CoplanWarning, match="however little of it is built"):
        day([1, 1], PLANTS, stores=store(energy_mwh=1, initial_mwh=500, **ANY_SIZE))


def test_studies_that_take_no_stores_refuse_them_by_name():
    case = day([60, 140], PLANTS, stores=store(**BATTERY), maintenance={"name": ["M"], "asset": "peak", "duration": 1})
    for study in (lambda case: coplan.market(case, method="genetic"), coplan.pareto, coplan.maintain):
        with pytest.raises(coplan.InputError, match=r"does not work with.* stores"):
            study(case)
