"""Cases written for PyPSA, against PyPSA's own optimiser; and format 2 in the other writers."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE

import coplan
from coplan.case.fields import number
from coplan.case.schema import TABLES
from coplan.cli import main
from coplan.errors import CoplanWarning

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::coplan.errors.CoplanWarning", "ignore::FutureWarning")
slow = pytest.mark.slow

STUDY = {"power": "dc", "gas": "transport", "verify": False, "gap": 1e-7, "tangents": 200, "workers": 1}
INF = float("inf")
BOTH_WAYS = "negative price"


@pytest.fixture(autouse=True)
def offline():
    with pypsa.option_context("general.allow_network_requests", False):
        yield


def rows(**named):
    return pd.DataFrame([{"name": name, **row} for name, row in named.items()])


def town(base=None, **parts):
    """A congested triangle through four levels of one period. The `parts` are added to it, or to a `base`."""
    own = {
        "buses": rows(a={"base_kv": 220}, b={"base_kv": 220, "shunt_mw": 2}, c={"base_kv": 110}),
        "lines": rows(
            ab={"from_bus": "a", "to_bus": "b", "x_pu": 0.2, "rating_mva": 30, "existing": 2},
            bc={"from_bus": "b", "to_bus": "c", "x_pu": 0.1, "tap": 1.1},
            ac={"from_bus": "a", "to_bus": "c", "x_pu": 0.15, "rating_mva": 50, "rating_mva_profile": "cool"},
        ),
        "generators": rows(
            coal={"bus": "a", "p_max_mw": 100, "existing": 2, "cost_per_mwh": 20, "cost_per_h": 7, "co2_t_per_mwh": 1},
            oil={"bus": "c", "cost_per_mwh": 150, "co2_t_per_mwh": 0.7},
        ),
        "loads": rows(city={"bus": "c", "p_mw": 140, "profile": "day"}),
    }
    if base is not None:
        own = {
            table: frame.reset_index()
            for table in (*own, "upratings", "links", "nodes", "wells")
            if len(frame := getattr(base, table))
        }
    for table in own.keys() & parts.keys():
        own[table] = pd.concat([own[table], parts.pop(table)])
    levels = {"name": list("1234"), "hours": 2190, "period": "day", "step_hours": 2, "factor": [1, 1, 1.1, 1]}
    profiles = {"name": list("1234"), "day": [0.3, 1, 0.9, 0.4], "sun": [0, 0.3, 1, 0.1], "cool": [1, 0.9, 0.8, 1]}
    profiles |= parts.pop("profiles", {})
    return coplan.Case(**{**own, "levels": levels, "profiles": profiles, "study": STUDY, **parts})


def written(source, write=coplan.to_pypsa):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network = write(source)
    assert not [str(each.message) for each in caught if each.category is RuntimeWarning]
    return network, [str(each.message) for each in caught if each.category is CoplanWarning]


def optimum(network):
    """PyPSA's `objective + objective_constant`, without the time that it takes to read a solution back."""
    several = len(network.investment_periods) > 0
    model = network.optimize.create_model(multi_investment_periods=several, include_objective_constant=True)
    assert model.solve("highs", io_api="direct", log_to_console=False, mip_rel_gap=1e-8, time_limit=20)[1] == "optimal"
    return model.objective.value + network.objective_constant


def solar(**more):
    return {"bus": "c", "p_max_mw": 1, "profile": "sun", "existing": 0, "continuous": 1, "max_new": INF, **more}


def battery(**more):
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.95}
    return {"place": "c", "energy_mwh": 12, "charge_mw": 4, "discharge_mw": 5, **losses, **more}


def unit(**more):
    return {"bus": "c", "p_min_mw": 15, "p_max_mw": 25, "cost_per_mwh": 40, "cost_per_h": 90, "committable": 1, **more}


