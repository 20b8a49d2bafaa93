"""The nodes' gases, the pipe constants that follow from them, and pipes that are converted."""

import numpy as np
import pytest
from hourly import rows

import coplan
from coplan.case.gases import linepack_constant, weymouth_constant

SIZE = {"length_km": 100, "diameter_mm": 500}


def two_networks(hydrogen_mw=500, gas_mw=500, old=2, **parts):
    """Natural gas from A to B in `old` pipes, and hydrogen from HA to HB in a new or a converted one."""
    candidate = {"from_node": "HA", "to_node": "HB", "existing": 0, "max_new": 2}
    defaults = {
        "nodes": {
            "name": ["A", "B", "HA", "HB"],
            "gas": ["", "", "Hydrogen", "hydrogen"],
            "p_min_bar": 30,
            "p_max_bar": 70,
        },
        "pipes": rows(
            {"name": "old", "from_node": "A", "to_node": "B", "existing": old, **SIZE},
            {"name": "new", "annual_cost": 9e6, **candidate, **SIZE},
            {"name": "converted", "converts": "old", "annual_cost": 2e6, **candidate},
        ),
        "wells": {"name": ["W", "H"], "node": ["A", "HA"], "cost_per_mwh": [20, 60]},
        "gas_loads": {"name": ["Q", "HQ"], "node": ["B", "HB"], "demand_mw": [gas_mw, hydrogen_mw]},
        "study": {"gap": 1e-6},
    }
    return coplan.Case(**{**defaults, **parts})


def test_the_constants_follow_from_the_gas():
    # In SI units: a² = Z·R·T/M, a mass flow of A·√(D·Δ(p²)/(f·L·a²)), and A·L/a² held for each pascal.
    area, friction = np.pi / 4 * 0.5**2, (2 * np.log10(3.7 * 500 / 0.05)) ** -2
    sound_squared = 1.03 * 8.314 * 281.15 / 2.016e-3
    k = area * np.sqrt(0.5 / (friction * 1e5 * sound_squared)) * 1e5 * 120
    held = area * 1e5 / sound_squared * 1e5 * 120 / 3600
    case = two_networks()
    assert weymouth_constant(case)[["new", "converted"]].tolist() == pytest.approx([k, k], rel=2e-3)
    assert linepack_constant(case)[["new", "converted"]].tolist() == pytest.approx([held, held], rel=1e-3)
    own = {
        "name": ["Hydrogen"],
        "heating_value_mj_per_kg": 141.8,
        "molar_mass_g_per_mol": 2.016,
        "compressibility": 1.03,
    }
    assert weymouth_constant(two_networks(gases=own))["new"] == pytest.approx(k * 141.8 / 120, rel=2e-3)


def carried_mw(name):
    return weymouth_constant(two_networks())[name] * np.sqrt(70**2 - 30**2)


@pytest.mark.parametrize("method", ["direct", "decompose"])
@pytest.mark.parametrize(
    ("gas", "hydrogen", "built"),
    [(0.9, 0.9, {"converted": 1}), (1.1, 0.9, {"new": 1}), (0.9, 1.1, {"new": 1, "converted": 1})],
)
def test_a_converted_pipe_serves_one_network(gas, hydrogen, built, method):
    case = two_networks(hydrogen * carried_mw("new"), gas * carried_mw("old"))
    result = coplan.plan(case, method=method)
    assert result.summary["builds"] == {"pipes": built} and result.exact_check.passed
    planned = result.planned_case
    assert planned.pipes.existing["old"] == 2 - built.get("converted", 0)
    assert coplan.evaluate(planned, {}).costs.operating_cost == pytest.approx(result.costs.operating_cost)


def test_a_pipe_is_converted_in_the_year_that_frees_it():
    gas = carried_mw("old")
    case = two_networks(
        years={"name": [2030, 2035, 2040]},
        levels={"name": ["all"], "hours": 8760},
        gas_loads={"name": ["Q", "HQ"], "node": ["B", "HB"], "demand_mw": [gas, 500], "profile": ["gas", "hydrogen"]},
        profiles={
            "name": ["all"],
            **{f"gas@{year}": share for year, share in ((2030, 1.5), (2035, 0.9), (2040, 0.5))},
            **{f"hydrogen@{year}": share for year, share in ((2030, 0), (2035, 1), (2040, 1))},
        },
    )
    result = coplan.plan(case)
    assert result.builds[["name", "year", "count"]].values.tolist() == [["converted", 2035, 1]]
    assert [result.case_in(year).pipes.existing["old"] for year in (2030, 2035, 2040)] == [2, 1, 1]
    assert result.exact_check.passed


def test_what_is_left_of_the_old_pipes_must_withstand_an_outage():
    case = two_networks(contingencies={"name": ["burst"], "asset": "old"})
    assert coplan.plan(case).summary["builds"] == {"pipes": {"new": 1}}


def test_no_more_is_converted_than_exists():
    with pytest.raises(coplan.InputError, match="converts more units of 'old' than exist"):
        coplan.evaluate(two_networks(old=1), {"pipes": {"converted": 2}})
    reasons = coplan.explain(coplan.plan(two_networks(gas_mw=0, old=1), gas="transport", verify=False))
    assert "no unit is left to convert" in set(reasons.reason)


@pytest.mark.parametrize(
    ("table", "name", "cells", "words"),
    [
        ("pipes", "new", {"from_node": "A"}, "does not blend gases"),
        ("nodes", "HA", {"gas": "hydrogn"}, "'hydrogn' is not in gases"),
        ("pipes", "converted", {"from_node": "A", "to_node": "B"}, "carries the same gas already"),
        ("pipes", "converted", {"diameter_mm": 300}, "length_km: is needed with a diameter_mm"),
        ("pipes", "old", {"existing": 0}, "has no existing unit"),
    ],
)
def test_bad_input_is_named(table, name, cells, words):
    with pytest.raises(coplan.InputError, match=words):
        two_networks().edit(table, name, **cells)
