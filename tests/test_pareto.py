"""Fronts, rates of return, two-point estimates, the fuzzy choice, and CO2."""

import itertools
import os
import signal

import numpy as np
import pandas as pd
import pytest
from cases import random_case, table, two_buses

import coplan
from coplan.cli import main
from coplan.physics.clearing import Clearing
from coplan.results.builds import every_candidate
from coplan.results.statistics import expected
from coplan.studies.market.clearing import cleared_operation
from coplan.studies.pareto.returns import Terms
from coplan.uncertainty.points import two_points
from coplan.uncertainty.scenarios import make_scenarios, two_point_scenarios

OBJECTIVES = ["investment", "congestion_cost", "attracted_investment"]


def ring(seed):
    """With nothing built it cannot serve its load."""
    u = np.random.default_rng(seed).uniform
    return coplan.Case(
        buses=table("name", *"abc"),
        lines=table(
            "name from_bus to_bus x_pu rating_mva existing max_new annual_cost",
            *([n, *n, u(0.1, 0.2), u(40, 70), int(n != "ac"), 2, u(1e6, 5e6)] for n in ("ab", "bc", "ac")),
        ),
        generators=table("name bus p_max_mw cost_per_mwh", ["cheap", "a", 400, 10], ["dear", "c", 110, 40]),
        loads=table("name bus p_mw", ["Db", "b", 80], ["Dc", "c", 130]),
        study={"power": "dc"},
    )


def enumerated(case):
    """Each feasible plan's three objectives, from dispatches on a grid of the dear unit's output."""
    lines, rows = case.lines, []
    incidence, dear = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]]), np.linspace(0, 110, 110_001)
    for new in map(np.array, itertools.product(range(3), repeat=3)):
        circuits, x = lines.existing.to_numpy() + new, lines.x_pu.to_numpy()
        angles = np.linalg.pinv(incidence.T * (circuits / x) @ incidence) @ [210 - dear, dear * 0 - 80, dear - 130]
        use = abs(incidence @ angles).T / x / lines.rating_mva.to_numpy() * (circuits > 0)
        if (within := (use <= 1 + 1e-9).all(axis=1)).any():
            attractive = 0.4 * use[within.argmax()] * (1 - 1.16**-10) / 0.16 >= 0.9
            cost = new * lines.annual_cost.to_numpy()
            rows.append([cost.sum(), 8760 * 30 * dear[within.argmax()], cost @ attractive])
    return np.array(rows)


def best_of(values):
    kept = [row for row in values if not ((values <= row).all(axis=1) & (values < row).any(axis=1)).any()]
    return np.unique(kept, axis=0)


@pytest.mark.parametrize(("seed", "method"), [(0, "evolution"), (1, "evolution"), (2, "nsga2")])
def test_the_search_finds_the_whole_front(seed, method):
    front = coplan.pareto(ring(seed), method=method, population=16, generations=12).front
    found, true = front[OBJECTIVES].to_numpy() * [1, 1, -1], best_of(enumerated(ring(seed)) * [1, 1, -1])
    assert len(true) > 2 and found == pytest.approx(true, abs=300)
    assert len(best_of(found)) == len(found) and front.investment.min() > 0


def test_the_exact_front_matches_enumeration():
    result = coplan.pareto(ring(0), against="congestion", gap=0, points=40)
    assert result.front[OBJECTIVES[:2]].to_numpy() == pytest.approx(best_of(enumerated(ring(0))[:, :2]), abs=300)
    assert result.settings["complete"] and "the whole front" in repr(result)


def test_investment_against_unserved_energy():
    case = two_buses()
    front = coplan.pareto(case.replace(generators=case.generators.head(1)), against="unserved").front
    assert front[["investment", "unserved_mwh"]].to_numpy() == pytest.approx(
        np.array([[0, 40 * 8760], [1e6, 0]]), abs=0.1
    )


def dirty(**carbon):
    case = two_buses()
    return case.replace(generators=case.generators.assign(co2_t_per_mwh=[1, 0.2]), carbon=carbon)


def test_a_carbon_price_and_a_cap_each_turn_the_dispatch():
    assert coplan.plan(dirty(price_per_t=49)).operation.generator_mw.sel(generator="dear").item() <= 40 + 1e-6
    priced = coplan.plan(dirty(price_per_t=51))
    assert priced.total_cost == pytest.approx(8760 * 100 * (50 + 0.2 * 51))
    levels = table("name hours factor", ["low", 4380, 0.5], ["high", 4380, 1])
    for method in ("direct", "decompose"):
        capped = coplan.plan(dirty(cap_t=8760 * 39).replace(levels=levels), method=method, gap=1e-6)
        assert capped.indices.co2_t == pytest.approx(8760 * 39)
        assert capped.total_cost == pytest.approx(8760 * (30 * 10 + 45 * 50))