def sectors():
    ends = {"from_node": "a", "to_node": "n"}
    return town(
        nodes=rows(a={}, n={}),
        pipes=rows(p={**ends, "k_mw_per_bar": 9, "max_flow_mw": 20, "max_new": 2, "annual_cost": 1e5}),
        compressors=rows(k={**ends, "max_flow_mw": 30, "fuel_fraction": 0.05}),
        valves=rows(v={"from_node": "n", "to_node": "a", "max_flow_mw": 5}),
        wells=rows(coal={"node": "a", "min_mw": 3, "cost_per_mwh": 15, "co2_t_per_mwh": 0.05}),
        gas_loads=rows(city={"node": "n", "demand_mw": 10}),
        generators=rows(
            ccgt={"bus": "c", "gas_node": "n", "efficiency": 0.5, "efficiency_profile": "cool", "p_max_mw": 10}
            | {"cost_per_mwh": 3, "co2_t_per_mwh": 0.4, "max_new": 3, "annual_cost": 5e5, "cost_per_h": 4},
            pv=solar(annual_cost=1.5e5, existing=2.5, min_new=4),
        ),
        heat_loads=rows(homes={"bus": "b", "demand_mw": 20, "profile": "cool"}),
        heaters=rows(
            pump={"bus": "b", "efficiency": 3, "efficiency_profile": "cool", "max_mw": 8},
            boiler={"bus": "b", "gas_node": "n", "efficiency": 0.9, "max_mw": 6, "co2_t_per_mwh": 0.2},
        ),
        points=rows(h2={"carrier": "hydrogen"}),
        sources=rows(ship={"point": "h2", "max_mw": 2, "cost_per_mwh": 30}),
        point_loads=rows(steel={"point": "h2", "demand_mw": 6}),
        converters=rows(
            pem={"input": "bus:a", "output": "h2", "efficiency": 0.6, "output_3": "heat:b", "efficiency_3": 0.2}
        ),
        stores=rows(cell=battery(max_new=3, annual_cost=2e5), tank={"place": "h2", "energy_mwh": 9}),
        lost_load={"power_per_mwh": 140, "heat_per_mwh": 300, "gas_per_mwh": 500},
        carbon={"price_per_t": 10, "cap_t": 5.5e5},
    )


def upratings():
    return town(
        lines=rows(z={"from_bus": "a", "to_bus": "c", "x_pu": 0.4, "rating_mva": 0}),
        upratings=rows(
            u={"line": "ab", "rating_mva": 5, "existing": 0, "max_new": 4, "min_new": 1, "annual_cost": 1e4},
            v={"line": "ac", "existing": 2.5, "continuous": 1, "max_new": INF, "annual_cost": 2e5},
            w={"line": "z", "existing": 0, "continuous": 1, "max_new": 40, "annual_cost": 1e4},
        ),
    )


def branches_and_limits():
    back = {"from_bus": "c", "to_bus": "a", "p_min_mw": -6, "p_max_mw": 4, "loss_fraction": 0.1, "cost_per_mwh": 0.5}
    return town(
        upratings(),
        links=rows(
            old=back | {"loss_mw": 0.2, "existing": 2},
            new=back | {"existing": 0, "max_new": 5, "annual_cost": 2e6},
            plain={"from_bus": "c", "to_bus": "a", "p_min_mw": -3, "p_max_mw": 0, "max_new": 1, "annual_cost": 1e5},
        ),
        nodes=rows(m={}, n={}),
        compressors=rows(
            k={"from_node": "n", "to_node": "m", "max_flow_mw": 6, "fuel_fraction": 0.1, "direction": "either"}
            | {"max_new": 1, "annual_cost": 10},
            j={"from_node": "n", "to_node": "m", "max_flow_mw": 1, "fuel_fraction": 0.1, "direction": "bypass"},
        ),
        wells=rows(
            w={"node": "m", "cost_per_mwh": 15},
            x={"node": "m", "min_mw": 2, "max_mw": 3, "cost_per_mwh": 18, "existing": 0, "continuous": 1, "max_new": 3}
            | {"min_new": 1.5, "annual_cost": 1e4},
        ),
        gas_loads=rows(g={"node": "n", "demand_mw": 10}),
        heat_loads=rows(homes={"bus": "b", "demand_mw": 20}),
        heaters=rows(pump={"bus": "b", "efficiency": 3}, rod={"bus": "b"}),
        limits=rows(fuel={"max_total": 1.2e6}, rods={"min_total": 1e4}),
        limit_terms=rows(
            one={"limit": "fuel", "asset": "coal", "per_mwh": 2.5}, two={"limit": "rods", "asset": "rod", "per_mwh": 1}
        ),
    )


