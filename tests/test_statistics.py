"""`Result.statistics`, against figures worked out by hand and against PyPSA."""

from dataclasses import replace

import numpy as np
import pytest
from cases import EXACT, FIXTURES, gas_line, table, two_buses
from crosscheck.statistics import check_statistics
from hourly import DAYS, day, plant, store

import coplan

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
YEAR = 8760


def expect(frame, column, by="name", per=1, **expected):
    found = frame.groupby(by)[column].agg(lambda values: values.sum(skipna=False)) / per
    assert found.to_dict() == pytest.approx(expected, rel=1e-6, abs=1e-6, nan_ok=True)


def checked(result):
    check_statistics(result)
    return result.statistics


def test_a_congested_line_earns_the_difference_in_price():
    case = two_buses(carbon={"price_per_t": 20}).edit("generators", "dear", co2_t_per_mwh=0.5, cost_per_h=7)
    tables = checked(coplan.evaluate(case, {}, **EXACT))
    expect(tables.capacity, "capacity_mw", cheap=200, dear=200, L=60)
    expect(tables.capacity_factor, "capacity_factor", cheap=0.3, dear=0.2, L=1)
    expect(tables.energy_balance, "net_mwh", per=YEAR, cheap=60, dear=40, D=-100, L=0)
    expect(tables.cost, "annual_cost", "kind", YEAR, variable=600 + 2000, co2=400, no_load=7)
    expect(tables.emissions, "co2_t", per=YEAR, dear=20)
    expect(tables.revenue, "net_revenue", per=YEAR, cheap=600, dear=2400, D=-6000)
    expect(tables.congestion_rent, "rent", per=YEAR, L=3000)
    assert tables.congestion_rent[["place", "to_place"]].to_numpy().tolist() == [["bus:a", "bus:b"]]
    assert tables.curtailment.empty and "curtailed_mwh" in tables.curtailment and tables.notes == ()


def test_over_years_each_figure_is_a_years_own_but_for_present_values():
    case = two_buses(years=table("name power", [2030, 0.5], [2032, 1]), discount_rate=0.1)
    result = coplan.plan(case, **EXACT)
    tables, worth = checked(result), np.array([1 + 1 / 1.1, 1 / 1.1**2 + 1 / 1.1**3])
    lines = tables.capacity.query("name == 'L'")
    assert lines[["year", "capacity_mw", "new_capacity_mw"]].to_numpy().tolist() == [[2030, 60, 0], [2032, 120, 60]]
    yearly, annual = tables.cost.groupby("year")[["annual_cost", "total_cost"]].sum(), [500 * YEAR, 1000 * YEAR + 1e6]
    assert list(yearly.annual_cost) == pytest.approx(annual)
    assert list(yearly.total_cost) == pytest.approx(worth * annual)
    assert list(tables.revenue.query("name == 'cheap'").present_value) == pytest.approx(worth * [500, 1000] * YEAR)


def test_an_uprating_adds_to_its_line_and_a_lossy_link_pays_for_its_losses():
    case = two_buses(
        upratings=table("name line rating_mva existing max_new annual_cost", ["U", "L", 5, 0, 2, 10]),
        links=table("name from_bus to_bus p_min_mw p_max_mw loss_fraction", ["K", "b", "a", -20, 10, 0.1]),
    )
    tables = checked(coplan.evaluate(case, {"U": 2}, **EXACT))
    expect(tables.capacity, "capacity_mw", L=70, K=20, cheap=200, dear=200)
    expect(tables.capacity, "new_capacity_mw", L=10, K=0, cheap=0, dear=0)
    expect(tables.congestion_rent, "loss_payment", per=YEAR, L=0, K=2 * 50)
    expect(tables.congestion_rent, "rent", per=YEAR, L=70 * 40, K=18 * 50 - 20 * 10)


