"""A derived study keeps every part of the study that it comes from, or names what it cannot keep."""

import pickle
import warnings

import numpy as np
import pytest
from cases import gas_line, table, two_buses

import coplan
from coplan.uncertainty.scenarios import make_scenarios
from tests.crosscheck.problem import Problem

pytestmark = pytest.mark.slow

EXACT = {"workers": 1, "gap": 0, "verify": False}
DRAWN = {"load_std": 0.1, "samples": 20, "scenarios": 3}
YEAR = 8760


def with_scenarios(case, scenarios):
    """The case with these `scenarios` as its own table."""
    return Problem(case, {}).with_scenarios(scenarios).case


def must_run(model):
    model.add_constraints(model.variables["generator_mw"].sel(generator="dear") >= 60)


def summed_limit(model):
    model.add_constraints(model.variables["generator_mw"].sel(generator="cheap").sum() <= 200)


def coal_and_clean(**changes):
    parts = {
        "buses": table("name", ["a"]),
        "generators": table(
            "name bus p_max_mw cost_per_mwh co2_t_per_mwh", ["coal", "a", 200, 10, 1], ["clean", "a", 200, 50, 0]
        ),
        "loads": table("name bus p_mw", ["D", "a", 100]),
        "study": {"power": "dc"},
    }
    return coplan.Case(**{**parts, **changes})


def two_circuits(dear_mw=50, **changes):
    """Under preventive N-1 they bring 60 MW, so a load above 60 + `dear_mw` cannot be served securely."""
    case = two_buses(**{"study": {"power": "dc", "security": "lines"}, **changes})
    return case.replace(
        lines=case.lines.assign(existing=2, max_new=0), generators=case.generators.assign(p_max_mw=[200, dear_mw])
    )


def fresh_loads(case, draws, seed):
    drawn = make_scenarios(case.replace(uncertainty={"samples": draws}), draws, seed)
    return drawn.load_factor.to_numpy() * case.loads.p_mw.to_numpy()


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = call()
    return answer, "\n".join(str(item.message) for item in caught if item.category is coplan.CoplanWarning)


# The planner's own constraints


def test_explain_and_fresh_draws_keep_the_constraints():
    case = two_buses(uncertainty={**DRAWN, "load_std": 0.01})
    result = coplan.plan(case, constraints=must_run, **EXACT)
    assert coplan.explain(result).extra_cost.tolist() == pytest.approx([1e6])
    mean = coplan.out_of_sample(result, 10, seed=1)["mean"].total_cost
    assert mean == pytest.approx(YEAR * (60 * 50 + (fresh_loads(case, 10, 1).mean() - 60) * 10))


def test_a_result_that_has_lost_its_constraints_asks_for_them(tmp_path):
    case = two_buses(uncertainty={**DRAWN, "load_std": 0.01, "samples": 40})
    result = coplan.plan(case, constraints=lambda model: must_run(model), **EXACT)
    result.save(tmp_path)
    for copy in (coplan.load_result(tmp_path), pickle.loads(pickle.dumps(result))):
        for question in (coplan.explain, coplan.out_of_sample):
            with pytest.raises(coplan.InputError, match="give the same function as constraints="):
                question(copy)
        assert coplan.explain(copy, constraints=must_run).extra_cost[0] == pytest.approx(1e6)
        assert coplan.explain(copy, constraints=None).extra_cost[0] < 0


def first_scenario(model):
    model.add_constraints(model.variables["generator_mw"].sel(generator="dear").isel(scenario=0) >= 10)


def shared_peak(model):
    peak = model.add_variables(0, 90, name="peak")
    model.add_constraints(model.variables["generator_mw"].sel(generator="cheap") - peak <= 0)