def stores():
    power = {"energy_mwh": 0, "existing": 0, "continuous": 1, "max_new": INF, "annual_cost": 5e5}
    return town(
        stores=rows(
            dam=battery(inflow_mw=9, inflow_mw_profile="sun", initial_mwh=5, standing_loss=0.02, spill_cost_per_mwh=2),
            lake=battery(inflow_mw=9, spill_cost_per_mwh=3, charge_cost_per_mwh=1, cost_per_mwh=2, min_mwh=3),
            deep=battery(min_fill=0.2, max_fill=0.9, max_new=1, annual_cost=1e4),
            flow=battery(**power),
            slow=battery(**power | {"charge_mw": None, "max_new": 0.2, "annual_cost": 10}),
            heap={"place": "a", "energy_mwh": 3, "initial_mwh": 4, "max_new": 2, "annual_cost": 1e3}
            | {"standing_loss": 0.01, "holding_cost_per_mwh_h": 0.1, "min_fill": 0.1},
        ),
        reservoirs=rows(
            tank={"store": "flow", "existing": 1, "continuous": 1, "max_new": INF, "annual_cost": 2e4},
            pit={"store": "slow", "energy_mwh": 2},
        ),
    )


def commitment():
    return town(
        generators=rows(
            pair=unit(existing=2, start_cost=200, stop_cost=50, min_up_hours=5, initial_hours=-1),
            held=unit(cost_per_mwh=200, min_up_hours=6, min_down_hours=4, initial_hours=2),
            new=unit(existing=0, max_new=2, annual_cost=1e4, cost_per_mwh=5, start_cost=30, initial_hours=-9),
            slow={"bus": "c", "p_max_mw": 30, "ramp_up_mw_per_h": 3, "ramp_down_mw_per_h": 2, "initial_hours": -1},
            warm={"bus": "c", "p_max_mw": 30, "ramp_down_mw_per_h": 4, "initial_hours": 1, "initial_mw": 14}
            | {"cost_per_mwh": 300},
        )
    )


def ramps():
    limits = {"ramp_up_mw_per_h": 2, "ramp_down_mw_per_h": 3, "start_max_mw": 16, "stop_max_mw": 18}
    fired = {"gas_node": "n", "efficiency": 0.4, "cost_per_mwh": 1, "initial_hours": 4, "initial_mw": 20}
    return town(
        commitment(),
        nodes=rows(n={}),
        wells=rows(w={"node": "n", "cost_per_mwh": 20}),
        generators=rows(u=unit(**limits, initial_hours=-4), g=unit(**limits, **fired)),
    )


def scenarios():
    return town(
        generators=rows(pv=solar(annual_cost=2e5), farm={"bus": "c", "carrier": "wind", "p_max_mw": 30}),
        stores=rows(cell=battery()),
        profiles={"sun@dull": [0, 0.1, 0.5, 0]},
        scenarios=rows(fair={"probability": 0.7, "wind": 0.8}, dull={"probability": 0.3, "power": 1.2, "wind": 0.1}),
        years={"name": [2030, 2035], "power": [1, 1.3]},
        study=STUDY | {"risk_weight": 0.4, "risk_level": 0.6},
    )


def years():
    engine = {"bus": "c", "p_max_mw": 15, "cost_per_mwh": 60, "cost_per_h": 5}
    return town(
        years={"name": [2030, 2035, 2040], "power": [0.9, 1.2, 1.5], "carbon_cap": [1, 1.1, 1.4]},
        discount_rate=0.06,
        generators=rows(
            pv=solar(capital_cost=2e6, lifetime_years=10),
            engine=engine | {"retire_year": 2035, "max_new": 3, "annual_cost": 2e6},
            late=engine | {"start_year": 2035, "max_new": 1, "min_new": 1, "earliest_year": 2040, "annual_cost": 9e6},
        ),
        lines=rows(z={"from_bus": "a", "to_bus": "c", "x_pu": 0.4, "rating_mva": 20, "start_year": 2035}),
        upratings=rows(u={"line": "ac", "existing": 0, "max_new": 9, "latest_year": 2030, "annual_cost": 1e4}),
        stores=rows(cell=battery(max_new=2, annual_cost=3e5)),
        carbon={"cap_t": 6e5, "price_per_t": 5},
    )