def test_curtailment_stores_and_starts():
    plants = [
        plant("wind", 100, 0, carrier="wind", profile="wind"),
        plant("coal", 100, 30, committable=1, p_min_mw=10, start_cost=500),
    ]
    stores = store(energy_mwh=120, charge_mw=10, discharge_mw=10, cost_per_mwh=1)
    tables = checked(coplan.plan(day([50, 50], plants, profiles={"wind": [0.9, 0.1]}, stores=stores), **EXACT))
    half = 12 * DAYS
    expect(tables.curtailment, "curtailed_mwh", "carrier", half, wind=30)
    expect(tables.curtailment, "curtailed_share", wind=0.3)
    expect(tables.energy_balance, "withdrawal_mwh", per=half, wind=0, coal=0, S=10, D=100)
    expect(tables.cost, "annual_cost", "kind", DAYS, variable=12 * (900 + 10), start_stop=500)
    expect(tables.capacity, "storage_mwh", wind=0, coal=0, S=120)


def test_a_converter_is_counted_at_each_port_and_an_unlimited_capacity_is_empty():
    case = gas_line(
        buses=table("name shunt_mw", ["B", 2]),
        loads=table("name bus p_mw", ["D", "B", 38]),
        heat_loads=table("name bus demand_mw", ["H", "B", 60]),
        converters=table(
            "name input output efficiency output_2 efficiency_2", ["CHP", "node:out", "bus:B", 0.4, "heat:B", 0.5]
        ),
        lost_load={"heat_per_mwh": 900},
    )
    tables = checked(coplan.plan(case, **EXACT, power="dc", gas="transport"))
    balance = tables.energy_balance
    expect(balance.query("name == 'CHP'"), "net_mwh", "place_carrier", YEAR, gas=-100, power=40, heat=50)
    expect(balance.query("carrier == 'shunts'"), "withdrawal_mwh", per=YEAR, B=2)
    expect(balance.query("unserved_mwh > 1"), "unserved_mwh", per=YEAR, H=10)
    expect(tables.cost, "total_cost", per=YEAR, W=2000, H=9000)
    expect(tables.capacity_factor, "capacity_factor", W=0.4, CHP=np.nan, P=np.nan)
    assert "no limit" in tables.notes[-1]


def test_curves_and_bids_cost_what_the_case_says_and_the_tangents_error_stands_apart():
    case = two_buses(
        loads=table("name bus p_mw bid_per_mwh", ["D", "b", 100, None], ["E", "b", 10, 5]),
        cost_points={"name": [*"xyz"], "generator": "cheap", "p_mw": [0, 50, 100], "cost_per_h": [0, 50, 200]},
    ).edit("generators", "dear", cost_per_mw2h=0.1)
    cost = checked(coplan.evaluate(case, {}, **EXACT, tangents=3)).cost
    expect(cost.query("name != ''"), "annual_cost", per=YEAR, cheap=600 + 80, dear=2000 + 160, E=50)
    assert -160 * YEAR <= cost.query("kind == 'linearisation'").annual_cost.item() < 0


def test_risk_and_the_investment_objective_change_only_what_is_counted():
    case = two_buses(scenarios=table("name power", ["low", 0.5], ["high", 1]))
    tables = checked(coplan.evaluate(case, {}, **EXACT, risk_weight=0.5, risk_level=0.5))
    expect(tables.cost, "total_cost", "kind", YEAR, variable=(500 + 2600) / 2, risk=0.5 * (2600 - 1550))
    cost = checked(coplan.evaluate(case, {"L": 1}, **EXACT, objective="investment")).cost
    expect(cost, "total_cost", "kind", variable=0, investment=1e6)
    expect(cost, "annual_cost", "kind", variable=750 * YEAR, investment=1e6)


def test_a_result_over_all_the_draws_says_that_its_tables_are_of_the_kept_ones():
    case = two_buses(uncertainty={"load_std": 0.3, "samples": 12})
    result = coplan.plan(case, **EXACT, scenarios=2, all_draws=True)
    assert result.is_over_draws and "of the 2 kept scenarios" in checked(result).notes[0]


