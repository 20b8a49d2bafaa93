"""A case whose generators are all free is named, unless it is a study of investment alone."""

from cases import table, two_buses

import coplan
from coplan.case.survey import missing_costs
from coplan.cli import main
from coplan.io.bundled import bundled_cases


def free():
    return two_buses().edit("generators", ["cheap", "dear"], cost_per_mwh=0).edit("lines", "L", max_new=0)


def test_check_and_plan_say_so(tmp_path, capsys):
    free().save(folder := str(tmp_path / "case"))
    for command, is_said in (["check"], True), (["plan"], True), (["plan", "--objective", "investment"], False):
        assert main([*command, folder]) == 0
        assert ("the output of cheap, dear is free" in capsys.readouterr().err) == is_said


def test_a_choice_between_free_plants_is_named():
    assert missing_costs(free().edit("generators", "dear", max_new=1, annual_cost=1e6))


def test_cases_that_make_sense_are_not():
    case, points = free(), table("name generator p_mw cost_per_h", ["1", "dear", 0, 0], ["2", "dear", 200, 9000])
    assert not missing_costs(case.replace(study={"objective": "investment"}))
    assert not missing_costs(case.replace(cost_points=points))
    assert not missing_costs(case.edit("lines", "L", max_new=1))
    assert not missing_costs(case.edit("generators", "dear", carrier="wind"))
    assert not missing_costs(case.edit("generators", "dear", co2_t_per_mwh=1).replace(carbon={"price_per_t": 50}))
    assert not missing_costs(case.replace(nodes={"name": ["n"]}).edit("generators", "dear", gas_node="n", efficiency=1))
    assert not [name for name in bundled_cases() if missing_costs(coplan.load_case(name))]


def test_half_filled_candidates_are_named():
    case = two_buses().edit("generators", "cheap", existing=0, annual_cost=5).edit("generators", "dear", max_new=1)
    assert [finding.text for finding in missing_costs(case)] == [
        "generators: cheap: has a cost but no max_new, so it is never built",
        "generators: dear: is built for nothing; give it an annual_cost",
    ]
