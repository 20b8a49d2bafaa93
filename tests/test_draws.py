"""Plans for all the draws, against the same draws as plain scenarios and against sums done by hand."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import EXACT, random_case, table, two_buses

import coplan
from coplan.cli import main
from coplan.planning import draw_trials, over_draws
from coplan.solve.sampled.probing import Probes
from coplan.uncertainty.draws import OTHER_SEEDS
from coplan.uncertainty.representative import representative
from coplan.uncertainty.scenarios import make_scenarios

pytestmark = pytest.mark.filterwarnings("ignore:on .* fresh draws")
HOURS, LOST_LOAD = 8760, 3000


@pytest.fixture(autouse=True)
def too_many_draws_for_one_model(monkeypatch):
    monkeypatch.setattr(over_draws, "_SMALL", 100)


def thin_line(samples=600, **uncertainty):
    """50 MW of load behind a 60 MW line. Only the rare draws beyond that pay for a second line."""
    return two_buses(
        lines=table("name from_bus to_bus x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.1, 60, 1, 4e5]),
        generators=table("name bus p_max_mw cost_per_mwh", ["cheap", "a", 200, 10]),
        loads=table("name bus p_mw", ["D", "b", 50]),
        lost_load={"power_per_mwh": LOST_LOAD},
        uncertainty={"load_std": 0.1, "samples": samples, "scenarios": 3, **uncertainty},
    )


def demand_mw(case, count, seed=None):
    return 50 * make_scenarios(case.replace(uncertainty={"samples": count}), count, seed).load_factor.to_numpy().ravel()


def cost_by_hand(demand, lines=1):
    shed = (demand - 60 * lines).clip(min=0)
    return 4e5 * (lines - 1) + HOURS * (10 * (demand - shed) + LOST_LOAD * shed)


@pytest.mark.parametrize("how", [{}, {"all_draws": True}, {"method": "direct", "all_draws": True}], ids=str)
def test_the_plan_is_the_best_over_all_the_draws(how):
    case = thin_line()
    demand, result = demand_mw(case, 600), coplan.plan(case, **EXACT, **how)
    assert cost_by_hand(demand, 2).mean() < cost_by_hand(demand, 1).mean()
    assert result.is_over_draws and list(result.builds.name) == ["L"] and result.operation.sizes["scenario"] == 3
    assert [result.total_cost, result.lower_bound] == pytest.approx([cost_by_hand(demand, 2).mean()] * 2)
    assert result.draws.total_cost.to_numpy() == pytest.approx(cost_by_hand(demand, 2))
    assert "over all 600 draws" in repr(result)


def test_an_explicit_reduction_keeps_to_its_scenarios_and_says_what_they_miss():
    case = thin_line(reduction="forward")
    with pytest.warns(coplan.CoplanWarning, match="over all its 600 draws, the plan costs .* leave out .* reduction"):
        result = coplan.plan(case, **EXACT)
    kept, demand = make_scenarios(case), demand_mw(case, 600)
    assert result.builds.empty and not result.is_over_draws and result.scenarios.equals(kept)
    assert result.total_cost == pytest.approx(
        kept.probability.values @ cost_by_hand(50 * kept.load_factor.values.ravel())
    )
    assert result.summary["draws"]["total_cost"] == pytest.approx(cost_by_hand(demand).mean())
    assert result.summary["draws"]["loss_of_load_hours"] == pytest.approx(HOURS * (demand > 60.001).mean())


def test_fresh_draws_give_the_cost_and_the_shedding_with_an_interval():
    case = thin_line(holdout=400, reduction="forward")
    with pytest.warns(coplan.CoplanWarning) as caught:
        result = coplan.evaluate(case, {}, **EXACT)
    demand, fresh = demand_mw(case, 400, OTHER_SEEDS), result.summary["holdout"]
    by_hand = {
        "total_cost": cost_by_hand(demand),
        "unserved_mwh": HOURS * (demand - 60).clip(min=0),
        "loss_of_load_hours": HOURS * (demand > 60.001),
    }
    for name, values in by_hand.items():
        assert fresh[name]["mean"] == pytest.approx(values.mean())
        assert fresh[name]["high"] == pytest.approx(values.mean() + 1.96593 * values.std(ddof=1) / 20, rel=1e-5)
    assert fresh["differs"] and any("on 400 fresh draws, the plan" in str(each.message) for each in caught)
    assert "holdout" not in coplan.evaluate(thin_line(holdout=0), {}, **EXACT).summary


def test_the_kept_draws_have_the_means_of_all():
    result = coplan.evaluate(thin_line(scenarios=8, holdout=0), {}, **EXACT)
    operation, demand = result.operation, demand_mw(result.case, 600)
    hours = operation.hours * operation.probability
    assert float((operation.load_unserved_mw * hours).sum()) == pytest.approx(HOURS * (demand - 60).clip(min=0).mean())
    rate = operation.operating_cost_per_h + operation.lost_load_cost_per_h
    assert float((rate * hours).sum()) == pytest.approx(result.total_cost)
    assert float(result.scenarios.load_factor.max()) == pytest.approx(demand.max() / 50)
    assert list(operation.scenario.to_numpy()) == [f"S{number}" for number in range(1, 9)]


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
def test_the_decomposition_agrees_with_every_draw_as_a_scenario(seed):
    case = random_case(seed).replace(uncertainty={"samples": 120, "holdout": 0})
    result, plain = (coplan.plan(case, **{**EXACT, "gap": 1e-6}, **how) for how in ({}, {"scenarios": 120}))
    assert result.is_over_draws and result.settings["method"] == "decompose" and result.builds.equals(plain.builds)
    assert result.costs.to_numpy() == pytest.approx(plain.costs.to_numpy(), rel=1e-5, abs=1.0)
    assert result.lower_bound <= plain.total_cost * (1 + 1e-9)
    assert result.indices.unserved_power_mwh == pytest.approx(plain.indices.unserved_power_mwh, abs=1e-3)


def test_load_that_must_be_served_is_served_in_every_draw():
    case = thin_line(holdout=0).replace(lost_load={"power_per_mwh": None})
    assert list(coplan.plan(case, **EXACT).builds.name) == ["L"]
    short = case.edit("lines", "L", max_new=0)
    with pytest.warns(coplan.CoplanWarning) as caught:
        result = coplan.plan(short, **EXACT)
    assert not result.is_over_draws and any("cannot all be served" in str(each.message) for each in caught)
    assert result.summary["draws"]["failing"] == (demand_mw(case, 600) > 60.001).sum()
    with pytest.raises(coplan.InfeasibleError, match="no plan can serve all 600 draws"):
        coplan.plan(short, all_draws=True, **EXACT)


_LINKED = {
    "a CO2 cap": lambda case: (case.edit("generators", "cheap", co2_t_per_mwh=1).replace(carbon={"cap_t": 1e7}), {}),
    "risk": lambda case: (case, {"risk_weight": 0.05}),
    "one MILP": lambda case: (case, {"method": "direct"}),
    "bids": lambda case: (
        case.replace(loads=table("name bus p_mw bid_per_mwh bid_slope", ["D", "b", 50, None, 0], ["B", "a", 9, 40, 1])),
        {},
    ),
}


@pytest.mark.parametrize("feature", _LINKED)
@pytest.mark.slow
def test_the_draws_that_matter_are_taken_in_where_they_cannot_be_decomposed(feature):
    case, settings = _LINKED[feature](thin_line(scenarios=5, holdout=0))
    fooled = case.replace(uncertainty={"reduction": "forward"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coplan.CoplanWarning)
        assert coplan.plan(fooled, **EXACT, **settings).builds.empty
    result, best = (coplan.plan(case, **EXACT, **settings, all_draws=every) for every in (False, True))
    assert list(result.builds.name) == list(best.builds.name) == ["L"]
    assert best.is_over_draws and not result.is_over_draws and result.operation.sizes["scenario"] == 5
    assert result.total_cost == pytest.approx(best.total_cost, rel=5e-3)


def test_a_cap_that_binds_enters_each_draw_as_its_shadow_price():
    generators = table(
        "name bus p_max_mw cost_per_mwh co2_t_per_mwh", ["coal", "b", 200, 10, 1], ["clean", "b", 200, 50, 0]
    )
    case = thin_line(reduction="forward", holdout=0).replace(generators=generators, carbon={"cap_t": 30 * HOURS})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coplan.CoplanWarning)
        result = coplan.plan(case, **EXACT)
    by_hand = HOURS * (10 * 30 + 50 * (demand_mw(case, 600).mean() - 30))
    assert result.summary["draws"]["total_cost"] == pytest.approx(by_hand)


def test_a_large_case_operates_the_costliest_draws_in_its_share_of_the_time(monkeypatch):
    monkeypatch.setattr(draw_trials, "_ALWAYS_ALL", {True: 0, False: 0})
    monkeypatch.setattr(draw_trials, "TIME_SHARE", 1e-9)
    case = thin_line(holdout=0)
    demand, result = demand_mw(case, 600), coplan.evaluate(case, {}, **EXACT)
    assert 0 < result.summary["draws"]["operated"] < 100 and result.draws.operated[demand > 60].all()
    assert result.total_cost == pytest.approx(cost_by_hand(demand).mean())
    assert f"at least {HOURS * (demand - 60).clip(min=0).mean():,.1f}" in repr(result)
    assert coplan.evaluate(case, {}, all_draws=True, **EXACT).draws.operated.all()


def test_what_all_draws_cannot_do_is_refused_by_name(monkeypatch):
    case = thin_line()
    with pytest.raises(coplan.InputError, match="all_draws: contradicts scenarios = 1"):
        coplan.plan(case, all_draws=True, scenarios=1)

    def one_scenario(model):
        model.add_constraints(model.variables["generator_mw"].sel(scenario="S2") <= 150)

    with pytest.raises(coplan.InputError, match="all_draws: your constraints name scenarios"):
        coplan.plan(case, all_draws=True, constraints=one_scenario)
    with pytest.warns(coplan.CoplanWarning, match="not tried on other draws"):
        assert not coplan.plan(case, constraints=one_scenario, **EXACT).is_over_draws
    monkeypatch.setattr(over_draws, "MOST_COMPONENT_SNAPSHOTS", 1000)
    with pytest.raises(coplan.InputError, match="all_draws: with security all the draws go into one model"):
        coplan.plan(case, all_draws=True, security="lines")


def _by_mask(model, mw, cold):
    model.add_constraints(mw <= 10, mask=cold)


def _by_limit(model, mw, cold):
    model.add_constraints(mw <= xr.where(cold, 10, 200))


def _by_bound(model, mw, cold):
    variable = model.variables["generator_mw"]
    variable.upper = variable.upper.where(~cold, 10)


@pytest.mark.parametrize("limit", [_by_mask, _by_limit, _by_bound])
@pytest.mark.parametrize("chance", [0.5, 0.001])
def test_a_constraint_that_singles_out_a_scenario_is_not_lost_among_the_draws(limit, chance):
    rows = [[f"s{number}", (1 - chance) / 9, 0.7 + 0.02 * number] for number in range(9)]
    case = thin_line().replace(scenarios=table("name probability power", ["cold", chance, 0.79], *rows))

    def hook(model):
        mw = model.variables["generator_mw"].sel(generator="cheap")
        limit(model, mw, mw.coords["scenario"] == "cold")

    with pytest.raises(coplan.InputError, match="all_draws: your constraints name scenarios"):
        coplan.plan(case, constraints=hook, scenarios=3, all_draws=True)
    with pytest.warns(coplan.CoplanWarning, match="not tried on other draws"):
        assert not coplan.plan(case, constraints=hook, scenarios=3, method="decompose", **EXACT).is_over_draws


def coal_and_clean(**uncertainty):
    generators = table(
        "name bus p_max_mw cost_per_mwh co2_t_per_mwh", ["coal", "b", 200, 10, 1], ["clean", "b", 20, 50, 0]
    )
    return thin_line(holdout=0, **uncertainty).replace(generators=generators)


def test_co2_is_that_of_the_dispatch_shown_where_fuel_does_not_count():
    result = coplan.plan(coal_and_clean(), objective="investment", **EXACT)
    shown = HOURS * float((result.operation.co2_t_per_h * result.operation.probability).sum())
    assert result.indices.co2_t == pytest.approx(shown) and shown > 45 * HOURS and "co2_t" not in result.draws


def capped(share, **uncertainty):
    """A cap at that share of the least that the draws emit on average, with no load shed."""
    case = coal_and_clean(scenarios=2, **uncertainty)
    return case.replace(carbon={"cap_t": share * (demand_mw(case, 600) - 20).mean() * HOURS})


@pytest.mark.parametrize("share", [0.9, 1.3])
@pytest.mark.slow
def test_the_draws_meet_a_cap_as_they_would_in_one_model(share):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coplan.CoplanWarning)
        result, best = (coplan.plan(capped(share, reduction="forward"), all_draws=a, **EXACT) for a in (False, True))
    assert result.draws.co2_t.mean() == pytest.approx(result.case.carbon["cap_t"])
    assert result.draws.unserved_mwh.mean() == pytest.approx(best.indices.unserved_power_mwh, abs=1e-3)
    assert result.draws.total_cost.mean() == pytest.approx(best.total_cost, rel=2e-3)
    assert "pay the shadow price of the CO2 cap" in repr(result)


@pytest.mark.slow
def test_draws_that_cannot_keep_a_cap_at_its_shadow_price_are_taken_in_or_warned_of():
    with pytest.warns(coplan.CoplanWarning, match="keeping the CO2 cap costs more than is shown"):
        fooled = coplan.plan(capped(0.995, reduction="forward", seed=0), **EXACT)
    result, best = (coplan.plan(capped(0.995, seed=0), all_draws=every, **EXACT) for every in (False, True))
    assert fooled.total_cost < 0.9 * best.total_cost and result.total_cost == pytest.approx(best.total_cost, rel=2e-3)


def test_security_is_said_to_hold_in_the_kept_scenarios_alone():
    words = repr(coplan.plan(thin_line(holdout=0, reduction="forward"), security="lines", **EXACT))
    assert "with no load lost, over the kept scenarios" in words and "These draws are operated with no outage" in words


def test_a_table_that_is_reduced_is_planned_for_in_full():
    rows = pd.DataFrame({"name": list("abcdef"), "power": [0.9, 0.95, 1, 1.05, 1.1, 1.3]})
    case = thin_line().replace(scenarios=rows.assign(probability=[0.2, 0.2, 0.2, 0.2, 0.19, 0.01]))
    result = coplan.plan(case, scenarios=2, **EXACT)
    assert result.total_cost == pytest.approx(coplan.plan(case, **EXACT).total_cost)
    assert list(result.draws.draw) == list("abcdef") and "f" in result.operation.scenario


def test_the_questions_answer_over_the_draws():
    case = thin_line(holdout=0)
    demand, result = demand_mw(case, 600), coplan.plan(case, **EXACT)
    worth = cost_by_hand(demand, 1).mean() - cost_by_hand(demand, 2).mean()
    assert coplan.explain(result).extra_cost.item() == pytest.approx(worth)
    assert coplan.value_of_information(case, gap=0).extra_cost["mean value"] == pytest.approx(worth)


def test_the_command_saves_each_draw_and_reports_them(tmp_path):
    thin_line(holdout=50).save(tmp_path / "case")
    assert main(["plan", str(tmp_path / "case"), "--all-draws", "--quiet", "--out", str(tmp_path / "out")]) == 0
    summary, again = json.loads((tmp_path / "out" / "summary.json").read_text()), coplan.load_result(tmp_path / "out")
    assert summary["draws"]["operated"] == len(pd.read_csv(tmp_path / "out" / "draws.csv")) == 600
    assert again.is_over_draws and again.summary == summary
    assert "On 50 fresh draws:" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_run_over_the_draws_resumes_from_its_checkpoint(tmp_path):
    case, path = thin_line(holdout=0), tmp_path / "checkpoint"
    first = coplan.plan(case, checkpoint=path, **EXACT)
    assert coplan.plan(case, checkpoint=path, resume=True, **EXACT).total_cost == pytest.approx(first.total_cost)
    with pytest.raises(coplan.InputError, match="another case"):
        coplan.plan(case, checkpoint=path, resume=True, seed=3, **EXACT)


def test_probing_recovers_an_affine_map_and_rejects_any_other():
    rng = np.random.default_rng(0)
    probes = Probes(np.array([0, 0, 0, 1]), rng.uniform(size=(2, 4)))
    slopes = np.array([[2.0, 0, 0, 1], [0, 0, -3, 0], [0, 0, 0, 0]])
    values = 5 + probes.draws @ slopes.T
    assert probes.jacobian(values).toarray() == pytest.approx(slopes)
    assert probes.jacobian(values.clip(min=3)) is None
    assert probes.jacobian(probes.draws[:, :2].sum(axis=1, keepdims=True)) is None


@pytest.mark.parametrize("keep", [2, 3, 10, 50])
@pytest.mark.parametrize("skew", [1, -1])
def test_representative_draws_keep_the_mean_cost(keep, skew):
    rng = np.random.default_rng(keep)
    costs, weights = 100 + skew * rng.lognormal(size=(3000, 1)), rng.dirichlet(np.full(3000, 5.0))
    kept, probability = representative(costs, np.zeros((3000, 0)), rng.normal(size=(3000, 4)), weights, keep)
    assert len(set(kept)) == keep and costs.argmax() in kept and probability.min() > 0
    assert probability @ costs[kept] == pytest.approx(weights @ costs, rel=1e-8)


def test_representative_draws_are_those_whose_cost_is_known():
    rng = np.random.default_rng(0)
    costs, weights, known = rng.lognormal(size=(500, 1)), np.full(500, 1 / 500), np.arange(500) < 40
    kept, probability = representative(costs, np.zeros((500, 0)), costs, weights, 5, known=known)
    assert known[kept].all() and probability @ costs[kept] == pytest.approx(weights @ costs, rel=1e-8)
