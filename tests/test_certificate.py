"""The bound under exact physics: against published gaps, enumeration and closed forms."""

import itertools
import json
import math

import numpy as np
import pytest
from cases import REFERENCE, gas_line, needs_reference, random_case, table, two_buses

import coplan
from coplan.cli import main
from coplan.planning import certificate, exact_draws
from coplan.solve.deadline import Deadline

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:the certified bound is weak", "ignore:on .* fresh draws"),
]
PGLIB = {
    "case5_pjm": (17_552, 14.55),
    "case14_ieee": (2_178.1, 0.11),
    "case24_ieee_rts": (63_352, 0.02),
    "case30_ieee": (8_208.5, 18.84),
    "case89_pegase": (107_290, 0.75),
    "case118_ieee": (97_214, 0.91),
}
"""The AC optimum in $/h and the SOC gap in percent, from PGLib-OPF's baseline."""


def lossy_pair(**line):
    cells = {"r_pu": 0.03, "b_pu": 0.05, **line}
    case = two_buses(study={"power": "linear-ac"}, loads=table("name bus p_mw q_mvar", ["D", "b", 100, 30]))
    return case.edit("lines", "L", **cells)


@needs_reference
@pytest.mark.parametrize("name", PGLIB)
def test_the_published_soc_gaps_are_met(name):
    optimum, gap = PGLIB[name]
    result = coplan.plan(coplan.load_case(REFERENCE / "pglib" / f"pglib_opf_{name}.m"), certify=True, repairs=0)
    bound = result.exact_check.lower_bound / 8760
    assert optimum * (1 - (gap + 0.1) / 100) <= bound < result.exact_check.total_cost / 8760


@pytest.mark.parametrize("line", [{}, {"tap": 1.05, "shift_deg": 4}, {"x_pu": -0.05}, {"rating_mva": None}], ids=str)
def test_the_relaxation_of_a_radial_network_is_exact(line):
    result = coplan.plan(lossy_pair(**line), certify=True, gap=1e-5, repairs=0)
    assert not any("no bound" in notice for notice in result.notices)
    assert 0 <= result.exact_check.gap < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_no_plan_costs_less_than_the_bound(seed):
    case, how = random_case(seed).replace(uncertainty={"samples": 2, "scenarios": 2, "holdout": 0}), {"repairs": 0}
    offers = ("lines", "ca"), ("generators", "wind"), ("pipes", "xy")
    plans = [
        {t: {name: n} for (t, name), n in zip(offers, counts, strict=True)}
        for counts in itertools.product([0, 1], repeat=3)
    ]
    best = min(coplan.evaluate(case, plan, **how).exact_check.total_cost for plan in plans)
    assert 0.98 * best < coplan.plan(case, certify=True, **how).exact_check.lower_bound <= best


def test_each_snapshot_chooses_its_own_gas_directions(monkeypatch):
    """Shared by the two scenarios, the pipe's direction leaves one of them on the costly well."""
    case = gas_line(
        nodes=table("name p_min_bar p_max_bar", ["in", 30, 50], ["out", 30, 50]),
        wells=table(
            "name node max_mw cost_per_mwh",
            *([n, n[:-1], 50, c] for n, c in [("in1", 10), ("out1", 10), ("in2", 90), ("out2", 90)]),
        ),
        gas_loads=table("name node demand_mw", ["A", "in", 50], ["B", "out", 50]),
        scenarios=table("name gas_loads:A gas_loads:B", ["one", 2, 0], ["two", 0, 2]),
    )
    for most in (300, 0):
        monkeypatch.setattr(certificate, "MOST_FREE_DIRECTIONS", most)
        result = coplan.plan(case, certify=True, repairs=0, gap=1e-6)
        assert result.lower_bound > 2 * 8760 * 1000
        assert result.exact_check.lower_bound == pytest.approx(8760 * 1000, rel=1e-5)


def test_a_better_plan_from_the_relaxation_is_checked_and_returned():
    """DC flow fills the rating with MW alone, and so sees no need for a second line."""
    buses = table("name v_min_pu v_max_pu", ["a", 0.95, 1.05], ["b", 0.95, 1.05])
    case = lossy_pair(rating_mva=101).replace(buses=buses).edit("generators", "dear", q_min_mvar=0, q_max_mvar=0)
    plain, result = (coplan.plan(case, power="dc", certify=certify) for certify in (False, True))
    assert plain.builds.empty and list(result.builds.name) == ["L"]
    assert result.exact_check.total_cost < plain.exact_check.total_cost and result.exact_check.gap < 2e-3
    assert any("the relaxation found this plan" in notice for notice in result.notices)


def test_the_bound_is_over_all_the_draws():
    case = lossy_pair().replace(uncertainty={"load_std": 0.15, "samples": 150, "scenarios": 12, "holdout": 0})
    result = coplan.plan(case, certify=True, method="decompose", repairs=0)
    exact = coplan.evaluate(case, result, scenarios=150, repairs=0).exact_check.total_cost
    assert result.is_over_draws and 0.997 * exact < result.exact_check.lower_bound <= exact
    assert result.exact_check.total_cost == pytest.approx(exact, rel=1e-6)