def test_cost_against_co2_follows_the_price_of_switching_fuel():
    result = coplan.pareto(dirty(), against="co2", objective="total", points=4, gap=0)
    cheap_mw = (result.front.co2_t / 8760 - 20) / 0.8
    expected_cost = 8760 * (5000 - 40 * cheap_mw) + 1e6 * (cheap_mw > 60.01)
    assert result.front.total_cost.to_numpy() == pytest.approx(expected_cost, rel=1e-5) and len(result.front) == 4
    assert result.indices.co2_t == pytest.approx(result.summary["chosen"]["co2_t"], rel=1e-4)


def test_the_exact_check_prices_co2_from_wells_too():
    case = random_case(0)
    case = case.replace(wells=case.wells.assign(co2_t_per_mwh=0.2), carbon={"price_per_t": 30})
    result = coplan.evaluate(case, {"xy": 1, "ca": 1}, scenarios=1)
    assert result.summary["exact"]["passed"]
    assert result.summary["exact"]["indices"]["co2_t"] == pytest.approx(0.2 * expected(result.exact, "well_mw"))


def test_rates_of_return_match_closed_forms():
    terms = Terms(alpha=0.4, salvage=0.1, min_return=0.16)
    level = 0.9 / 0.4 * 0.2 / (1 - 1.2**-10)
    assert terms.rate_of_return(np.full((10, 1), level)) == pytest.approx([0.2])
    late = np.array([[0, 0, 0.5], [0.9 * 1.1**2 / 0.4, 0, 0.5]])
    assert terms.rate_of_return(late) == pytest.approx([0.1, np.nan, np.nan], nan_ok=True)
    assert not terms.attractive(late).any() and terms.pays_back(late).tolist() == [True, False, False]


def test_a_line_that_never_pays_back_is_reported():
    result = coplan.pareto(two_buses(), alpha=0.1, population=4, generations=2, satisfaction=[0, 1, 1])
    (line,) = result.tables["returns"].itertuples()
    assert line.use == pytest.approx(100 / 120) and np.isnan(line.rate_of_return) and not line.pays_back
    assert "Never pays back: L" in repr(result)


def test_two_points_match_three_moments():
    skewness = np.array([0.0, 0.8, -0.5])
    scores, weights = two_points(skewness)
    assert weights.sum() == pytest.approx(1)
    assert np.array([weights @ scores**n for n in (1, 2, 3)]) == pytest.approx(np.array([[0] * 3, [1] * 3, skewness]))


def test_the_two_point_mean_cost_is_near_monte_carlo_on_rts24():
    case = coplan.load_case("rts24-pareto")
    case = case.replace(uncertainty={"offer_std": 0, "load_correlation": 0.1, "samples": 1500})
    costs = [
        expected(cleared_operation(Clearing(case, own), own, every_candidate(case)), "operating_cost_per_h")
        for own in (two_point_scenarios(case), make_scenarios(case, 1500))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=0.02)


@pytest.mark.slow
def test_a_saved_front_is_chosen_from_again(tmp_path, monkeypatch):
    ring(0).replace(uncertainty={"load_std": 0.02, "offer_std": 0.1}).save(tmp_path / "case")
    monkeypatch.chdir(tmp_path)
    assert main(["pareto", "case", "--population", "12", "--generations", "6", "--out", "first"]) == 0
    front = pd.read_csv("first/front.csv")
    assert {*OBJECTIVES, "builds"} <= set(front) and coplan.load_result("first").scenarios.sizes["scenario"] == 8
    spread = (front[OBJECTIVES] - front[OBJECTIVES].min()) / np.ptp(front[OBJECTIVES], axis=0)
    distance = abs(spread * [-1, -1, 1] + [1, 1, 0] - [0.8, 1, 0.9]).max(axis=1)
    assert front.chosen.idxmax() == distance.idxmin()

    monkeypatch.setattr("coplan.studies.pareto.api.Evaluator", None)
    assert main(["pareto", "first", "--satisfaction", "1", "0", "0", "--out", "second"]) == 0
    second = coplan.load_result("second")
    row = second.front[second.front.chosen].iloc[0]
    assert row.plan != front.plan[distance.idxmin()] and second.costs.investment_cost == pytest.approx(row.investment)
    assert main(["pareto", "first", "--satisfaction", "1", "2"]) == 2


def test_an_interrupted_search_keeps_its_archive_and_a_seed_repeats_it():
    def interrupt(_):
        os.kill(os.getpid(), signal.SIGINT)

    case = coplan.load_case("rts24-pareto")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        stopped = coplan.pareto(case, population=8, generations=10_000, scenarios=1, progress=interrupt)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert stopped.status == "interrupted" and len(stopped.history) <= 2 and stopped.front.chosen.sum() == 1
    first, second = (coplan.pareto(case, population=8, generations=3, seed=4, workers=n).front for n in (1, 2))
    pd.testing.assert_frame_equal(first, second)
