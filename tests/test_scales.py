"""Tangent ranges and stand-in limits follow all that can draw, and are widened where they matter."""

import numpy as np
import pytest
from cases import EXACT, gas_line, table, two_buses

import coplan
from coplan.model import scales

LOSSY = table("name from_bus to_bus r_pu x_pu rating_mva", ["L", "a", "b", 0.05, 0.2, 300])
CURVED = "name bus p_min_mw p_max_mw cost_per_mwh cost_per_mw2h"
PLANT = ["G", "a", 0, 300, 10, 0.1]


def true_cost_per_h():
    """Of 100 MW over the lossy line, half of whose loss is drawn at each end."""
    loss = 0.0
    for _ in range(50):
        loss = 100 * 0.05 / (0.05**2 + 0.2**2) * (0.2 * (100 + loss / 2) / 100) ** 2
    return 10 * (100 + loss) + 0.1 * (100 + loss) ** 2


@pytest.mark.parametrize(
    "demand",
    [
        {},
        {"loads": table("name bus p_mw", ["D", "b", 1]), "levels": table("name hours loads:D", ["all", 8760, 100])},
        {"loads": table("name bus p_mw", ["D", "b", 1]), "scenarios": table("name loads:D", ["only", 100])},
        {"loads": table("name bus p_mw", ["D", "b", 1e4]), "scenarios": table("name power", ["only", 0.01])},
        {"loads": table("name bus p_mw", ["D", "b", 1]), "years": table("name power", [2030, 100])},
        {"loads": None, "generators": table(CURVED, PLANT, ["sink", "b", -100, -100, 0, 0])},
        {"loads": None, "buses": table("name shunt_mw", ["a", 0], ["b", 100])},
        {"loads": None, "links": table("name from_bus to_bus p_min_mw p_max_mw loss_mw", ["K", "a", "b", 0, 0, 100])},
        {
            "loads": None,
            "heat_loads": table("name bus demand_mw", ["H", "b", 10]),
            "heaters": table("name bus efficiency", ["poor", "b", 0.1]),
        },
    ],
)
def test_demand_costs_the_same_however_it_is_entered(demand):
    case = two_buses(**{"lines": LOSSY, "generators": table(CURVED, PLANT), **demand})
    result = coplan.plan(case, power="dc-losses", **EXACT)
    assert 0.99 < result.total_cost / 8760 / true_cost_per_h() <= 1 + 1e-9
    assert result.indices.power_loss_mwh / 8760 == pytest.approx(4.94, rel=0.02)


@pytest.mark.parametrize("power", ["dc-losses", "linear-ac"])
def test_a_dispatchable_load_pays_for_a_circuit_that_halves_its_losses(power):
    generators = table(CURVED, ["G", "a", 0, 300, 50, 0], ["buyer", "b", -100, 0, 500, 0])
    case = two_buses(lines=LOSSY.assign(max_new=1, annual_cost=3e5), generators=generators, loads=None)
    assert list(coplan.plan(case, power=power, **EXACT).builds.name) == ["L"]


@pytest.mark.filterwarnings("ignore:.*unusually large")
def test_tangents_reach_a_scenario_far_above_the_mean():
    scenarios = table("name probability power", ["usual", 0.99, 0.1], ["rare", 0.01, 100])
    case = two_buses(
        lines=LOSSY, generators=table(CURVED, PLANT), loads=table("name bus p_mw", ["D", "b", 1]), scenarios=scenarios
    )
    rare = coplan.plan(case, power="dc-losses", **EXACT).operation.operating_cost_per_h.sel(scenario="rare").item()
    assert 0.99 < rare / true_cost_per_h() <= 1 + 1e-9


@pytest.mark.parametrize("ratios", [[0.3], [0.2, 0.4]])
def test_a_node_with_no_pressure_limit_can_feed_any_regulators(ratios):
    names = ["in", *(f"step{number}" for number in range(len(ratios) - 1)), "out"]
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", *([name, 0, None] for name in names[:-1]), ["out", 16, 20]),
        pipes=None,
        valves=table(
            "name from_node to_node ratio_min ratio_max direction",
            *([f"R{n}", names[n], names[n + 1], 0, ratio, "forward"] for n, ratio in enumerate(ratios)),
        ),
        wells=table(
            "name node cost_per_mwh existing max_new annual_cost",
            ["far", "in", 10, 1, 0, 0],
            ["near", "out", 30, 0, 1, 1],
        ),
    )
    result = coplan.plan(case, workers=1, gap=0)
    assert result.total_cost == pytest.approx(8760 * 100 * 10) and result.summary["exact"]["passed"]


def near_resonance(existing):
    """A series capacitor beside a line: the pair carries 50 and -49 times the load."""
    header = "name from_bus to_bus x_pu existing max_new annual_cost"
    return table(header, ["L", "a", "b", 0.1, existing, 1 - existing, 1], ["C", "a", "b", -0.098, 1, 0, 0])


def test_a_stand_in_limit_that_leaves_no_plan_is_widened():
    case = two_buses(lines=near_resonance(0), generators=table("name bus cost_per_mwh", ["G", "a", 10]))

    def build_it(model):
        model.add_constraints(model.variables["lines_built"].sel(line="L") == 1)

    result = coplan.plan(case, constraints=build_it, **EXACT)
    assert result.operation.line_mw.squeeze().to_numpy() == pytest.approx([-4900, 5000])