@pytest.mark.parametrize("constraints", [summed_limit, first_scenario, shared_peak])
def test_constraints_across_scenarios_are_refused_where_scenarios_are_parted(constraints):
    case = two_buses(uncertainty=DRAWN)
    with pytest.raises(coplan.InputError, match="link several scenarios"):
        coplan.value_of_information(case, constraints=constraints, **EXACT)
    with pytest.raises(coplan.InputError, match="link several scenarios"):
        coplan.out_of_sample(coplan.plan(case, constraints=constraints, **EXACT), 4)


def test_a_sum_over_the_one_scenario_of_a_plan_holds_in_each_draw():
    case = two_buses(uncertainty={**DRAWN, "scenarios": 1})
    result = coplan.plan(case, constraints=summed_limit, **EXACT)
    mean = coplan.out_of_sample(result, 4, seed=1)["mean"].total_cost
    assert mean == pytest.approx(1e6 + YEAR * 10 * fresh_loads(case, 4, 1).mean())


def test_explain_names_a_constraint_that_needs_an_asset():
    def build_it(model):
        model.add_constraints(model.variables["lines_built"] >= 1)

    row = coplan.explain(coplan.plan(two_buses(), constraints=build_it, **EXACT)).iloc[0]
    assert row.extra_cost == np.inf and "your own constraints" in row.reason


# Fresh draws


def test_an_insecure_draw_leaves_the_others_secure():
    case = two_circuits(uncertainty={"load_std": 0.1, "scenarios": 1})
    loads = fresh_loads(case, 30, 1)[:, 0]
    insecure = loads > 110
    cheap = np.where(insecure, np.minimum(loads, 120), 60)
    with pytest.warns(coplan.CoplanWarning, match=f"in {insecure.sum()} of 30 draws .* outage of line L"):
        sample = coplan.out_of_sample(coplan.plan(case, **EXACT), 30, seed=1, workers=1)
    assert sample.attrs["insecure_draws"] == insecure.sum() > 0
    assert sample["mean"].total_cost == pytest.approx(YEAR * (10 * cheap + 50 * (loads - cheap)).mean())


def test_each_draw_has_its_own_gas_directions():
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", ["in", 30, 70], ["out", 30, 70]),
        pipes=table("name from_node to_node k_mw_per_bar", ["P", "in", "out", 50]),
        wells=table("name node max_mw cost_per_mwh", ["W", "in", 100, 10], ["V", "out", 100, 10]),
        gas_loads=table("name node demand_mw", ["G", "in", 80], ["H", "out", 80]),
        uncertainty={"load_std": 0.2, "scenarios": 1},
    )
    result = coplan.plan(case, **EXACT)
    weymouth, transport = (coplan.out_of_sample(result, 30, gas=gas)["mean"] for gas in ("weymouth", "transport"))
    assert weymouth.to_numpy() == pytest.approx(transport.to_numpy(), abs=1e-3)


@pytest.mark.parametrize("cap_mw", [90, 130])
def test_a_co2_cap_holds_for_the_mean_of_the_draws_whatever_the_batches(cap_mw, monkeypatch):
    monkeypatch.setattr("coplan.planning.size._COMPONENT_SNAPSHOTS_AT_ONCE", 8)
    case = coal_and_clean(carbon={"cap_t": cap_mw * YEAR}, uncertainty={**DRAWN, "load_std": 0.3})
    load = fresh_loads(case, 8, 1).mean()
    coal = min(load, cap_mw)
    mean = coplan.out_of_sample(coplan.plan(case, **EXACT), 8, seed=1)["mean"].total_cost
    assert mean == pytest.approx(YEAR * (10 * coal + 50 * (load - coal)))


def test_each_draw_has_its_own_switches():
    lines = table(
        "name from_bus to_bus x_pu rating_mva switchable",
        ["strong", "a", "b", 0.1, 55, 0],
        ["weak", "a", "b", 0.1, 20, 1],
    )
    case = two_buses(lines=lines, uncertainty={"load_std": 0.3, "scenarios": 1})
    result = coplan.plan(case, switching=True, **EXACT)
    loads = fresh_loads(case, 3, 1)
    cheap = np.minimum(loads, 55)
    mean = coplan.out_of_sample(result, 3, seed=1)["mean"].total_cost
    assert mean == pytest.approx(YEAR * (10 * cheap + 50 * (loads - cheap)).mean())


