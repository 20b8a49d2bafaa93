"""The values of co-planning and of information, risk, fresh draws, reasons and sweeps."""

import numpy as np
import pytest
from cases import gas_line, random_case, table, two_buses

import coplan
from coplan.uncertainty.scenarios import make_scenarios

FACTORS, CHANCES = np.array([0.4, 0.55, 0.7, 1.5]), np.array([0.4, 0.4, 0.15, 0.05])


def uncertain(line_cost=1.5e6):
    case = two_buses(scenarios=table("name probability power", *zip("abcd", CHANCES, FACTORS, strict=True)))
    return case.replace(lines=case.lines.assign(annual_cost=line_cost), study={"gap": 1e-7})


def running(circuits):
    cheap = np.minimum(100 * FACTORS, 60 * circuits)
    return 8760 * (10 * cheap + 50 * (100 * FACTORS - cheap))


def test_perfect_information_beats_the_stochastic_plan_which_beats_the_mean_value_plan():
    costs = coplan.value_of_information(uncertain()).total_cost
    foreseen = CHANCES @ np.minimum(running(1), running(2) + 1.5e6)
    assert costs.to_numpy() == pytest.approx([foreseen, CHANCES @ running(2) + 1.5e6, CHANCES @ running(1)])
    assert costs["perfect information"] < costs["stochastic"] < costs["mean value"]


@pytest.mark.slow
def test_that_order_holds_with_gas_and_heat():
    costs = coplan.value_of_information(random_case(2), power="dc", gap=1e-6, directions="snapshot").total_cost
    assert (np.diff(costs) >= -1e-5 * costs["stochastic"]).all()


def test_co_planning_avoids_a_plant_that_needs_a_costly_pipe():
    gas = gas_line(
        pipes=table("name from_node to_node k_mw_per_bar max_new annual_cost", ["P", "in", "out", 3, 1, 9e6])
    )
    case = two_buses(
        generators=table(
            "name bus p_max_mw cost_per_mwh gas_node efficiency existing max_new annual_cost",
            ["coal", "b", 100, 25, None, None, 0, 1, 2e6],
            ["fired", "b", 100, 0, "out", 0.5, 0, 1, 2e6],
        ),
        **{name: getattr(gas, name) for name in ("nodes", "wells", "gas_loads")},
        pipes=gas.pipes.assign(max_new=2),
    )
    values = coplan.value_of_coplanning(case)
    assert values.builds.tolist() == ["coal", "fired; P ×2"]
    assert values.extra_cost["sequential"] == pytest.approx(18e6 - 8760 * 100 * 5)


@pytest.mark.parametrize(
    ("weight", "method"), [(0.1, "direct"), (0.6, "direct"), (0.1, "decompose"), (0.6, "decompose")]
)
def test_cvar_matches_enumeration(weight, method):
    def objective(circuits):
        costs = running(circuits)
        cvar = min(value + CHANCES @ (costs - value).clip(min=0) / 0.1 for value in costs)
        return 4e6 * (circuits - 1) + (1 - weight) * CHANCES @ costs + weight * cvar, cvar

    result = coplan.plan(uncertain(4e6), risk_weight=weight, risk_level=0.9, method=method)
    assert (result.total_cost, result.summary["cvar"]) == pytest.approx(min(objective(1), objective(2)), rel=1e-6)
    assert len(result.builds) == (weight > 0.5) and result.gap < 1e-5
    assert result.operation.price_per_mwh.sel(bus="a").to_numpy() == pytest.approx(10)


def cap_coal(model):
    model.add_constraints(model.variables["generator_mw"].sel(generator="coal").sum() <= 900)


@pytest.mark.parametrize(("seed", "tree", "hook"), [(0, True, None), (1, False, None), (2, True, cap_coal)])
@pytest.mark.slow
def test_a_decomposed_cvar_over_several_levels_matches_one_milp(seed, tree, hook, monkeypatch):
    monkeypatch.setattr("coplan.solve.benders.algorithm._MOST_FOR_BRANCH_AND_CUT", 80 * tree)
    settings = {"risk_weight": 0.8, "risk_level": 0.7, "scenarios": 8, "power": "dc", "gap": 1e-6, "verify": False}
    direct, split = (
        coplan.plan(random_case(seed), constraints=hook, method=method, **settings)
        for method in ("direct", "decompose")
    )
    assert split.total_cost == pytest.approx(direct.total_cost, rel=2e-6) and split.gap <= 2e-6
    assert split.summary["cvar"] == pytest.approx(direct.summary["cvar"], rel=1e-5)


