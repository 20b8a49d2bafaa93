"""What the report and the summary say, on cases that can be worked out by hand."""

import dataclasses

import numpy as np
import pytest
from cases import EXACT, gas_line, table, two_buses

import coplan
from coplan.report.answer import answer
from coplan.report.map_data import MapData
from coplan.report.tables import plants_table
from coplan.results.build_list import build_list, sentences
from coplan.results.builds import builds_table, read_builds
from coplan.results.loading import loading_percent
from coplan.results.series import dispatch_charts, price_charts
from coplan.results.tables.rows import Rows

ANY_SIZE = {"existing": 0, "max_new": np.inf, "continuous": 1}


def said(part):
    return " ".join([part.lead, *(f"{subject}: {words}" for subject, words in part.points)])


def described(case, builds):
    listed = build_list(case, builds_table(case, read_builds(case, builds)))
    return dict(sentences(listed, len(case.years) > 1))


def test_the_answer_gives_the_build_its_cost_and_the_gap():
    what, cost, sure, worry = answer(coplan.plan(two_buses(), **EXACT))
    assert said(what) == "Build 1 line. Line L: 1 circuit of 60 MVA from bus a to bus b, for 1.00 M$ a year."
    assert cost.lead == "The plan costs 9.76 M$ a year." and "1.00 M$ for what is built and 8.76 M$ for op" in said(
        cost
    )
    assert sure.lead.startswith("The cost is within 0.00% of the model's") and "not checked" in sure.lead
    assert worry.lead == "All load is served in normal operation." and "Congestion" not in said(worry)


def test_a_given_plan_is_not_called_optimal_and_its_congestion_and_shedding_are_named(tmp_path):
    case = two_buses(lost_load={"power_per_mwh": 1000}).edit("generators", "dear", p_max_mw=30)
    coplan.evaluate(case, {}, **EXACT).save(tmp_path)
    what, _, sure, worry = answer(result := coplan.load_result(tmp_path))
    assert what.lead == "The given plan builds nothing." and "not compared with others" in sure.lead
    assert "this plan's cheapest operation" in repr(result) and "the optimum" not in repr(result) + said(sure)
    assert worry.lead == "Some load is shed." and "87,600 MWh a year is not served, in 8,760 hours" in said(worry)
    assert "line L (8,760 h)" in said(worry)


def test_an_outage_that_loses_load_is_the_first_worry():
    with pytest.warns(coplan.CoplanWarning, match="cannot withstand"):
        result = coplan.evaluate(two_buses().edit("generators", "dear", p_max_mw=50), {}, security="lines", **EXACT)
    *_, sure, worry = answer(result)
    assert sure.mood == worry.mood == "bad" and "does not withstand" in worry.lead and "60.0 MW" in worry.points[0][1]


def test_each_kind_of_asset_has_its_size_and_its_place():
    gas = gas_line()
    case = two_buses(
        **{name: getattr(gas, name) for name in ("nodes", "wells")},
        pipes=gas.pipes.assign(max_new=2, annual_cost=500, length_km=12, diameter_mm=300, k_mw_per_bar=np.nan),
        points={"name": ["H2"]},
        converters={"name": ["E"], "input": "a", "output": "H2", "efficiency": 0.7, "max_mw": 1, **ANY_SIZE},
        stores={"name": ["S"], "carrier": "battery", "place": "b", "energy_mwh": 4, "discharge_mw": 1, **ANY_SIZE},
        reservoirs={"name": ["R"], "store": "S", "annual_cost": 2, **ANY_SIZE},
        upratings={"name": ["U"], "line": "L", "rating_mva": 25, "existing": 0, "max_new": 1},
    )
    assert described(case, {"P": 2, "E": 10, "S": 12.5, "R": 300, "U": 1}) == {
        "Uprating U": "25 MVA (on each circuit) on line L, for 0 $ a year.",
        "Pipe P": "2 pipes (300 mm, 12 km) from gas node in to gas node out, for 1,000 $ a year.",
        "Converter E": "10 MW in and 7 MW out from bus a to point H2, for 0 $ a year.",
        "Store S (battery)": "12.5 MW and 50 MWh at bus b, for 0 $ a year.",
        "Reservoir R": "300 MWh on store S, for 600 $ a year.",
    }


def test_many_builds_are_summed_by_kind_with_their_years_and_capital():
    farms = [[f"W{n}", "ab"[n % 2], "wind", 10, 0, 2, 1e6, 10] for n in range(22)]
    case = two_buses(
        generators=table("name bus carrier p_max_mw existing max_new capital_cost lifetime_years", *farms),
        years={"name": [2030, 2035]},
        discount_rate=0,
    )
    builds = {"generators": {f"W{n}": {2030 + 5 * (n > 9): 2} for n in range(22)}}
    assert described(case, builds) == {
        "22 generators (wind)": "440 MW in all, at buses a and b, in 2030 to 2035, for 44.00 M$, or 4.40 M$ a year."
    }


@pytest.mark.parametrize("carrier", ["load shedding", "Load_Shedding", "shed", "VOLL", "Shed Road"])
def test_generators_that_stand_for_load_shedding_are_a_worry(carrier):
    worry = answer(coplan.evaluate(two_buses().edit("generators", "dear", carrier=carrier), {}, **EXACT))[-1]
    is_shed = worry.lead == "Some load is shed." and "350,400 MWh a year comes from generators" in said(worry)
    assert is_shed == (carrier != "Shed Road")


