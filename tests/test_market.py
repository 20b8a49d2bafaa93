"""Market clearing, gains, and the plan of greatest net benefit."""

import itertools
import json

import numpy as np
import pytest
from cases import table

import coplan
from coplan.cli import main

LINES = "name from_bus to_bus x_pu rating_mva max_new annual_cost"
BIDS = "name bus p_min_mw p_mw bid_per_mwh bid_slope"


def pair(**changes):
    """Offers of 10 + 0.1 g and 30 + 0.2 g, and beside the second a bid of 70 - 0.2 d."""
    parts = {
        "buses": table("name", *"ab"),
        "lines": table(LINES, ["L", "a", "b", 0.1, 50, 1, 1e6]),
        "generators": table(
            "name bus p_max_mw cost_per_mwh cost_per_mw2h", ["A", "a", 500, 10, 0.05], ["B", "b", 500, 30, 0.1]
        ),
        "loads": table(BIDS, ["D", "b", 20, 400, 70, 0.2]),
    }
    return coplan.Case(**{**parts, **changes})


def triangle(seed):
    u = np.random.default_rng(seed).uniform
    lines = table(LINES, *([n, *n, u(0.05, 0.3), u(30, 90), int(n != "bc"), u(1e6, 6e6)] for n in ("ab", "bc", "ac")))
    return pair(
        buses=table("name", *"abc"),
        lines=lines,
        shifters=table("name line max_deg existing max_new annual_cost", ["S", "ac", 5, 0, 1, u(2e5, 1e6)]),
        loads=table(BIDS, ["Db", "b", 10, 150, u(50, 80), 0.2], ["Dc", "c", 10, 120, u(50, 80), 0.1]),
        levels=table("name hours factor bid_factor generators:B", ["1", 6000, 1, 1, 1], ["2", 2760, 1.1, 1.07, 0]),
        years=table("year power power_price", [1, 0.5, 1], [2, 1, 1.2]),
        discount_rate=0.1,
    )


def test_two_buses_clear_as_worked_out_by_hand():
    # With F MW on the line, a's price is 10 + 0.1 F. At b, 30 + 0.2 g = 70 - 0.2 (g + F), so g = 100 - F / 2.
    before, after = coplan.market(pair(), {}), coplan.market(pair())
    assert before.operation.price_per_mwh.squeeze().to_numpy() == pytest.approx([15, 45])
    state = after.operation.squeeze()
    assert state.price_per_mwh.to_numpy() == pytest.approx([20, 40])
    assert state.load_mw == pytest.approx(150) and state.congestion_rent_per_h == pytest.approx(100 * 20)
    assert state.energy_price_per_mwh.to_numpy() == pytest.approx([40, 40])
    assert state.congestion_price_per_mwh.to_numpy() == pytest.approx([-20, 0], abs=1e-6)
    gains = after.gains.set_index("name")
    triangles = {"A": 0.05 * (100**2 - 50**2), "B": 0.1 * (50**2 - 75**2), "D": 0.1 * (150**2 - 125**2)}
    assert (gains.gain / 8760).to_dict() == pytest.approx(triangles)
    assert gains.cost_share.to_numpy() == pytest.approx(1e6 * np.array([375, 0, 687.5]) / 1062.5)
    assert after.summary["net_benefit"] == pytest.approx(8760 * 50 * (30 + 20) / 2 - 1e6)


def test_gains_and_rent_add_up_and_prices_match_finite_differences():
    case = coplan.load_case("rts24-market")
    plan = {"lines": {"TL23": {3: 1}, "TL27": {3: 1}, "TL7": {6: 1}}}
    result = coplan.market(case, plan)
    summary = result.summary
    assert result.gains.gain.sum() + summary["congestion_rent_change"] == pytest.approx(
        summary["welfare_gain"], rel=1e-6
    )
    for bus in ("3", "14", "22"):
        probes = [
            [*case.loads.reset_index().to_dict("records"), {"name": "probe", "bus": bus, "p_mw": mw}]
            for mw in (-0.01, 0.01)
        ]
        less, more = (coplan.market(case.replace(loads=own), plan).operation.operating_cost_per_h for own in probes)
        slope = (
            (more - less) / 0.02 / case.years.power.to_numpy()[:, None, None] / case.levels.factor.to_numpy()[:, None]
        )
        assert slope.to_numpy() == pytest.approx(result.operation.price_per_mwh.sel(bus=bus).to_numpy(), abs=2e-3)


