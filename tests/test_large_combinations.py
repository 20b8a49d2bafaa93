"""The methods for large cases together with other features, on small cases."""

import numpy as np
import pytest
from crosscheck.large import ALWAYS_INTERIOR, patched
from hourly import day, plant, rows, store
from scipy import sparse
from test_large import GAP, HOURS, WINDOWS, expect_optimum, never_whole, sunny  # noqa: F401

import coplan
from coplan.solve.benders import elastic
from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.interior import is_optimal
from coplan.solve.matrix import Matrix

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
SURPLUS = {"generators": {"solar": 30}, "stores": {"S": 3}}


def prices(result):
    return result.operation.price_per_mwh.to_numpy().ravel()


def behind_a_lossy_line(case):
    line = {"name": "L", "from_bus": "B", "to_bus": "C", "r_pu": 0.02, "x_pu": 0.1, "rating_mva": 300}
    return case.replace(buses={"name": ["B", "C"]}, lines=rows(line)).edit("loads", "D", bus="C")


@pytest.mark.parametrize("options", [{"cap_t": 0}, {"cap_t": 1e7, "min_new": 2}])
def test_the_prices_of_windows_pay_for_capacity(never_whole, options):  # noqa: F811
    case = sunny(**options)
    earned = prices(never_whole(case)) @ (25 * case.profiles.sun * case.levels.hours)
    assert earned == pytest.approx(case.generators.annual_cost["solar"], rel=1e-6)


def test_windows_keep_their_prices_over_a_resume(never_whole, tmp_path):  # noqa: F811
    def stop(progress):
        if progress.round == 6:
            raise KeyboardInterrupt

    case, saving = sunny(cap_t=0), {"checkpoint": tmp_path / "state"}
    with patched({"solve.checkpoint._SAVE_EVERY_SECONDS": 0}), pytest.raises(KeyboardInterrupt):
        never_whole(case, **saving, progress=stop)
    assert prices(never_whole(case, **saving, resume=True)) == pytest.approx(prices(coplan.plan(case)), abs=0.5)


def test_a_limit_may_count_only_the_hours_of_some_windows(never_whole):  # noqa: F811
    case, term = sunny(1e7), {"limit": "L", "table": "generators"}
    case = case.replace(
        profiles=case.profiles.assign(evening=1.0 * (HOURS >= 18)).reset_index(),
        limits=rows({"name": "L", "max_total": 1e4}),
        limit_terms=rows(
            {**term, "name": "burnt", "asset": "gas", "per_mwh": 1, "per_mwh_profile": "evening"},
            {**term, "name": "earned", "asset": "solar", "per_unit": -1e4},
        ),
    )
    expect_optimum(never_whole(case), coplan.plan(case).total_cost)


def test_windows_are_built_apart_with_a_piecewise_cost(never_whole):  # noqa: F811
    points = {"name": ["a", "b", "c"], "generator": "gas", "p_mw": [0, 80, 200], "cost_per_h": [-900, -100, 3000]}
    case = sunny().replace(cost_points=points)
    expect_optimum(never_whole(case), coplan.plan(case).total_cost)


def test_windows_meet_a_cap_though_the_first_trial_costs_nothing(never_whole):  # noqa: F811
    case = sunny().replace(lost_load={"power_per_mwh": 3000}).edit("generators", "gas", cost_per_mwh=0, cost_per_h=0)
    expect_optimum(never_whole(case, objective="investment"), coplan.plan(case, objective="investment").total_cost)


def test_windows_go_on_if_the_trials_cannot_be_combined(never_whole, monkeypatch):  # noqa: F811
    failures = [SolverFailure("no verdict")] * 4

    class Failing(Highs):
        def run(self):
            if failures:
                raise failures.pop()
            return super().run()

    monkeypatch.setattr(elastic, "Highs", Failing)
    expect_optimum(never_whole(sunny()), coplan.plan(sunny()).total_cost)
    assert not failures


