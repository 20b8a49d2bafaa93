"""What a result says of its plan: its builds, and its verdict under exact physics."""

import pytest
from hourly import ANY_SIZE, day, plant

import coplan

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")


@pytest.mark.parametrize(("unit_mw", "counts"), [(1e5, [5e-5]), (1, [])])
def test_a_small_part_of_a_unit_is_reported_unless_it_is_no_capacity(unit_mw, counts):
    plants = [plant("old", 100, 50), plant("new", unit_mw, 60, annual_cost=1000, **ANY_SIZE)]
    result = coplan.plan(day([100, 100 + 5e-5 * unit_mw], plants))
    assert result.builds["count"].to_list() == pytest.approx(counts)


def with_two_fuels():
    plants = [
        plant("coal", 100, 20, co2_t_per_mwh=1),
        plant("gas", 100, 60, co2_t_per_mwh=0.4),
        plant("wind", 1, 0, annual_cost=4e5, profile="wind", **ANY_SIZE),
    ]
    return day([60, 90], plants, profiles={"wind": [0.8, 0.2]}, buses={"name": ["B"], "v_min_pu": 0.95})


def test_the_exact_cost_on_a_front_of_investment_includes_running():
    result = coplan.pareto(with_two_fuels(), against="unserved", power="linear-ac", points=2)
    assert result.figures["objectives"][0] == "investment"
    assert result.exact_check.passed and result.exact_check.operating_cost == pytest.approx(8760 * 75 * 20)


def test_a_plan_that_is_held_to_its_co2_may_run_cheaper_in_the_exact_check():
    how = {"against": "co2", "objective": "total", "points": 3, "satisfaction": [0.5, 1]}
    result = coplan.pareto(with_two_fuels(), power="linear-ac", **how)
    assert result.exact_check.total_cost < 0.9 * result.total_cost and result.exact_check.passed


def test_the_comparison_of_models_names_pipes_with_capacities_alone():
    case = coplan.Case(
        nodes={"name": ["N1", "N2"]},
        wells={"name": ["W"], "node": "N1"},
        gas_loads={"name": ["G"], "node": "N2", "demand_mw": 10},
        pipes={"name": ["P"], "from_node": "N1", "to_node": "N2", "max_flow_mw": 60},
    )
    with pytest.raises(coplan.InputError, match="compare_models: does not work with pipes that have capacities alone"):
        coplan.compare_models(case)