# The two values


def turbine_or_clean(at_well=0.0, at_turbine=0.0, **changes):
    parts = {
        "generators": table(
            "name bus p_max_mw gas_node efficiency co2_t_per_mwh existing max_new annual_cost",
            ["turbine", "a", 100, "y", 0.5, at_turbine, 0, 1, 5e6],
            ["clean", "a", 100, None, None, 0, 0, 1, 35e6],
        ),
        "nodes": table("name p_min_bar p_max_bar", ["x", 30, 70], ["y", 30, 70]),
        "pipes": table("name from_node to_node k_mw_per_bar max_new annual_cost", ["P", "x", "y", 50, 1, 1e6]),
        "wells": table("name node max_mw cost_per_mwh co2_t_per_mwh", ["W", "x", 1000, 10, at_well]),
    }
    return coal_and_clean(**{**parts, **changes})


def limit_the_pipe(model):
    model.add_constraints(model.variables["pipe_mw"].sel(pipe="P") <= 500)
    model.add_constraints(model.variables["well_mw"].sel(well="W") <= 500)


@pytest.mark.parametrize(
    ("changes", "constraints", "builds"),
    [
        ({"at_well": 0.2, "carbon": {"price_per_t": 100}}, None, "clean"),
        ({"at_turbine": 0.4, "carbon": {"price_per_t": 100}}, None, "clean"),
        ({"at_well": 0.2, "carbon": {"cap_t": 0}}, None, "clean"),
        (
            {"contingencies": table("name asset", ["dig", "P"]), "study": {"power": "dc", "security": "listed"}},
            None,
            "turbine; P",
        ),
        ({"gas_loads": table("name node demand_mw", ["biogas", "x", -20])}, None, "turbine"),
        ({}, limit_the_pipe, "turbine"),
    ],
)
def test_with_ample_gas_co_planning_is_worth_nothing(changes, constraints, builds):
    values = coplan.value_of_coplanning(turbine_or_clean(**changes), constraints=constraints, **EXACT)
    assert values.builds.tolist() == [builds] * 2
    assert values.extra_cost["sequential"] == pytest.approx(0, abs=1)


LOW_OR_HIGH = table("name probability power", ["low", 0.5, 0.5], ["high", 0.5, 1.1])


def test_a_cap_on_expected_co2_that_is_met_anyway_costs_perfect_information_nothing():
    case = coal_and_clean(scenarios=LOW_OR_HIGH, carbon={"cap_t": 80 * YEAR})
    values, said = warnings_of(lambda: coplan.value_of_information(case, **EXACT))
    assert values.total_cost.to_numpy() == pytest.approx(80 * 10 * YEAR) and not said


@pytest.mark.parametrize("years", [None, table("name carbon_cap", [2030, 1], [2031, 0.5])])
def test_a_cap_that_binds_is_shared_as_in_the_stochastic_plan(years):
    case = coal_and_clean(scenarios=LOW_OR_HIGH, carbon={"cap_t": 70 * YEAR}, years=years)
    with pytest.warns(coplan.CoplanWarning, match="cap_t"):
        values = coplan.value_of_information(case, **EXACT)
    coal = np.array([70] if years is None else [70, 35])
    assert values.total_cost.to_numpy() == pytest.approx(YEAR * (10 * coal + 50 * (80 - coal)).sum())
    assert values.lower_bound["perfect information"] == pytest.approx(YEAR * 800 * len(coal))


def test_a_mean_value_plan_that_fails_an_outage_is_no_cheaper():
    case = two_circuits(dear_mw=30, scenarios=LOW_OR_HIGH)
    case = case.replace(lines=case.lines.assign(max_new=1, annual_cost=2e7))
    costs = coplan.value_of_information(case, **EXACT).total_cost
    assert costs["perfect information"] < costs["stochastic"] < costs["mean value"] == np.inf