def test_a_decomposition_keeps_a_budget_on_the_running_cost():
    def budget(model):
        mw = model.variables["generator_mw"]
        cost = mw * case.generators.cost_per_mwh.rename_axis("generator").to_xarray()
        model.add_constraints(cost.sum() * 8760 <= (running(1).sum() + running(2).sum()) / 2)

    case = uncertain(4e6)
    assert coplan.plan(case).builds.empty
    result = coplan.plan(case, constraints=budget, method="decompose")
    assert result.total_cost == pytest.approx(4e6 + CHANCES @ running(2))


def test_fresh_draws_bracket_the_true_mean():
    case = two_buses(uncertainty={"load_std": 0.1, "samples": 50, "scenarios": 3})
    result = coplan.evaluate(
        case.replace(generators=case.generators.head(1), lost_load={"power_per_mwh": 100}), {"L": 1}
    )
    sample = coplan.out_of_sample(result, 800, confidence=0.999)
    # A normal load of 100 ± 10 MW exceeds 120 MW by 10 × 0.008491 MW on average.
    assert 0 < sample.low.unserved_mwh < 8760 * 0.08491 < sample.high.unserved_mwh
    assert sample.low.total_cost < 1e6 + 8760 * (1000 + 90 * 0.08491) < sample.high.total_cost
    assert sample.in_sample.to_numpy() == pytest.approx([result.total_cost, result.draws.unserved_mwh.mean()])
    with pytest.raises(coplan.InputError, match="nothing to draw from"):
        coplan.out_of_sample(coplan.plan(two_buses()))


def test_the_cost_reduction_keeps_the_costliest_draws():
    # Only the small load behind the weak line can become dear, which its size in MW does not show.
    loads = table("name bus p_mw", ["big", "a", 900], ["small", "b", 55])
    case = two_buses(loads=loads, uncertainty={"load_std": 0.1, "samples": 200, "scenarios": 10, "reduction": "cost"})
    case = case.replace(
        generators=case.generators.assign(p_max_mw=None, cost_per_mwh=[0, 50]), lines=case.lines.assign(max_new=0)
    )
    result, draws = coplan.plan(case), make_scenarios(case, 200).load_factor.sel(load="small").to_numpy()
    assert np.sort(result.scenarios.load_factor.sel(load="small"))[-2:] == pytest.approx(np.sort(draws)[-2:])
    assert result.total_cost == pytest.approx(8760 * 50 * (55 * draws - 60).clip(min=0).mean(), rel=0.1)


def test_explain_prices_each_asset_and_the_nearest_rejected():
    generators = table(
        "name bus p_max_mw cost_per_mwh existing max_new annual_cost",
        ["cheap", "a", 200, 10, 1, 0, 0],
        ["dear", "b", 200, 50, 1, 0, 0],
        ["near", "b", 10, 0, 0, 1, 1e6],
        ["far", "b", 10, 0, 0, 1, 9e6],
    )
    reasons = coplan.explain(coplan.plan(two_buses(generators=generators)), rejected=1)
    assert reasons[["name", "built"]].to_numpy().tolist() == [["L", True], ["near", False]]
    assert reasons.extra_cost.to_numpy() == pytest.approx([8760 * 40 * 40 - 1e6, 1e6 - 8760 * 100])
    assert "lines at their rating: L" in reasons.reason[0]
    needed = coplan.explain(coplan.plan(two_buses(generators=generators.head(1)))).iloc[0]
    assert needed.extra_cost == np.inf and "40.0 MW" in needed.reason


def test_a_sweep_gathers_its_plans_and_marks_the_infeasible():
    case = two_buses()
    swept = coplan.sweep(case, {"demand": [1, 3], "budgets.lines": [0, 2e6]})
    assert swept.status.to_numpy().tolist() == [["optimal", "optimal"], ["infeasible", "optimal"]]
    assert swept.built.sel(asset="lines:L", demand=1).to_numpy().tolist() == [0, 1]
    assert swept.total_cost.sel(demand=1).to_numpy() == pytest.approx([8760 * 2600, 8760 * 1000 + 1e6])
    priced = coplan.sweep(case, {"case": {"half": case.scale_demand(0.5)}, "power_price": [2]})
    assert priced.total_cost.item() == pytest.approx(8760 * 1000)
    with pytest.raises(coplan.InputError, match=r"did you mean 'budgets\.lines'"):
        coplan.sweep(case, {"budget.lines": [1]})