def test_an_interior_point_wastes_no_free_energy_in_a_store():
    with patched(ALWAYS_INTERIOR):
        operation = coplan.evaluate(sunny(1e7), SURPLUS).operation
    assert np.minimum(operation.store_charge_mw, operation.store_discharge_mw).max() < 1e-4


def test_the_traces_of_an_interior_point_bring_no_binaries_for_losses():
    case, how = behind_a_lossy_line(sunny(1e7)), {"power": "dc-losses", "method": "decompose", "gap": GAP}
    with patched({**WINDOWS, **ALWAYS_INTERIOR, "planning.security.with_losses_tied": None}):
        assert coplan.evaluate(case, SURPLUS, **how).operation.line_invented_loss_mw.max() < 1e-4


def test_prices_pay_for_capacity_after_fictitious_losses_are_removed():
    case = behind_a_lossy_line(sunny(1e7)).edit("generators", "gas", p_max_mw=500).replace(stores=None)
    case = case.edit("generators", "solar", annual_cost=1e6)
    with patched(ALWAYS_INTERIOR):
        result = coplan.plan(case, power="dc-losses")
    operation = result.operation.sel(bus="B", generator="solar")
    earned = (operation.price_per_mwh * operation.generator_mw * operation.hours).sum().item()
    assert earned == pytest.approx(result.builds.annual_cost.sum(), rel=1e-4)


def test_a_tiny_reduced_cost_on_a_large_free_value_is_no_optimum():
    """The least of 10⁴·x + 10⁻³·y, where x = 1 and a row alone keeps y from falling below zero."""
    limits = np.array([1.0, 0.0]), np.array([1.0, np.inf]), np.array([1e4, 1e-3]), *np.outer([-1, 1], [np.inf] * 2)
    matrix = Matrix(sparse.eye_array(2, format="csr"), *limits, np.zeros(2, dtype=bool))
    assert is_optimal(matrix, np.array([1.0, 0.0]), np.array([1e4, 1e-3]))
    assert not is_optimal(matrix, np.array([1.0, 1e5]), np.array([1e4, 0.0]))


def test_an_interior_point_leaves_a_seasonal_store_its_reserve():
    """It starts the first 12 hours empty, and the second with 120 of its 300 MWh."""
    plants = [plant("cheap", 100, 10), plant("dear", 100, 50), plant("spare", 100, 90)]
    seasonal = store(energy_mwh=300, charge_mw=10, discharge_mw=10, cycle="year", holding_cost_per_mwh_h=0.1)
    case = day([50, 150], plants, "", stores=seasonal, sequence={"name": ["a", "b"], "period": ["t0", "t1"]})
    case = case.replace(contingencies=rows({"name": "O", "table": "generators", "asset": "dear"}))
    with patched(ALWAYS_INTERIOR):
        result = coplan.plan(case, corrective=True)
    assert result.is_secure
    assert result.operation.store_drawable_mw.to_numpy().ravel() == pytest.approx([0, 10], abs=1e-3)
    assert result.operation.store_storable_mw.to_numpy().ravel() == pytest.approx([25, 15], abs=1e-3)


def test_windows_have_the_same_losses_whatever_a_rating_is_in_each(never_whole):  # noqa: F811
    case = behind_a_lossy_line(sunny(1e7)).edit("lines", "L", r_pu=0.05)
    case = case.replace(profiles=case.profiles.assign(weather=np.where(HOURS < 12, 0.5, 2.0)).reset_index())
    case, how = case.edit("lines", "L", rating_mva_profile="weather"), {"power": "dc-losses", "verify": False}
    expect_optimum(never_whole(case, **how, tangents=3), coplan.plan(case, **how, tangents=3).total_cost)


def test_windows_close_the_gap_though_the_projection_goes_nowhere(never_whole):  # noqa: F811
    with patched({"solve.benders.projection.Projection.nearest": lambda self, master, centre, *_: centre}):
        expect_optimum(never_whole(sunny(1e7)), coplan.plan(sunny(1e7)).total_cost)
