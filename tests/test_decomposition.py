"""The parts of the decomposition that only speed it up give what one MILP does."""

import numpy as np
import pytest
from cases import EXACT, random_case, table, two_buses

import coplan
from coplan.solve import driver
from coplan.solve.benders import algorithm
from coplan.solve.benders.state import BendersState
from coplan.solve.twostage import subproblem
from coplan.solve.twostage.working_set import WorkingSet

SIZES = [(20, 2), (45, 1), (90, 1), (160, 1)]
TIGHT = {**EXACT, "gap": 1e-7}


@pytest.fixture
def tree_alone(monkeypatch):
    """The number of blocks in each search, which has nothing to fall back on."""
    counts, search = [], algorithm.BranchAndCut

    def counted(state, local, blocks):
        counts.append(len(blocks))
        return search(state, local, blocks)

    def start():
        monkeypatch.setattr(algorithm, "BranchAndCut", counted)
        monkeypatch.setattr(algorithm, "MasterIterations", None)
        monkeypatch.setattr(driver, "_solve_directly", None)
        monkeypatch.setattr(BendersState, "stop_pricing", None)
        return counts

    return start


def growing(seed, **changes):
    """Small plants suit the first year and large ones the last, so the years' own best plans contradict each other."""
    u = np.random.default_rng(seed).uniform
    offers = [[f"new{mw}", "b", mw, u(15, 30), u(0.3, 0.9), 0, most, mw**0.7 * u(2e5, 4e5)] for mw, most in SIZES]
    parts = {
        "generators": table(
            "name bus p_max_mw cost_per_mwh co2_t_per_mwh existing max_new annual_cost",
            ["coal", "a", 200, 10, 1.0, 1, 0, 0],
            *offers,
        ),
        "levels": table("name hours factor", ["low", 6000, 0.6], ["high", 2760, 1]),
        "scenarios": table("name probability power", ["a", 0.5, 0.9], ["b", 0.3, 1.05], ["c", 0.2, 1.2]),
        "lines": table("name from_bus to_bus x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.1, 60, 1, 2e7]),
        "years": table("year power", [1, u(0.6, 0.9)], [3, u(1, 1.6)], [5, u(1.2, 2.4)]),
        "lost_load": {"power_per_mwh": 500},
    }
    return two_buses(**{**parts, **changes})


LINKS = {
    "what is built stays": {},
    "yearly budgets": {"years": table("year power budget", [1, 0.8, 5e6], [3, 1.4, 9e6], [5, 2, 9e6])},
    "a cap in each year": {"carbon": {"cap_t": 6e5}},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", LINKS)
def test_each_year_has_a_tree_of_its_own(name, seed, tree_alone):
    case = growing(seed, **LINKS[name])
    direct, blocks = coplan.plan(case, method="direct", **TIGHT), tree_alone()
    result = coplan.plan(case, method="decompose", **{**TIGHT, "workers": 2})
    assert blocks == [3] and result.status == "optimal"
    assert [result.total_cost, result.lower_bound] == pytest.approx([direct.total_cost] * 2, rel=1e-6)


def test_the_years_of_that_case_do_contradict_each_other():
    case = growing(0)
    alone = [coplan.plan(case.replace(years=None).scale_demand(f), **TIGHT).builds.name for f in case.years.power]
    assert not set(alone[0]) <= set(alone[1]) <= set(alone[2])


@pytest.mark.parametrize("cap_t", [3e5, 4.5e5])
def test_a_cap_is_shared_out_by_its_price(cap_t, tree_alone):
    case = growing(1, years=None, carbon={"cap_t": cap_t})
    direct, _ = coplan.plan(case, method="direct", **TIGHT), tree_alone()
    result = coplan.plan(case, method="decompose", **TIGHT)
    assert direct.total_cost > coplan.plan(case.replace(carbon=None), method="decompose", **TIGHT).total_cost * 1.001
    assert [result.total_cost, result.lower_bound] == pytest.approx([direct.total_cost] * 2, rel=1e-6)
    assert result.indices.co2_t <= cap_t * (1 + 1e-6)


def test_a_working_set_gives_each_draw_its_own_cost(monkeypatch):
    case, shares, solve = random_case(3).replace(uncertainty={"samples": 300, "holdout": 0}), [], WorkingSet.solve

    def counted(*arguments):
        found = solve(*arguments)
        shares.append(found[2].mean())
        return found

    monkeypatch.setattr(WorkingSet, "solve", counted)
    sifted = coplan.evaluate(case, {}, **TIGHT).draws
    assert 0.5 < np.mean(shares) < 1
    monkeypatch.setattr(subproblem, "_MOST_ROWS_FOR_A_WORKING_SET", 0)
    whole = coplan.evaluate(case, {}, **TIGHT).draws
    assert sifted.total_cost.to_numpy() == pytest.approx(whole.total_cost.to_numpy(), rel=1e-7)


@pytest.mark.parametrize("lost_load", [None, {"power_per_mwh": 500}])
def test_a_share_that_most_plans_cannot_meet_leaves_the_bound_true(lost_load):
    case = growing(1, years=None, lost_load=lost_load)
    case = case.replace(
        generators=case.generators.assign(carrier=["coal", "solar", "solar", "gas", "gas"]),
        shares=table("name carriers min_share", ["clean", "solar", 0.7]),
    )
    direct, result = (coplan.plan(case, method=method, **TIGHT) for method in ("direct", "decompose"))
    assert result.total_cost == pytest.approx(direct.total_cost, rel=1e-6)
    assert result.history.lower_bound.max() <= direct.total_cost * (1 + 1e-6)
