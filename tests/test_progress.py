"""One account of progress runs through a whole call."""

import numpy as np
import pytest
from cases import EXACT, table, two_buses
from test_outage_rounds import corridor, most_mw_over_one_circuit

import coplan


def never_falls(values):
    return bool((np.diff(np.nan_to_num(list(values))) >= 0).all())


def test_a_run_never_starts_again(tmp_path):
    seen = []
    case = corridor(most_mw_over_one_circuit() + 1)
    result = coplan.plan(case, security="lines", method="decompose", progress=seen.append)
    stages = list(dict.fromkeys(each.stage for each in seen))
    assert stages == ["search", "outages", "check", "repair", "done"]
    assert never_falls(each.round for each in seen) and never_falls(each.seconds for each in seen)
    assert never_falls(np.isfinite(each.upper_bound) * 1 for each in seen)
    assert (seen[-1].lower_bound, seen[-1].upper_bound) == (result.lower_bound, result.total_cost)
    assert result.history.stage.tolist() == [each.stage for each in seen]
    result.save(tmp_path / "result")
    assert coplan.load_result(tmp_path / "result").history.stage.tolist() == result.history.stage.tolist()


def test_only_a_secure_plan_counts_as_the_best():
    seen, case = [], coplan.load_case("garver")
    result = coplan.plan(case, security="lines", verify=False, progress=seen.append)
    assert min(each.upper_bound for each in seen) == pytest.approx(result.total_cost)
    assert never_falls(each.lower_bound * (1 + 1e-9) ** number for number, each in enumerate(seen))


def test_a_sweep_names_each_run_on_one_clock():
    seen = []
    coplan.sweep(two_buses(), {"demand": [1, 1.5]}, progress=seen.append, **EXACT)
    assert list(dict.fromkeys(each.detail for each in seen)) == ["demand = 1, 1 of 2", "demand = 1.5, 2 of 2"]
    assert never_falls(each.seconds for each in seen) and seen[-1].round > seen[0].round


def test_explain_prints_its_progress(capsys):
    coplan.explain(coplan.plan(two_buses(), **EXACT), progress=True)
    assert "without L, 1 of 1" in capsys.readouterr().err


def test_progress_must_be_a_function():
    with pytest.raises(coplan.InputError, match="progress: expected True, or a function"):
        coplan.plan(two_buses(), progress="yes")


def test_the_plot_shows_a_plan_that_a_repair_made_much_dearer():
    case = corridor(most_mw_over_one_circuit() + 1).edit("lines", "L", annual_cost=5e6)
    result = coplan.plan(case, security="lines", workers=1)
    low, high = result.plot.convergence().axes[0].get_ylim()
    first = result.history.query("stage == 'check'").upper_bound.iloc[0]
    assert low < first / 1e6 < 0.7 * result.total_cost / 1e6 < result.total_cost / 1e6 < high


def test_the_best_plan_stays_while_fictitious_losses_are_corrected():
    """The plant is paid to run, so the first model burns power."""
    case = two_buses(
        lines=table(
            "name from_bus to_bus r_pu x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.04, 0.1, 150, 1, 1e6]
        ),
        generators=table("name bus p_max_mw cost_per_mwh", ["paid", "a", 200, -10]),
    )
    history = coplan.plan(case, power="dc-losses", method="decompose", **EXACT).history
    assert history.upper_bound[np.isfinite(history.upper_bound)].round().nunique() > 1
    assert never_falls(np.isfinite(history.upper_bound) * 1)