def test_the_value_of_information_says_that_it_leaves_out_risk():
    with pytest.warns(coplan.CoplanWarning, match="risk_weight"):
        coplan.value_of_information(two_buses(scenarios=LOW_OR_HIGH, study={"power": "dc", "risk_weight": 0.5}))


# Sweeps


def test_schedules_scale_with_demand_as_with_a_level():
    case = coal_and_clean(study={"power": "dc", "dispatch": "scheduled"})
    case = case.replace(generators=case.generators.assign(schedule_mw=[80, None]))
    for key, cost in {"demand": 2700, "power_demand": 2700, "gas_demand": 1800}.items():
        assert coplan.sweep(case, {key: [1.5]}, **EXACT).total_cost.item() == pytest.approx(YEAR * cost)


def test_a_price_factor_scales_cost_points_as_a_year_does():
    case = coal_and_clean(cost_points=table("name generator p_mw cost_per_h", [1, "coal", 0, 0], [2, "coal", 90, 450]))
    dearer = coplan.plan(case.replace(years=table("name power_price", [2030, 2])), **EXACT).total_cost
    assert coplan.sweep(case, {"power_price": [2]}, **EXACT).total_cost.item() == pytest.approx(dearer)


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("study.seed", [1, 2]),
        ("uncertainty.seed", [1, 2]),
        ("uncertainty.scenarios", [1, 2]),
        ("study.scenarios", [1, 2]),
    ],
)
def test_a_swept_value_overrides_a_setting(key, values):
    case, name = two_buses(uncertainty=DRAWN, study={"power": "dc", "seed": 7, "scenarios": 4}), key.split(".")[1]
    with pytest.warns(coplan.CoplanWarning, match=f"setting {name}: has no effect"):
        swept = coplan.sweep(case, {key: values}, **EXACT, **{name: 5})
    planned = [coplan.plan(case, **EXACT, **{name: value}).total_cost for value in values]
    assert swept.total_cost.to_numpy() == pytest.approx(planned) and planned[0] != planned[1]


def test_a_sweep_names_keys_that_can_have_no_effect():
    with pytest.raises(coplan.InputError, match=r"overridden by study\.seed"):
        coplan.sweep(two_buses(), {"study.seed": [1], "uncertainty.seed": [2]})
    with pytest.warns(coplan.CoplanWarning, match="scheduling.max_tasks: has no effect"):
        coplan.sweep(two_buses(), {"scheduling.max_tasks": [1]})


# Scenarios chosen by cost


def ranked_by_cost(**changes):
    """Only the small load can become dear, which its size in MW does not show."""
    case = two_buses(
        loads=table("name bus p_mw", ["big", "a", 900], ["small", "b", 55]),
        uncertainty={"load_std": 0.1, "samples": 60, "scenarios": 6, "reduction": "cost"},
        **changes,
    )
    return case.replace(generators=case.generators.assign(p_max_mw=2000, cost_per_mwh=[0, 50]))


def test_explain_keeps_the_scenarios_of_the_plan():
    case = ranked_by_cost(budgets={"lines": 0})
    case = case.replace(lines=case.lines.assign(annual_cost=1, rating_mva=50))
    result = coplan.plan(case, **EXACT)
    more = coplan.evaluate(with_scenarios(case.replace(budgets=None), result.scenarios), {"L": 1}, **EXACT)
    assert coplan.explain(result).extra_cost[0] == pytest.approx(more.total_cost - result.total_cost)


