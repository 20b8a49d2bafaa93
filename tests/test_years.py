"""Plans over several years."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import random_case, table, two_buses

import coplan

LINES = "name from_bus to_bus x_pu rating_mva existing max_new"
GROWING = table("year power", [2030, 0.5], [2031, 0.62], [2032, 1.0])


def staged(years=GROWING, rate=0.1, **line):
    case = two_buses()
    return case.replace(years=years, discount_rate=rate, lines=case.lines.assign(**line))


def running_cost(demand, circuits):
    cheap = min(demand, 60 * circuits)
    return 8760 * (10 * cheap + 50 * (demand - cheap))


def test_a_line_is_built_in_the_year_when_it_starts_to_pay():
    result = coplan.plan(staged(), gap=0)
    assert result.summary["build_years"] == {"lines": {"L": 2032}}
    yearly = [running_cost(50, 1), running_cost(62, 1), running_cost(100, 2) + 1e6]
    assert result.total_cost == pytest.approx(np.dot(yearly, 1.1 ** -np.arange(3)))
    assert result.operation.price_per_mwh.sel(bus="b").squeeze().to_numpy() == pytest.approx([10, 50, 10])
    assert [result.case_in(year).lines.existing.L for year in (2031, 2032)] == [1, 2]


def test_one_listed_year_is_a_plain_case():
    plain, listed = coplan.plan(two_buses()), coplan.plan(staged(table("year", [2030])))
    assert listed.total_cost == pytest.approx(plain.total_cost)
    assert "year" not in plain.operation.dims and "year" not in plain.builds


@pytest.mark.parametrize("end", ["annuity", "sunk"])
def test_a_capital_cost_counts_for_its_years_or_in_full(end):
    case = staged(table("year", [1], [6]), annual_cost=0, capital_cost=5e6, lifetime_years=20).replace(horizon_end=end)
    result = coplan.evaluate(case, {"lines": {"L": {6: 1}}})
    discount = 1.1 ** -np.arange(25)
    annuity = 5e6 / discount[:20].sum()
    assert result.builds.annual_cost.item() == pytest.approx(annuity)
    paid = annuity * discount[5:10].sum() if end == "annuity" else 5e6 * discount[5]
    assert result.costs.investment_cost == pytest.approx(paid)
    running = running_cost(100, 1) * discount[:5].sum() + running_cost(100, 2) * discount[5:10].sum()
    assert result.costs.operating_cost == pytest.approx(running)


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_retirement_lifetimes_earliest_years_and_budgets_match_enumeration(method):
    years = table("year power budget", [1, 0.9, None], [2, 1.3, 1e6], [3, 1.3, 1e6], [4, 1.6, 1e6])
    case = staged(years, max_new=3, retire_year=4, earliest_year=2, lifetime_years=2)

    def cost(new):
        serving = np.convolve([0, *new], [1, 1])[:4]
        circuits = serving + np.array([1, 1, 1, 0])
        running = [running_cost(100 * power, own) for power, own in zip(years.power, circuits, strict=True)]
        return (running + serving * 1e6) @ 1.1 ** -np.arange(4)

    result = coplan.plan(case, method=method, gap=0)
    assert result.total_cost == pytest.approx(min(map(cost, itertools.product([0, 1], repeat=3))))
    assert coplan.evaluate(case, result).total_cost == pytest.approx(result.total_cost)


@pytest.mark.slow
def test_gas_heat_scenarios_and_the_exact_check_span_years(tmp_path):
    years = table("year power gas heat gas_price gas_capacity", [1, 0.8, 0.7, 0.9, 1, 1], [2, 1, 1.1, 1, 1.5, 1.2])
    case = random_case(1).replace(years=years, discount_rate=0.05)
    result = coplan.plan(case, method="decompose", scenarios=2)
    assert result.summary["exact"]["passed"] and result.exact.solved.sizes == {"year": 2, "level": 2, "scenario": 2}
    alone = [coplan.evaluate(result.case_in(year), {}, scenarios=2, repairs=0).summary["exact"] for year in (1, 2)]
    running = alone[0]["total_cost"] + alone[1]["total_cost"] / 1.05
    assert result.summary["exact"]["total_cost"] == pytest.approx(running + result.costs.investment_cost, rel=1e-4)
    result.save(tmp_path / "out")
    loaded = coplan.load_result(tmp_path / "out")
    assert loaded.case == case and loaded.summary == result.summary
    pd.testing.assert_frame_equal(loaded.builds, result.builds)


def test_outages_are_withstood_in_every_year():
    case = staged(table("year power", [1, 0.5], [2, 1]), max_new=2)
    result = coplan.plan(case.replace(generators=case.generators.head(1)), security="lines")
    assert result.builds[["year", "count"]].to_numpy().tolist() == [[1, 1], [2, 1]]
    assert result.contingencies.iloc[0][["secure", "year"]].tolist() == [True, 2]


def test_a_shortfall_names_its_year():
    case = staged(table("year power", [1, 0.5], [2, 1.5]))
    with pytest.raises(coplan.InfeasibleError, match=r"30.0 MW .* at year 2, level"):
        coplan.plan(case.replace(generators=case.generators.head(1)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"years": table("year", [2], [1])}, "years, row 2, column name: is not after"),
        ({"years": table("year", ["soon"])}, "years, row 1, column name: is not a whole number"),
        ({"capital_cost": 5e6, "lifetime_years": 9}, "lines, row 1, column capital_cost: stands beside an annual_cost"),
        ({"capital_cost": 5e6, "annual_cost": 0}, "lines, row 1, column lifetime_years: is needed"),
        ({"earliest_year": 2040}, "lines, row 1, column earliest_year: is after the last year, 2032"),
    ],
)
def test_bad_timing_names_its_row(changes, message):
    with pytest.raises(coplan.InputError, match=message):
        staged(**changes)


@pytest.mark.parametrize(("year", "message"), [(2035, "outside the horizon"), (2030, "before the earliest_year")])
def test_a_schedule_outside_its_years_names_the_row(year, message):
    with pytest.raises(coplan.InputError, match=f"builds, row 1, column year: {year} is {message}"):
        coplan.evaluate(staged(earliest_year=2031), table("name count year", ["L", 1, year]))


def test_a_life_that_ends_within_a_row_is_flagged_and_paid_once():
    case = staged(table("year", [2030], [2040]), annual_cost=0, capital_cost=1e6, lifetime_years=11)
    with pytest.warns(coplan.CoplanWarning, match="'L' may end within a row"):
        assert coplan.evaluate(case, {"L": 1}).costs.investment_cost == pytest.approx(1e6)


def test_matpower_export_spreads_capital_costs(tmp_path):
    generators = two_buses().generators.assign(max_new=1, capital_cost=9e8, lifetime_years=20)
    with pytest.warns(coplan.CoplanWarning, match="lifetimes"):
        two_buses(generators=generators).save(tmp_path / "case.m")
    assert coplan.load_case(tmp_path / "case.m").generators.annual_cost.max() == pytest.approx(9e8 / 20)
