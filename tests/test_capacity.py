"""Continuous capacity, upratings, the reserve margin, least shares and limits, against answers worked out by hand."""

import pytest
from hourly import ANY_SIZE, day, plant, rows

import coplan

BASE, PEAK = plant("base", 1, 10, annual_cost=3e5, **ANY_SIZE), plant("peak", 1, 60, annual_cost=5e4, **ANY_SIZE)
TWO_BUSES = {"buses": {"name": ["B", "far"]}}


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_the_screening_curve_beside_whole_units(method, tmp_path):
    # Base pays from 5,000 hours on. One whole unit of 25 MW is cheaper still, and a second would not be used enough.
    block = plant("block", 25, 0, existing=0, max_new=1, annual_cost=25 * 2e5)
    case = day([40.5, 70.25, 100], [BASE, PEAK, block])
    result = coplan.plan(case, method=method)
    assert result.summary["builds"] == {"generators": pytest.approx({"base": 45.25, "peak": 29.75, "block": 1})}
    result.save(tmp_path / "result")
    saved = coplan.load_result(tmp_path / "result")
    assert saved.case == case and saved.builds.equals(result.builds)
    assert coplan.evaluate(case, tmp_path / "result").total_cost == pytest.approx(result.total_cost)
    with pytest.raises(coplan.InputError, match=r"0\.5 is not a whole number"):
        coplan.evaluate(case, {"generators": {"block": 0.5}})


@pytest.mark.parametrize("power", ["dc", "transport", "linear-ac"])
def test_an_uprating_keeps_the_impedance(power):
    lines = {
        "name": ["weak", "strong"],
        "from_bus": "far",
        "to_bus": "B",
        "x_pu": [0.01, 0.03],
        "rating_mva": [30, 500],
    }
    uprating = rows({"name": "U", "line": "weak", "annual_cost": 100, **ANY_SIZE})
    case = day(
        [100, 50],
        [plant("cheap", 200, 10, bus="far"), plant("dear", 200, 90)],
        **TWO_BUSES,
        lines=lines,
        upratings=uprating,
    )
    result = coplan.plan(case, power=power, verify=False)
    assert result.builds["count"].sum() == pytest.approx(0 if power == "transport" else 45, abs=0.2)
    assert result.planned_case.lines.rating_mva["weak"] == pytest.approx(30 + result.builds["count"].sum())


def test_an_uprating_and_a_rating_profile_hold_after_an_outage():
    lines = {"name": ["L"], "from_bus": "far", "to_bus": "B", "x_pu": 0.1, "rating_mva": 60, "existing": 2}
    case = day(
        [100, 90],
        [plant("cheap", 200, 10, bus="far")],
        **TWO_BUSES,
        lines=lines | {"rating_mva_profile": "cold"},
        profiles={"cold": [1, 0.75]},
        upratings=rows({"name": "U", "line": "L", "annual_cost": 100, **ANY_SIZE}),
    )
    result = coplan.plan(case, security="lines")
    assert result.builds["count"].item() == pytest.approx(
        60
    ) and result.contingencies.worst_loading.item() == pytest.approx(1)


def test_continuous_capacity_fails_as_a_whole():
    result = coplan.plan(day([100], [BASE, PEAK]), security="all")
    assert result.builds["count"].tolist() == pytest.approx([100, 100])
    with pytest.raises(coplan.InputError, match="can fail only as a whole"):
        coplan.plan(day([100], [{**BASE, "largest_unit_mw": 20}, PEAK]), security="all")


def test_the_reserve_margin_counts_credits_and_what_is_available_at_the_peak():
    wind, sun = plant("wind", 50, 0, profile="wind"), plant("sun", 40, 0, profile="wind", capacity_credit=0.1)
    case = day([50, 100], [wind, sun, PEAK], profiles={"wind": [1, 0.2]}, reserve={"margin": 0.15})
    assert coplan.plan(case).builds["count"].item() == pytest.approx(115 - 10 - 4)
    with pytest.warns(coplan.CoplanWarning, match=r"11\.0 MW short of the reserve margin"):
        coplan.evaluate(case, {"generators": {"peak": 90}})