@pytest.mark.parametrize(("seed", "method"), [(0, "auto"), (1, "decompose"), (2, "auto"), (3, "genetic")])
@pytest.mark.slow
def test_the_best_plan_matches_enumeration(seed, method):
    case, names = triangle(seed), ["ab", "ac", "S"]
    plans = [
        table("name year", *([name, year] for name, year in zip(names, years, strict=True) if year))
        for years in itertools.product(range(3), repeat=3)
    ]
    best = max(coplan.market(case, own).summary["net_benefit"] for own in plans)
    result = coplan.market(case, method=method, gap=1e-5, population=12, generations=15)
    assert result.summary["net_benefit"] == pytest.approx(best, rel=1e-5) and best > 0
    assert result.summary["net_benefit_bound"] >= best * (1 - 1e-9)
    assert result.status == ("heuristic" if method == "genetic" else "optimal")


def test_the_clearing_agrees_with_the_linear_model_on_every_kind_of_component():
    base = triangle(0)
    case = base.replace(
        lines=base.lines.assign(shift_deg=[2, 0, 0], angle_max_deg=[None, 2, None], tap=[1, 1.02, 1]),
        buses=base.buses.assign(shunt_mw=[0, 2, 0]),
        links=table(
            "name from_bus to_bus p_min_mw p_max_mw loss_mw loss_fraction cost_per_mwh",
            ["K", "a", "c", 0, 20, 1, 0.02, 1],
        ),
        generators=base.generators.assign(cost_per_h=7, existing=[2, 1], cost_per_mw2h=[0.05, 0]),
        cost_points=table("name generator p_mw cost_per_h", [1, "B", 0, 5], [2, "B", 30, 35], [3, "B", 90, 400]),
        loads=table(BIDS, ["Db", "b", 10, 150, 70, 0.2], ["Dc", "c", None, 220, None, None]),
        lost_load={"power_per_mwh": 200},
    )
    plan = {"lines": {"ab": {2: 1}}, "shifters": {"S": 1}}
    exact, linear = coplan.market(case, plan), coplan.evaluate(case, plan, power="dc", tangents=200)
    assert exact.costs.to_numpy() == pytest.approx(linear.costs.to_numpy(), rel=2e-4) and exact.costs.lost_load_cost > 0
    assert exact.operation.line_mw.to_numpy() == pytest.approx(linear.operation.line_mw.to_numpy(), abs=2)
    assert exact.operation.angle_deg.to_numpy() == pytest.approx(linear.operation.angle_deg.to_numpy(), abs=0.2)
    summary = exact.summary
    assert exact.gains.gain.sum() + summary["congestion_rent_change"] == pytest.approx(
        summary["welfare_gain"], rel=1e-6
    )


def test_bids_and_phase_shifters_hold_under_exact_ac():
    base = triangle(2)
    case = base.replace(
        buses=base.buses.assign(v_min_pu=0.95), years=None, levels=base.levels.assign(offer_factor=[1, 1.3])
    )
    result = coplan.evaluate(case, {"S": 1}, tangents=40)
    assert result.summary["exact"]["passed"] and abs(result.exact.shifter_deg).max() > 0.1
    assert result.exact.load_mw.to_numpy() == pytest.approx(result.operation.load_mw.to_numpy(), abs=4)


def test_the_genetic_search_repeats_itself_and_keeps_to_budgets():
    case = triangle(0).replace(budgets={"lines": 1})
    first, second = (coplan.market(case, method="genetic", population=8, generations=4, workers=n) for n in (1, 2))
    assert first.builds.equals(second.builds) and "lines" not in first.summary["builds"]
    assert "lines" in coplan.market(triangle(0), method="genetic", population=8, generations=4).summary["builds"]


def test_the_command_saves_a_result_that_opens(tmp_path):
    triangle(0).save(tmp_path / "case")
    assert main(["market", str(tmp_path / "case"), "--patterns", "2", "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    valued = coplan.market(triangle(0), tmp_path / "out", patterns=["2"]).summary
    assert summary["net_benefit"] == pytest.approx(valued["net_benefit"]) and valued["net_benefit"] > 0
    assert summary["gap"] <= 1e-3 and summary["build_years"] == valued["build_years"] != {}
    loaded = coplan.load_result(tmp_path / "out")
    assert loaded.summary == summary and loaded.operation.hours.item() == 8760 and len(loaded.gains) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loads": table(BIDS, ["D", "b", 0, 9, 70, -0.2])}, "loads, row 1, column bid_slope: slopes the wrong way"),
        ({"generators": table("name bus cost_per_mw2h", ["A", "a", -1])}, "generators, row 1, column cost_per_mw2h"),
        (
            {"levels": table("name hours", ["x", 6000], ["y", 3000])},
            "levels, row 2, column hours: brings the sum above",
        ),
    ],
)
def test_bad_markets_name_their_row(changes, message):
    with pytest.raises(coplan.InputError, match=message):
        coplan.market(pair(**changes))


def test_valuing_a_plan_claims_nothing_about_others():
    summary = coplan.market(pair(), {}).summary
    assert summary["net_benefit_bound"] is None and summary["net_benefit"] == pytest.approx(0, abs=1e-3)