def squares_and_bids():
    return town(
        generators=rows(q={"bus": "c", "p_max_mw": 30, "existing": 2, "cost_per_mwh": 10, "cost_per_mw2h": 1.5}),
        loads=rows(mill={"bus": "b", "p_mw": 30, "p_min_mw": 5, "bid_per_mwh": 70, "bid_slope": 2}),
    )


def lone_levels():
    levels = {"name": list("1234"), "hours": [4000, 760, 1000, 3000], "loads:city": [1, 1.1, 1, 1], "offer_factor": 2}
    return town(levels=levels, generators=rows(u=unit(start_cost=1e5, ramp_up_mw_per_h=1, min_up_hours=9)))


@slow
@pytest.mark.parametrize("make", [sectors, branches_and_limits, stores, ramps, scenarios, years, squares_and_bids])
def test_pypsa_finds_the_same_cost(make):
    case = make()
    network, said = written(case)
    assert [message for message in said if BOTH_WAYS not in message] == []
    tolerance = 1e-4 if make is squares_and_bids else 1e-6
    assert optimum(network) == pytest.approx(coplan.plan(case).total_cost, rel=tolerance)


@pytest.mark.parametrize("make", [sectors, pytest.param(lone_levels, marks=slow)])
def test_a_round_trip_costs_the_same_and_names_stay_recognisable(make, tmp_path):
    case = make()
    assert written(case, lambda case: case.save(tmp_path / "case.nc"))[1] == []
    back = coplan.load_case(tmp_path / "case.nc")
    assert coplan.plan(back, **STUDY).total_cost == pytest.approx(coplan.plan(case).total_cost, rel=1e-6)
    if make is sectors:
        assert {"a node", "b heat", "h2"} <= set(back.points.index)
        assert {"coal", "pv", "pv new", "city shedding"} <= set(back.generators.index)
        assert "coal well" in back.sources.index


@slow
def test_a_bundled_result_is_its_planned_network_over_its_own_scenarios():
    case = coplan.load_case("gas-electric-6").replace(uncertainty={"samples": 20, "holdout": 0, "reduction": "forward"})
    result = coplan.plan(case, **STUDY | {"scenarios": 2, "gap": 1e-5})
    network, said = written(result)
    assert "the 2 scenarios" in "\n".join(said)
    assert not network.generators.p_nom_extendable.any()
    assert optimum(network) == pytest.approx(result.total_cost - result.costs.investment_cost, rel=1e-4)


@slow
def test_a_reference_network_comes_back_at_the_same_cost():
    if not (path := REFERENCE / "pypsa" / "ac-dc-meshed.nc").exists():
        pytest.skip("the reference networks are not on this computer")
    assert optimum(coplan.to_pypsa(coplan.load_case(path))) == pytest.approx(optimum(pypsa.Network(path)), rel=1e-6)


@slow
def test_a_file_cannot_hold_the_risk_preference(tmp_path):
    with pytest.warns(CoplanWarning, match=r"set_risk_preference\(alpha=0.6, omega=0.4\)"):
        scenarios().save(tmp_path / "case.nc")


def test_what_pypsa_cannot_express_is_named():
    line = {"from_bus": "a", "to_bus": "c", "x_pu": 0.4, "rating_mva": 25}
    case = town(
        lines=rows(offer=line | {"max_new": 1}, turned=line | {"shift_deg": 3, "angle_max_deg": 20}),
        shifters=rows(s={"line": "ab", "max_deg": 5}),
        upratings=rows(odd={"line": "turned", "rating_mva": 7, "existing": 0, "max_new": 2}),
        generators=rows(u=unit(start_cost=5, ramp_up_mw_per_h=1), big={"bus": "a", "existing": 0, "max_new": 1}),
        cost_points=rows(
            p={"generator": "oil", "p_mw": 0, "cost_per_h": 0}, q={"generator": "oil", "p_mw": 9, "cost_per_h": 9}
        ),
        stores=rows(cell=battery(max_new=1, charge_cost_per_mwh=1, co2_t_per_mwh=1)),
        nodes=rows(n={}),
        levels={"name": list("1234"), "hours": [1000, 1000, 3380, 3380], "period": list("xxyy")},
        scenarios=rows(low={}, high={"power": 1.1}),
        carbon={"cap_t": 1e6},
        budgets={"lines": 5},
        study={"security": "lines"},
    )
    said = "\n".join(written(case)[1])
    for words in (
        *("offer: candidate circuits", "turned: shift_deg", "turned: angle_max_deg", "table shifters", "odd: written"),
        *("u: the first level", "u: start_cost", "u: PyPSA's limits at a start", "u: ramps and commitment run"),
        *("big: a unit needs a limit", "table cost_points", "cannot hold charge_cost", "cell: co2_t_per_mwh"),
        *("cell: their energy runs once", "CO2 cap holds in each", "[budgets] lines", "security = lines"),
        *("voltage limits", "pressures"),
    ):
        assert words in said