def test_a_stand_in_limit_that_binds_is_widened(monkeypatch):
    monkeypatch.setattr(scales, "_LOSSES_AND_LOOPS", 0.1)
    lines = table("name from_bus to_bus x_pu existing max_new annual_cost", ["L", "a", "b", 0.1, 0, 1, 1e6])
    result = coplan.plan(two_buses(lines=lines), **EXACT)
    assert result.total_cost == pytest.approx(1e6 + 8760 * 100 * 10) == result.lower_bound


def test_a_flow_beyond_its_tangents_gets_more(monkeypatch):
    monkeypatch.setattr(scales, "_LOSSES_AND_LOOPS", 0.1)
    monkeypatch.setattr(scales, "_typical_mw", lambda _: (2.0, 2.0))
    result = coplan.plan(two_buses(lines=LOSSY, generators=table(CURVED, PLANT)), power="dc-losses", **EXACT)
    assert 0.99 < result.total_cost / 8760 / true_cost_per_h() <= 1 + 1e-9


def test_a_candidate_that_earns_without_limit_is_refused():
    links = table(
        "name from_bus to_bus cost_per_mwh existing max_new", ["out", "a", "b", -1, 0, 1], ["back", "b", "a", 0, 1, 0]
    )
    with pytest.raises(coplan.InputError, match="no lower limit"):
        coplan.plan(two_buses(links=links), **EXACT)


@pytest.mark.parametrize("gas", ["weymouth", "transport"])
def test_the_bounds_on_gas_flow_leave_prices_alone(gas):
    case = gas_line(gas_loads=table("name node demand_mw", ["G", "out", 128]), lost_load={"gas_per_mwh": 900})
    prices = coplan.plan(case, gas=gas, **EXACT).operation.gas_price_per_mwh
    assert np.ravel(prices) == pytest.approx([10, 10])


def test_a_least_flow_may_circulate_more_gas_than_is_used():
    pipes = table(
        "name from_node to_node k_mw_per_bar min_flow_mw", ["P", "in", "out", 5, 500], ["Q", "out", "in", 5, None]
    )
    result = coplan.plan(gas_line(pipes=pipes), gas="transport", **EXACT)
    assert result.total_cost == pytest.approx(8760 * 100 * 10)


@pytest.mark.parametrize("currency", [1e-6, 1, 1e6])
def test_the_exact_check_and_fresh_draws_do_not_depend_on_the_currency(currency):
    generators = table(CURVED, ["G", "a", 0, 300, 10 * currency, 0.1 * currency]).assign(q_max_mvar=200)
    case = two_buses(lines=LOSSY, generators=generators, uncertainty={"load_std": 0.01, "scenarios": 1})
    with pytest.warns(coplan.CoplanWarning, match=r"linear cost is 6.87% below"):
        result = coplan.plan(case, workers=1)
    assert coplan.out_of_sample(result, 5, workers=1)["mean"].unserved_mwh == 0


def test_the_reduction_weighs_a_load_by_its_peak_however_that_is_entered():
    loads, drawn = (
        table("name bus p_mw", ["D", "b", 100], ["E", "a", 5]),
        {"load_std": 0.1, "samples": 50, "scenarios": 3},
    )
    plain = two_buses(loads=loads, uncertainty=drawn)
    other = plain.replace(loads=loads.assign(p_mw=[1, 5]), levels=table("name hours loads:D", ["all", 8760, 100]))
    assert coplan.plan(other, **EXACT).total_cost == pytest.approx(coplan.plan(plain, **EXACT).total_cost)


def quadratic_plant_beside(*other, **changes):
    """The plant's marginal cost reaches 30 $/MWh at 100 MW, which the existing line carries."""
    plants = table("name bus p_min_mw p_max_mw cost_per_mwh cost_per_mw2h", ["g", "a", 0, 9999, 10, 0.1], *other)
    lines = table("name from_bus to_bus x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.1, 150, 2, 4e6])
    return two_buses(generators=plants, lines=lines, **changes)


@pytest.mark.parametrize("square", [0, 1e-4])
def test_a_placeholder_for_exports_does_not_coarsen_the_tangents(square):
    result = coplan.plan(quadratic_plant_beside(["tie", "b", -9999, 9999, 30, square]), **EXACT)
    assert result.builds.empty and result.total_cost / 8760 == pytest.approx(2000, rel=0.02)


def test_a_placeholder_for_a_bid_does_not_coarsen_the_tangents():
    loads = table("name bus p_mw bid_per_mwh bid_slope", ["d", "b", 9999, 50, 0.2])
    result = coplan.plan(quadratic_plant_beside(loads=loads), **EXACT)
    assert result.builds.empty and result.operation.load_mw.item() == pytest.approx(100, rel=0.2)


def test_tangents_that_miss_much_of_the_cost_are_named():
    loads = table("name bus p_mw", ["d", "b", 100], ["far", "c", 20_000])
    case = quadratic_plant_beside(["free", "c", 0, 30_000, 0, 0], buses=table("name", *"abc"), loads=loads)
    with pytest.warns(coplan.CoplanWarning, match="tangents understate"):
        coplan.plan(case, **EXACT)


def test_an_infeasible_case_with_no_pressure_limit_is_called_infeasible():
    case = two_buses(
        lines=None,
        generators=table("name bus gas_node efficiency", ["g", "b", "out", 0.3]),
        nodes=table("name", ["in"], ["out"]),
        pipes=table("name from_node to_node k_mw_per_bar", ["P", "in", "out", 0.2]),
        wells=table("name node max_mw", ["W", "in", 10]),
    )
    with pytest.raises(coplan.InfeasibleError):
        coplan.plan(case, **EXACT)
