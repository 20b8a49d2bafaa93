"""A quick slice of the cross-check, and the proof that it draws from the whole schema."""

import itertools

import pytest
from crosscheck import coverage
from crosscheck.runner import check

from coplan.solve.benders import local_integers

SEEDS, QUICK = range(30), (0, 3)
MOST_DRAWS = 3000
pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in QUICK)) for seed in SEEDS])
def test_every_property_holds(seed):
    report = check(seed)
    assert not report.failures, "\n".join(report.failures)


@pytest.mark.slow
def test_hundreds_of_local_integers_are_not_left_to_cuts_alone(monkeypatch):
    masters, choose = itertools.count(), local_integers._by_milp

    def counted(*given):
        assert next(masters) < 100
        return choose(*given)

    monkeypatch.setattr(local_integers, "_by_milp", counted)
    assert not check(558, ["large_methods_agree"]).failures


def test_an_interior_point_gives_no_feasibility_cut_that_removes_the_only_plan():
    assert not check(37, ["large_methods_agree"]).failures


@pytest.mark.slow
def test_every_column_and_setting_is_drawn_or_exempt():
    missing = coverage.declared() - set(coverage.EXEMPT)
    for seed in range(MOST_DRAWS):
        missing -= coverage.drawn(seed)
        if not missing:
            break
    assert not missing, "draw these in tests/crosscheck, or give a reason in coverage.EXEMPT"


def test_every_exemption_names_something_that_is_not_drawn():
    drawn = set().union(*map(coverage.drawn, SEEDS))
    assert set(coverage.EXEMPT) <= coverage.declared() - drawn