def test_a_converter_between_buses_is_neither_capacity_nor_generation():
    link = {"converters": rows({"name": "link", "input": "far", "output": "B", "max_mw": 100}), **TWO_BUSES}
    gas = plant("gas", 100, 10, bus="far")
    case = day([50, 100], [gas, PEAK], reserve={"margin": 0.5}, **link)
    assert coplan.plan(case).builds["count"].item() == pytest.approx(50)
    wind = plant("farm", 1, 0, carrier="wind", annual_cost=1e6, **ANY_SIZE)
    case = day([50, 100], [gas, wind], shares={"name": ["green"], "carriers": "wind", "min_share": 0.3}, **link)
    assert coplan.plan(case).builds["count"].item() == pytest.approx(0.3 * 75)


def test_a_least_share():
    wind = plant("farm", 1, 0, carrier="Wind", profile="wind", annual_cost=1e6, **ANY_SIZE)
    shares = {"name": ["green"], "carriers": "wind", "min_share": 0.3}
    case = day([100, 100], [wind, plant("gas", 100, 30)], profiles={"wind": [0.2, 0.6]}, shares=shares)
    assert coplan.plan(case).builds["count"].item() == pytest.approx(30 / 0.4)
    with pytest.raises(coplan.InfeasibleError, match="without its shares table"):
        coplan.plan(case.edit("generators", "farm", max_new=10))


@pytest.mark.parametrize(("holds_for", "fuel"), [("mean", 80), ("each", 65)])
def test_a_limit_holds_for_the_mean_or_for_each_scenario(holds_for, fuel):
    case = day(
        [100],
        [plant("oil", 200, 10), plant("import", 200, 50)],
        scenarios={"name": ["low", "high"], "power": [0.5, 1.5]},
        limits={"name": ["fuel"], "max_total": 2 * 80 * 8760, "holds_for": holds_for},
        limit_terms={"name": ["burnt"], "limit": "fuel", "asset": "oil", "per_mwh": 2},
    )
    assert coplan.plan(case).total_cost / 8760 == pytest.approx(fuel * 10 + (100 - fuel) * 50)


def test_builds_that_must_be_made_and_their_last_year():
    years = {"name": [2030, 2035], "power": [0.5, 1]}
    early = {**PEAK, "latest_year": 2030}
    result = coplan.plan(
        day([100], [early, plant("planned", 10, 0, start_year=2035), {**BASE, "min_new": 5, "max_new": 5}], years=years)
    )
    assert result.builds[["name", "year", "count"]].values.tolist() == [["peak", 2030, 85], ["base", 2030, 5]]


def test_explain_names_the_rule_that_needs_an_asset():
    spare = plant("spare", 30, 90, existing=0, max_new=1, annual_cost=1000)
    reasons = coplan.explain(coplan.plan(day([100], [plant("G", 100, 10), spare], reserve={"margin": 0.2})))
    assert reasons[["extra_cost", "reason"]].values.tolist() == [
        [float("inf"), "is 20.0 MW short of the reserve margin"]
    ]


def test_an_insecure_case_with_unlimited_capacity_is_explained():
    lines = {"name": ["L"], "from_bus": "far", "to_bus": "B", "x_pu": 0.1}
    with pytest.raises(coplan.InfeasibleError, match="no candidate can cure the outage of line L"):
        coplan.plan(day([10], [{**BASE, "bus": "far"}], **TWO_BUSES, lines=lines), security="lines")


def test_a_trace_of_availability_counts_as_none():
    def cost(sun):
        plants = [plant("gas", 200, 50), plant("solar", 25, 0, profile="sun", annual_cost=1e6, **ANY_SIZE)]
        return coplan.plan(day([100, 100], plants, profiles={"sun": [1, sun]})).total_cost

    assert [cost(1e-16), cost(0)] == pytest.approx([4e6 + 100 * 50 * 4380] * 2)