def test_a_check_of_the_gas_network_alone_says_so():
    gas = gas_line()
    result = coplan.plan(two_buses(**{name: getattr(gas, name) for name in ("nodes", "pipes", "wells", "gas_loads")}))
    sure = answer(result)[2]
    assert sure.mood == "open" and sure.lead.endswith("but its power network was not checked.")
    assert "power network is not checked" in repr(result) and "but for the power network" in MapData(result).basis()


def test_replacements_are_not_paid_for_at_once():
    plants = table(
        "name bus carrier p_max_mw existing max_new annual_cost lifetime_years", ["G", "b", "gas", 100, 0, 22, 1e5, 1]
    )
    case = two_buses(generators=plants, years={"name": range(2030, 2052)}, discount_rate=0)
    (words,) = described(case, {"generators": {"G": dict.fromkeys(range(2030, 2052), 1)}}).values()
    assert words == "2,200 MW in all, at bus b, in 2030 to 2051, for 2.20 M$ in present value."


@pytest.mark.parametrize(
    ("least", "size"),
    [(-80, "20 MW forward and 80 MW back"), (-20, "20 MW"), (None, "20 MW forward (no limit back)")],
)
def test_a_dc_line_has_its_limit_in_each_direction(least, size):
    link = table("name from_bus to_bus p_min_mw p_max_mw existing max_new", ["K", "b", "a", least, 20, 0, 1])
    assert described(two_buses(links=link), {"K": 1})["DC line K"].startswith(f"1 unit of {size} from bus b to bus a")


def test_congestion_is_where_a_limit_binds_and_not_where_losses_part_the_prices():
    link = {"name": ["K"], "from_bus": "a", "to_bus": "b", "p_max_mw": 107, "loss_fraction": 0.05, "p_min_mw": 0}
    assert "Congestion" not in said(answer(coplan.plan(two_buses(lines=None, links=link), **EXACT))[-1])
    secure = coplan.evaluate(two_buses(), {"L": 1}, security="lines", **EXACT)
    assert "prices differ by up to 40 $/MWh" in said(answer(secure)[-1])


def test_a_negative_load_is_supply():
    result = coplan.plan(two_buses(loads=table("name bus p_mw", ["D", "b", 50], ["roof", "b", -40])), **EXACT)
    drawn = {series.name: series.values.item() for series in dispatch_charts(Rows(result))[0].series}
    assert drawn == pytest.approx({"demand": 50, "negative loads": 40, "generator cheap": 10})


def test_the_full_year_leads_where_fewer_hours_were_planned_on():
    result = coplan.plan(two_buses(), **EXACT)
    year = {"levels": 8760, "total_cost": 2e7, "cost_error": -0.1, "unserved_mwh": 2025, "loss_of_load_hours": 142}
    other = dataclasses.replace(result, figures={"full_year": year})
    _, cost, _, worry = answer(other)
    assert cost.lead.endswith("and 20.00 M$ over all the hours.") and "in 142 hours" in worry.points[0][1]
    compared = coplan.compare(result, other)
    assert compared.costs.set_index("figure").b.full_year_cost == 2e7 and "142" in repr(compared)


def test_a_front_against_unserved_energy_names_its_price_of_lost_load():
    case = two_buses(lost_load={"power_per_mwh": 100})
    result = coplan.pareto(case.replace(generators=case.generators.head(1)), against="unserved", satisfaction=[1, 0])
    assert "lost load is priced at 10,000 $/MWh" in said(answer(result)[-1])


def test_loading_is_against_the_limit_of_that_hour_and_direction():
    case = two_buses(
        levels=table("name hours", ["cold", 4380], ["hot", 4380]),
        profiles=table("name heat", ["cold", 1], ["hot", 0.5]),
        lines=two_buses().lines.assign(rating_mva=100, rating_mva_profile="heat"),
        upratings={"name": ["U"], "line": "L", "rating_mva": 30},
        links={"name": ["DC"], "from_bus": "b", "to_bus": "a", "p_min_mw": -20, "p_max_mw": 500, "cost_per_mwh": 1},
    )
    rows = Rows(coplan.evaluate(case, {}, **EXACT))
    assert loading_percent(rows, "links").ravel() == pytest.approx([100, 100])
    assert loading_percent(rows, "lines").ravel() == pytest.approx([100 * 80 / 130, 100])


def test_prices_are_weighted_by_demand_and_plants_are_summed_by_carrier():
    case = two_buses(loads=table("name bus p_mw", ["Da", "a", 25], ["Db", "b", 100]))
    result = coplan.evaluate(case.replace(generators=case.generators.assign(carrier="coal")), {}, **EXACT)
    assert [series.values.item() for series in price_charts(Rows(result))[0].series] == pytest.approx([10, 50, 42])
    (row,) = plants_table(result, result.statistics).to_dict("records")
    assert (row["capacity, MW"], row["energy, GWh/year"]) == (400, pytest.approx(125 * 8.76))
    assert row["capacity factor, %"] == pytest.approx(31.25, abs=0.051)
