"""The repair, where it meets switching and relaxed gas directions."""

import pytest
from cases import table
from test_outage_rounds import GENERATORS, corridor, most_mw_over_one_circuit

import coplan

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")


@pytest.mark.parametrize(("rating_mva", "opened"), [(48.62, "W"), (48.78, "")])
def test_the_switches_are_those_that_cost_least_under_exact_physics(rating_mva, opened):
    """A weak line limits the corridor about as much as opening it does, and a dear unit makes up the rest."""
    case = corridor(
        most_mw_over_one_circuit() + 1,
        lines=table(
            "name from_bus to_bus r_pu x_pu rating_mva switchable",
            ["L", "a", "b", 0.04, 0.1, 100, 0],
            ["W", "a", "b", 0.04, 0.1, rating_mva, 1],
        ),
        generators=table(GENERATORS, ["G", "a", 0, 400, -200, 200, 10], ["H", "b", 0, 20, 0, 0, 200]),
    )
    by_hand = [coplan.evaluate(case.edit("lines", "W", existing=units), {}, repairs=0) for units in (0, 1)]
    result = coplan.plan(case, switching=True, gap=0, workers=1)
    assert result.exact_check.total_cost == pytest.approx(min(each.exact_check.total_cost for each in by_hand))
    assert result.switches.open.tolist() == [opened] and result.exact.line_units.equals(result.operation.line_units)


def test_relaxed_directions_end_as_those_of_each_snapshot_if_a_level_cannot_share_them():
    """The relaxation throttles the thin pipe, so it is given up. The scenarios use P in opposite directions."""
    case = coplan.Case(
        nodes=table("name p_min_bar p_max_bar", *([name, 30, 50] for name in "xyuvm")),
        pipes=table(
            "name from_node to_node k_mw_per_bar max_new annual_cost max_flow_mw",
            ["P", "x", "y", 5, 0, 0, None],
            ["um", "u", "m", 10, 1, 1e6, None],
            ["mv", "m", "v", 10, 0, 0, None],
            ["thin", "u", "v", 5, 0, 0, 40],
        ),
        wells=table("name node max_mw cost_per_mwh", ["Wx", "x", 60, 10], ["Wy", "y", 60, 10], ["Wu", "u", 500, 10]),
        gas_loads=table("name node demand_mw", ["Gx", "x", 100], ["Gy", "y", 100], ["Gv", "v", 100]),
        scenarios=table("name gas_loads:Gx gas_loads:Gy", ["s1", 1, 0], ["s2", 0, 1]),
    )
    result = coplan.plan(case, directions="relaxed", workers=1)
    assert result.exact_check.passed and result.settings["directions"] == "snapshot"
    assert result.builds.name.tolist() == ["um"] and result.total_cost == pytest.approx(200 * 10 * 8760 + 1e6)