def test_a_weak_bound_is_called_weak():
    """Where power has a negative price, the relaxation burns it in the line."""
    case = lossy_pair(rating_mva=None).edit("generators", "cheap", cost_per_mwh=-20)
    with pytest.warns(coplan.CoplanWarning, match="the certified bound is weak"):
        assert coplan.plan(case, certify=True, repairs=0).exact_check.gap > 0.02


def test_a_relaxation_with_no_solution_proves_that_there_is_no_plan():
    case = lossy_pair(max_new=0, rating_mva=101).edit("generators", "dear", p_max_mw=0, q_min_mvar=0, q_max_mvar=0)
    with pytest.warns(coplan.CoplanWarning) as caught:
        result = coplan.plan(case, power="dc", certify=True)
    assert any("proves that no plan works" in str(each.message) for each in caught)
    assert result.exact_check.lower_bound is None and "No bound is certified" in repr(result)


def _limit_output(model):
    model.add_constraints(model.variables["generator_mw"] <= 150)


def _limit_builds(model):
    model.add_constraints(model.variables["lines_built"] <= 0)


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({}, {"verify": False}, "needs the exact check"),
        ({}, {"security": "lines"}, "does not apply security"),
        ({"carbon": {"cap_t": 1e9}}, {}, "does not apply .carbon. cap_t"),
        ({}, {"constraints": _limit_output}, "constraints on operation"),
        ({}, {"power": "dc"}, "no reactive or voltage limits"),
        (
            {
                "buses": table("name", ["a"], ["b"], ["c"], ["d"]),
                "lines": table("name from_bus to_bus x_pu tap", ["L", "a", "b", 0.1, 1], ["T", "c", "d", 0.1, 0.9]),
            },
            {},
            "no valid relaxation of the lines T",
        ),
    ],
)
def test_what_has_no_certificate_is_refused_by_name(changes, settings, words):
    with pytest.raises(coplan.InputError, match=f"setting certify: .*{words}"):
        coplan.plan(lossy_pair().replace(**changes), certify=True, **settings)


def test_constraints_on_builds_hold_in_the_relaxation():
    free, held = (coplan.plan(lossy_pair(), certify=True, constraints=hook) for hook in (None, _limit_builds))
    assert held.builds.empty and held.exact_check.lower_bound > 1.2 * free.exact_check.total_cost


def test_the_command_saves_the_certificate(tmp_path):
    lossy_pair().save(tmp_path / "case")
    assert main(["plan", str(tmp_path / "case"), "--certify", "--quiet", "--out", str(tmp_path / "out")]) == 0
    exact = json.loads((tmp_path / "out" / "summary.json").read_text())["exact"]
    assert exact["gap"] == pytest.approx(1 - exact["lower_bound"] / exact["total_cost"], abs=1e-12)
    assert math.isclose(coplan.load_result(tmp_path / "out").exact_check.lower_bound, exact["lower_bound"])
    assert "Certified under exact physics" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert np.isfinite(exact["lower_bound"]) and "lower_bound" not in coplan.plan(lossy_pair()).summary["exact"]


def test_the_certificate_of_a_given_plan_speaks_of_that_plan_alone():
    case = lossy_pair()
    assert "no operation of this plan costs less than" in repr(coplan.evaluate(case, {}, certify=True, repairs=0))
    assert "no plan costs less than" in repr(coplan.plan(case, certify=True, repairs=0))


def test_a_sweep_returns_its_certificates():
    swept = coplan.sweep(lossy_pair(), {"demand": [1]}, certify=True, repairs=0)
    assert 0.99 * swept.exact_cost.item() < swept.exact_lower_bound.item() <= swept.exact_cost.item()


def with_draws():
    return lossy_pair().replace(uncertainty={"load_std": 0.1, "samples": 8, "scenarios": 2, "holdout": 0})


def test_a_draw_with_no_exact_operating_point_leaves_the_exact_cost_empty(monkeypatch):
    operate = exact_draws.operate_plan

    def all_but_the_first(*arguments):
        exact = operate(*arguments)
        return exact.assign(solved=exact.solved & (exact.scenario != exact.scenario[0]))

    monkeypatch.setattr(exact_draws, "operate_plan", all_but_the_first)
    with pytest.warns(coplan.CoplanWarning, match="no exact operating point was found for 1 of the draws"):
        check = coplan.plan(with_draws(), certify=True, repairs=0).exact_check
    assert check.total_cost is None and check.gap is None and len(check.problems) == 1


def test_a_bound_is_proved_though_there_is_no_time_to_operate_every_draw(monkeypatch):
    monkeypatch.setattr(Deadline, "share", lambda *_: Deadline(0))
    with pytest.warns(coplan.CoplanWarning, match="no gap is certified"):
        check = coplan.plan(with_draws(), certify=True, repairs=0, time_limit=600).exact_check
    assert check.gap is None and check.lower_bound == pytest.approx(check.total_cost, rel=0.01)
