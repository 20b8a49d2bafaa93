"""A case that cannot be served is explained in the planner's terms."""

import pytest
from cases import gas_line, table, two_buses

import coplan
from coplan.case.survey import survey


def explanation(case, **arguments):
    with pytest.raises(coplan.InfeasibleError) as caught:
        coplan.plan(case, **arguments)
    return str(caught.value)


def one_plant(**changes):
    return two_buses(generators=table("name bus p_max_mw", ["G", "a", 500]), **changes)


def test_a_full_line_and_its_budget():
    levels = table("name hours factor", ["night", 4380, 0.5], ["day", 4380, 1])
    text = explanation(one_plant(levels=levels, budgets={"lines": 5, "generators": 5}))
    assert "power: in the closest plan, 40.0 MW short at level day, scenario mean, at bus b" in text
    assert "lines at their rating: L" in text and "full output" not in text
    assert "the budget for lines (5 $/year) binds: with no budgets the case can be served" in text


def test_pressure_limits_in_one_scenario():
    text = explanation(gas_line(scenarios=table("name gas", ["mild", 1], ["cold", 2.5])), method="decompose")
    assert "gas: in the closest plan, 50.0 MW short at level year, scenario cold, at node out" in text
    assert "nodes at their lowest pressure: out" in text


def test_output_that_nothing_can_take():
    text = explanation(two_buses(generators=table("name bus p_min_mw p_max_mw", ["G", "b", 130, 200])))
    assert "30.0 MW that nothing can take" in text and "generators at their least output: G" in text


def test_the_planners_own_constraint():
    def forbid(model):
        model.add_constraints(model.variables["lines_built"] <= 0)

    assert "without your own constraints" in explanation(one_plant(), constraints=forbid)


def test_check_sees_islands_and_heat_without_a_heater():
    findings = survey(
        two_buses(buses=table("name", ["a"], ["b"], ["c"]), heat_loads=table("name bus demand_mw", ["H", "b", 7]))
    )
    assert [finding.fatal for finding in findings] == [False, True]
    assert "2 islands" in findings[0].text and "heat: bus b needs 7.0 MW" in findings[1].text