@pytest.mark.parametrize("suffix", [".nc", ".m"])
def test_a_column_added_later_is_named(suffix, monkeypatch, tmp_path):
    table = TABLES["generators"]
    extended = dataclasses.replace(table, columns=(*table.columns, number("inertia_s", "s", "New.", 0)))
    monkeypatch.setitem(TABLES, "generators", extended)
    case = town(generators=rows(g={"bus": "a", "inertia_s": 4}))
    assert "inertia_s" in "\n".join(written(case, lambda case: case.save(tmp_path / f"case{suffix}"))[1])


@slow
def test_convert_keeps_a_file_unless_forced_and_a_failed_write_leaves_it(tmp_path, monkeypatch):
    town().save(tmp_path / "town")
    (out := tmp_path / "town.nc").write_text("mine")
    command = ["convert", str(tmp_path / "town"), str(out)]
    assert main(command) == 2
    allowed = []

    def fail(_, path):
        allowed.append(pypsa.options.general.allow_network_requests)
        Path(path).write_text("half")
        raise OSError("disk full")

    with monkeypatch.context() as patch, pypsa.option_context("general.allow_network_requests", True):
        patch.setattr(pypsa.Network, "export_to_netcdf", fail)
        assert main([*command, "--force"]) == 2
    assert (out.read_text(), allowed) == ("mine", [False])
    assert main([*command, "--force"]) == 0
    assert out.read_bytes() != b"mine"


def format_2():
    return town(
        lines=rows(shut={"from_bus": "a", "to_bus": "b", "x_pu": 0.4, "rating_mva": 0}),
        upratings=rows(u={"line": "shut", "existing": 0, "max_new": 9}, v={"line": "ab", "existing": 4}),
        generators=rows(
            pv=solar(p_max_mw=4, existing=2.5, cost_per_mw2h=1, min_new=1), none=solar(), u=unit(ramp_up_mw_per_h=2)
        ),
        links=rows(dc={"from_bus": "a", "to_bus": "c", "p_min_mw": 0, "p_max_mw": 2, "continuous": 1, "existing": 0.5}),
        reserve={"margin": 0.1},
    )


def assert_format_2_is_named(said):
    for words in (
        *("profiles", "loads.profile", "lines.rating_mva_profile", "generators.committable", "generators.min_new"),
        *("generators.ramp_up_mw_per_h", "levels.period", "pv, none: continuous", "shut: a rating of 0", "upratings u"),
    ):
        assert words in "\n".join(said)


def test_matpower_takes_format_2(tmp_path):
    assert_format_2_is_named(written(format_2(), lambda case: case.save(tmp_path / "town.m"))[1])
    back = coplan.load_case(tmp_path / "town.m")
    assert back.lines.rating_mva[["ab", "shut"]].to_list() == [34, 1e-3]
    assert back.generators.loc["pv", ["p_max_mw", "cost_per_mw2h", "existing", "max_new"]].to_list() == [10, 0.4, 1, 0]
    assert back.links.p_max_mw["dc"] == 1


@slow
def test_pandapower_takes_format_2():
    pytest.importorskip("pandapower")
    net, said = written(format_2(), coplan.to_pandapower)
    assert_format_2_is_named(said)
    assert "[reserve]" in "\n".join(said)
    assert (net.line.max_i_ka * np.sqrt(3) * 220).to_list() == pytest.approx([34, 1e-3])
    assert (net.line.max_loading_percent == 100).all()
    assert net.gen.set_index("name").max_p_mw["pv"] == 10