def test_the_cost_reduction_ranks_under_the_constraints_or_says_not():
    def limit_the_line(model):
        model.add_constraints(model.variables["line_mw"] <= 50)

    case = ranked_by_cost()
    case = case.replace(lines=case.lines.assign(rating_mva=500, max_new=0))
    kept = coplan.plan(case, constraints=limit_the_line, **EXACT).scenarios.load_factor.sel(load="small")
    assert float(kept.max()) * 55 == pytest.approx(fresh_loads(case, 60, 0)[:, 1].max())
    with pytest.warns(coplan.CoplanWarning, match="ranks the draws without your own constraints"):
        coplan.plan(case, constraints=first_scenario, **EXACT)


def test_every_study_takes_the_cost_reduction():
    case = ranked_by_cost(maintenance=table("name asset duration", ["paint", "dear", 1]))
    case = case.replace(generators=case.generators.assign(existing=2))
    planned = coplan.plan(case, **EXACT).scenarios
    for result in (
        coplan.market(case, {}, workers=1),
        coplan.maintain(case, **EXACT),
        coplan.pareto(case, against="congestion", **EXACT),
        coplan.pareto(case, scenarios=6, population=4, generations=1, workers=1),
    ):
        assert result.scenarios.equals(planned)


# The dispatch under an objective of investment alone


def test_the_dispatch_shown_sheds_no_more_than_the_objective_counts():
    result = coplan.plan(two_buses(lost_load={"power_per_mwh": 30}), objective="investment", **EXACT)
    assert result.total_cost == pytest.approx(0, abs=1e-3)
    assert result.operation.generator_mw.to_numpy().ravel() == pytest.approx([60, 40])


# The comparison of models


def test_the_exact_row_keeps_the_schedules_and_names_what_it_lacks():
    case = two_buses(study={"dispatch": "scheduled"}, carbon={"cap_t": 1e9})
    case = case.replace(generators=case.generators.assign(schedule_mw=[30, None]))
    with pytest.warns(coplan.CoplanWarning, match="exact row does not apply the CO2 cap"):
        costs = coplan.compare_models(case).running_cost
    assert costs.to_numpy() == pytest.approx(YEAR * (30 * 10 + 70 * 50), rel=1e-4)


# Fronts


def linked(**columns):
    links = table("name from_bus to_bus p_min_mw p_max_mw max_new annual_cost", ["K", "a", "b", -30, 30, 1, 1e6])
    return two_buses(lines=None, links=links.assign(**columns))


@pytest.mark.parametrize("how", [{"against": "congestion", "gap": 0}, {"population": 4, "generations": 3}])
@pytest.mark.parametrize("price", [0, 5])
def test_a_full_link_is_congested(how, price):
    front = coplan.pareto(linked(cost_per_mwh=price), workers=1, verify=False, **how).front
    assert front.congestion_cost.to_numpy() == pytest.approx(YEAR * (40 - price) * np.array([70, 40]))


def test_no_money_is_made_by_circling_through_an_unlimited_link():
    case = linked(cost_per_mwh=1, max_new=0).replace(lines=two_buses().lines)
    assert coplan.pareto(case, against="congestion", **EXACT).front.congestion_cost.min() < YEAR * 30 * 1.01


def test_an_exact_front_has_no_plan_that_burns_a_surplus_in_fictitious_losses():
    # Of the 102 MW that must run, the line truly loses about 1; only the second line can take the rest away.
    case = two_buses(
        buses=table("name", ["a"], ["b"], ["c"]),
        lines=table(
            "name from_bus to_bus r_pu x_pu rating_mva existing max_new annual_cost",
            ["L", "a", "b", 0.01, 0.1, 300, 1, 0, 0],
            ["M", "a", "c", 0, 0.1, 300, 0, 1, 1e6],
        ),
        generators=table("name bus p_min_mw p_max_mw", ["must", "a", 102, 200], ["local", "c", 0, 200]),
        loads=table("name bus p_mw", ["D", "b", 100], ["E", "c", 10]),
        study={"power": "dc-losses"},
    )
    assert coplan.pareto(case, against="unserved", **EXACT).front.builds.tolist() == ["M"]