def test_maintenance_is_charged_to_its_asset_and_builds_are_free():
    case = two_buses(
        levels=table("name hours factor", [1, 24, 1], [2, 24, 0.5]),
        maintenance=table("name asset duration cost_per_level", ["T", "cheap", 1, 300]),
    ).edit("generators", "cheap", cost_per_h=10)
    tables = checked(coplan.maintain(case, {"L": 1}, **EXACT))
    expect(tables.cost, "total_cost", "kind", variable=24 * (1000 + 2500), no_load=240, maintenance=300)
    assert tables.cost.query("kind == 'maintenance'").name.item() == "cheap" and "calendar" in tables.notes[0]


@pytest.mark.parametrize("clearing", ["exact", "linear"])
def test_a_markets_rent_is_that_of_its_summary(clearing):
    result = coplan.market(two_buses().edit("loads", "D", p_mw=150), clearing=clearing, **EXACT)
    assert checked(result).congestion_rent.rent.sum() == pytest.approx(120 * 40 * YEAR)
    assert result.summary["congestion_rent"] == pytest.approx(120 * 40 * YEAR)


def test_a_fronts_plan_sheds_load_at_the_fronts_own_price():
    case = two_buses(lost_load={"power_per_mwh": 70}).edit("generators", "dear", p_max_mw=10)
    result = coplan.pareto(case, against="unserved", satisfaction=[1, 0], **EXACT)
    expect(checked(result).cost.query("kind == 'lost_load'"), "total_cost", D=result.costs.lost_load_cost)


def test_with_no_prices_revenue_and_rent_are_refused():
    result = coplan.plan(two_buses(), **EXACT)
    operation = result.operation.assign(price_per_mwh=result.operation.price_per_mwh * np.nan)
    tables = checked(replace(result, operation=operation))
    for name in ("revenue", "congestion_rent"):
        with pytest.raises(coplan.InputError, match=f"{name}: the result has no nodal prices"):
            getattr(tables, name)


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("result-format-*")), ids=lambda path: path.name)
def test_saved_results_of_every_format_have_statistics(folder):
    assert "revenue, congestion_rent" in repr(checked(coplan.load_result(folder)))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_figures_are_those_of_pypsa():
    pypsa = pytest.importorskip("pypsa")
    network, wind, demand = pypsa.Network(), [0.9, 0.2], [100, 80]
    network.set_snapshots([0, 1])
    network.snapshot_weightings.loc[:, :] = YEAR / 2
    network.add("Bus", ["a", "b"])
    network.add("Line", "L", bus0="a", bus1="b", x=0.1, s_nom=60)
    network.add("Generator", "wind", bus="a", p_nom=100, marginal_cost=2, p_max_pu=wind)
    network.add("Generator", "gas", bus="b", p_nom=200, marginal_cost=50)
    network.add("Load", "D", bus="b", p_set=demand)
    network.optimize()
    case = two_buses(
        generators=table(
            "name bus p_max_mw cost_per_mwh profile", ["wind", "a", 100, 2, "w"], ["gas", "b", 200, 50, ""]
        ),
        loads=table("name bus p_mw profile", ["D", "b", 1, "d"]),
        levels=table("name hours", [0, YEAR / 2], [1, YEAR / 2]),
        profiles={"name": [0, 1], "w": wind, "d": demand},
    )
    tables = checked(coplan.evaluate(case, {}, **EXACT))
    for own, column, theirs, names in (
        (tables.capacity, "capacity_mw", "optimal_capacity", ["wind", "gas", "L"]),
        (tables.capacity_factor, "capacity_factor", "capacity_factor", ["wind", "gas", "L"]),
        (tables.energy_balance, "net_mwh", "energy_balance", ["wind", "gas", "D"]),
        (tables.curtailment, "curtailed_mwh", "curtailment", ["wind"]),
        (tables.cost, "annual_cost", "opex", ["wind", "gas"]),
        (tables.revenue, "net_revenue", "revenue", ["wind", "gas", "D"]),
        (tables.congestion_rent, "rent", "revenue", ["L"]),
    ):
        expected = getattr(network.statistics, theirs)(groupby=False).groupby(level=1).sum()
        assert list(own.groupby("name")[column].sum()[names]) == pytest.approx(list(expected[names])), theirs