def test_a_search_takes_the_scenarios_of_the_case():
    case = two_buses(uncertainty=DRAWN, study={"power": "dc", "scenarios": 4})
    assert coplan.pareto(case, population=4, generations=1, workers=1).scenarios.sizes["scenario"] == 4


# What market, pareto and maintain cannot apply


def calendar(**changes):
    return two_buses(
        levels=table("name hours factor", ["mon", 24, 0.5], ["tue", 24, 1], ["wed", 24, 0.8]),
        maintenance=table("name asset duration", ["overhaul", "dear", 1]),
        **changes,
    )


STUDIES = {
    "market": lambda case, **more: coplan.market(case, workers=1, **more),
    "search": lambda case, **more: coplan.pareto(case, population=4, generations=1, workers=1, **more),
    "exact": lambda case, **more: coplan.pareto(case, against="congestion", workers=1, **more),
    "maintain": lambda case, **more: coplan.maintain(case, workers=1, **more),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_setting_of_the_case_that_is_overridden_is_named(study):
    assert not warnings_of(lambda: STUDIES[study](calendar()))[1]
    settings = {"power": "dc-losses", "security": "lines", "risk_weight": 0.5, "loss_price": 1.0, "form": "minlp"}
    result, said = warnings_of(lambda: STUDIES[study](calendar(study={**settings, "verify": False})))
    for name, value in settings.items():
        assert (result.settings[name] == value) != (f"[study] {name}:" in said)


@pytest.mark.parametrize(
    ("study", "setting"), [("market", "population"), ("search", "points"), ("exact", "generations")]
)
def test_a_setting_of_another_method_is_named(study, setting):
    with pytest.warns(coplan.CoplanWarning, match=f"setting {setting}: has no effect"):
        STUDIES[study](two_buses(), **{setting: 5})


@pytest.mark.parametrize("study", ["search", "exact"])
def test_a_front_says_that_it_sheds_no_load(study):
    with pytest.warns(coplan.CoplanWarning, match=r"\[lost_load\]"):
        STUDIES[study](two_buses(lost_load={"power_per_mwh": 20}))


def test_maintenance_charges_nothing_for_what_is_built(tmp_path):
    result = coplan.maintain(calendar(), {"L": 1}, **EXACT)
    assert (result.total_cost, result.lower_bound) == pytest.approx((55_200, 55_200))
    result.save(tmp_path)
    loaded = coplan.load_result(tmp_path)
    assert loaded.total_cost == result.total_cost and loaded.builds.equals(result.builds)
    assert loaded.case == calendar()


def test_maintenance_keeps_the_switching_of_the_case():
    case = calendar(study={"power": "dc", "switching": False})
    case = case.replace(lines=case.lines.assign(switchable=1))
    assert coplan.maintain(case, **EXACT).switches is None
    assert coplan.maintain(case, switching=True, **EXACT).switches is not None


@pytest.mark.parametrize("method", ["joint", "alternate"])
def test_maintenance_keeps_a_co2_cap_over_its_calendar(method):
    case = calendar(carbon={"cap_t": 24 * 150})
    case = case.replace(generators=case.generators.assign(co2_t_per_mwh=[1, 0]))
    result = coplan.maintain(case, {"L": 1}, method=method, **EXACT)
    assert result.total_cost == pytest.approx(24 * (150 * 10 + 80 * 50))


@pytest.mark.parametrize("currency", [1e-6, 1e6])
def test_an_exact_front_does_not_depend_on_the_currency(currency):
    case = two_buses()
    case = case.replace(
        lines=case.lines.assign(annual_cost=1e6 * currency),
        generators=case.generators.assign(cost_per_mwh=[10 * currency, 50 * currency]),
    )
    front = coplan.pareto(case, against="congestion", workers=1, gap=0, verify=False).front
    points = front[["investment", "congestion_cost"]].to_numpy() / currency
    assert points.ravel() == pytest.approx([0, 8760 * 40 * 40, 1e6, 0], abs=5)
