"""pandapower networks, in and out, against pandapower's own optimal power flow."""

import copy
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import random_case, table, two_buses

import coplan
from coplan.errors import CoplanWarning, InputError, import_extra
from coplan.io.pandapower_in import from_pandapower
from coplan.io.pandapower_out import to_pandapower, write_pandapower

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::coplan.errors.CoplanWarning", "ignore::DeprecationWarning"),
]

FREE_Q = {"min_q_mvar": -99, "max_q_mvar": 99}


def hourly_cost(case):
    return coplan.plan(case, power="dc", tangents=200).total_cost / 8760


def own_cost(net):
    net = copy.deepcopy(net)
    pp.rundcopp(net)
    return net.res_cost


def every_element(piecewise=False, sn_mva=50, loss_mw=0.0):
    """A congested mesh over three voltages."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    a, b, c, twin = (pp.create_bus(net, 220, name=name, geodata=(1.5, 2)) for name in ("a", "b", "c", "twin"))
    d, e = (pp.create_bus(net, 110, name="same", index=index) for index in (20, 11))
    f, dead, alone = pp.create_bus(net, 20), pp.create_bus(net, 220, in_service=False), pp.create_bus(net, 220)
    pp.create_switch(net, c, twin, "b")

    def line(start, end, ka, **more):
        return pp.create_line_from_parameters(net, start, end, 40, 0.05, 0.4, 9, ka, max_loading_percent=90, **more)

    line(a, b, 0.15, parallel=2, name="double")
    line(b, c, 0.5)
    line(a, twin, 0.25, df=0.9)
    line(d, e, 0.4)
    line(a, dead, 1)
    line(a, c, 1, in_service=False)
    pp.create_switch(net, c, line(a, c, 1, name="open"), "l", closed=False)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, b, d, 60, 220, 110, 0.3, 12, 30, 0.1, shift_degree=2, parallel=2, max_loading_percent=100, **taps
    )
    pp.create_transformer3w_from_parameters(
        net, c, e, f, 220, 110, 20, 100, 80, 40, 11, 12, 13, 0.3, 0.3, 0.3, 0, 0, max_loading_percent=100, name="T"
    )
    pp.create_impedance(net, b, twin, 0.01, 0.2, 60)
    pp.create_dcline(net, a, e, 5, 2, loss_mw, 1, 1, max_p_mw=15)
    net.dcline[["min_q_from_mvar", "min_q_to_mvar", "max_q_from_mvar", "max_q_to_mvar"]] = 0.0
    for bus, mw in ((b, 80), (twin, 90), (d, 60), (e, 50), (f, 20), (dead, 7), (alone, 9)):
        pp.create_load(net, bus, mw, 5, scaling=1.1)
    pp.create_load(net, b, 500, in_service=False)
    pp.create_shunt(net, d, -5, 1.5)
    pp.create_ward(net, b, 4, 1, 2, 1)
    pp.create_xward(net, d, 3, 1, 1, 1, 1, 10, 1)
    pp.create_storage(net, e, 6, 10)
    pp.create_sgen(net, f, 10, scaling=0.5)
    pp.create_gen(net, b, 12, min_p_mw=0, max_p_mw=50, controllable=False, **FREE_Q)
    pp.create_poly_cost(net, pp.create_ext_grid(net, a, name="grid"), "ext_grid", 10)
    pp.create_poly_cost(net, 0, "dcline", 1)
    sgen = pp.create_sgen(net, d, 0, min_p_mw=0, max_p_mw=40, controllable=True, **FREE_Q)
    pp.create_poly_cost(net, sgen, "sgen", 35)
    flexible = pp.create_load(net, a, 0, min_p_mw=0, max_p_mw=25, controllable=True, **FREE_Q)
    pp.create_poly_cost(net, flexible, "load", -20)
    gen = pp.create_gen(net, c, 0, min_p_mw=5, max_p_mw=300, controllable=True, **FREE_Q)
    if piecewise:
        pp.create_pwl_cost(net, gen, "gen", [[5, 30, 25], [30, 300, 45]])
    else:
        pp.create_poly_cost(net, gen, "gen", 30, cp0_eur=100, cp2_eur_per_mw2=0.05)
    return net


def piecewise_with_a_fixed_loss():
    # pandapower's OPF reads a dcline's loss_mw as per unit, so it is a fair judge only on a base of 1 MVA.
    return every_element(piecewise=True, sn_mva=1, loss_mw=0.3)


@pytest.mark.parametrize("make", [every_element, piecewise_with_a_fixed_loss, networks.case39])
def test_dispatch_agrees_in_and_out(make):
    net = make()
    case, expected = from_pandapower(net), own_cost(net)
    assert hourly_cost(case) == pytest.approx(expected, rel=1e-4)
    assert own_cost(to_pandapower(case)) == pytest.approx(expected, rel=1e-4)


def test_the_mesh_is_congested():
    net = every_element()
    limited = own_cost(net)
    net.line["max_loading_percent"] = 1000.0
    assert own_cost(net) < 0.95 * limited


def test_names_and_switches_and_an_untouched_original():
    net = every_element()
    before = pp.to_json(net)
    case = from_pandapower(net)
    assert pp.to_json(net) == before
    assert list(case.buses.index[:6]) == ["a", "b", "c", "same (bus 20)", "same (bus 11)", "bus 21"]
    assert case.buses.loc["a", ["lon", "lat", "base_kv"]].to_list() == [1.5, 2, 220]
    assert case.lines.existing["double"] == 2
    assert {"T hv", "T mv", "T lv"} <= set(case.lines.index)
    assert "open" not in case.lines.index


def test_what_is_left_out_is_named():
    net = every_element(loss_mw=0.3)
    pp.create_asymmetric_load(net, 0, 1)
    net["heat_pump"] = pd.DataFrame({"bus": [0]})
    net.line["emergency_ka"] = 1.0
    net.poly_cost.loc[0, "cq1_eur_per_mvar"] = 1
    with pytest.warns(CoplanWarning) as caught:
        from_pandapower(net)
    said = "\n".join(str(warning.message) for warning in caught)
    for words in ("asymmetric_load 0: left out", "heat_pump 0: left out", "line: column emergency_ka is not read"):
        assert words in said
    for words in ("reactive power", "branch line 4, open", "iron", "bus 23: left out", "xward 0", "loss_mw"):
        assert words in said


@pytest.mark.parametrize("name", ["example_simple", "example_multivoltage", "create_cigre_network_mv", "case118"])
def test_bundled_networks_open(name):
    net = getattr(networks, name)()
    with pytest.warns(CoplanWarning) as caught:
        assert len(from_pandapower(net).lines)
    assert not [warning for warning in caught if "is not read" in str(warning.message)]


def feeder(vm_pu=1.0):
    """A cable of 0.2 kA from power at 10 per MWh to 8 MW of load, beside power at 50."""
    net = pp.create_empty_network()
    head, end = pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, head, end, 1, 0.01, 0.1, 0, 0.2, max_loading_percent=100)
    pp.create_load(net, end, 8)
    pp.create_poly_cost(net, pp.create_ext_grid(net, head, vm_pu, name="grid", min_p_mw=0), "ext_grid", 10)
    local = pp.create_sgen(net, end, 0, min_p_mw=0, max_p_mw=20, controllable=True, **FREE_Q)
    pp.create_poly_cost(net, local, "sgen", 50)
    return net


def test_a_limit_on_current_follows_a_low_voltage():
    with pytest.warns(CoplanWarning, match="limit on current"):
        case = from_pandapower(feeder(0.95))
    most_mw = 3**0.5 * 0.95 * 20 * 0.2
    assert coplan.plan(case).exact.generator_mw.sel(generator="grid").item() == pytest.approx(most_mw, rel=1e-3)
    assert from_pandapower(to_pandapower(case)).lines.rating_mva.item() == pytest.approx(most_mw)


def with_an_sgen_above_its_limit(net):
    pp.create_sgen(net, 1, 5, max_p_mw=1, scaling=0.5)


def with_an_sgen_below_its_limit(net):
    pp.create_sgen(net, 1, 0.1, min_p_mw=0.7)


def with_a_motor(net):
    pp.create_motor(net, 1, 2, 0.9, efficiency_percent=80, loading_percent=60, scaling=1.5)


def with_a_second_slack(net):
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1, min_p_mw=0), "ext_grid", 30)


@pytest.mark.parametrize(
    "change", [with_an_sgen_above_its_limit, with_an_sgen_below_its_limit, with_a_motor, with_a_second_slack]
)
def test_elements_count_as_in_the_opf(change):
    net = feeder()
    change(net)
    assert hourly_cost(from_pandapower(net)) == pytest.approx(own_cost(net), rel=1e-4)


def test_its_own_workbook_opens_unless_a_cell_is_unclear(tmp_path):
    path = tmp_path / "feeder.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as writer:  # to_excel itself needs XlsxWriter
        for name, frame in pp.io_utils.to_dict_of_dfs(feeder(), include_empty_tables=False).items():
            frame.to_excel(writer, sheet_name=name)
    assert coplan.load_case(path) == from_pandapower(feeder()).replace(name="feeder")
    book = openpyxl.load_workbook(path)
    book["load"]["D2"] = "=4*2"
    book["bus"].merge_cells("C2:C3")
    book.save(path)
    with pytest.raises(InputError, match=r"(?s)sheet bus, cells C2:C3: are merged.*sheet load, row 2: =4\*2 is a form"):
        coplan.load_case(path)


def test_a_single_bus_opens():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    assert len(from_pandapower(net).generators) == 1


def test_file_round_trip(tmp_path):
    case = from_pandapower(every_element(piecewise=True, loss_mw=0.3))
    write_pandapower(case, tmp_path / "net.json")
    back = from_pandapower(tmp_path / "net.json")
    for name in ("buses", "lines", "links", "loads"):
        expected = getattr(case, name).drop(columns=["b_pu", "shunt_mvar", "length_km"], errors="ignore")
        pd.testing.assert_frame_equal(getattr(back, name).loc[expected.index, expected.columns], expected)


def test_export_keeps_the_optimum_with_several_units_and_a_two_way_link():
    case = two_buses(
        lines=table(
            "name from_bus to_bus x_pu tap rating_mva existing",
            ["L", "a", "b", 0.1, 1, 20, 2],
            ["T", "b", "a", 0.3, 1.05, None, 1],
        ),
        links=table("name from_bus to_bus p_min_mw p_max_mw loss_fraction", ["K", "b", "a", -10, 10, 0.02]),
        generators=table(
            "name bus p_max_mw cost_per_h cost_per_mwh cost_per_mw2h existing",
            ["cheap", "a", 200, 0, 10, 0, 1],
            ["dear", "b", 30, 7, 50, 0.2, 3],
        ),
    )
    assert own_cost(to_pandapower(case)) == pytest.approx(hourly_cost(case), rel=1e-4)


def test_export_names_what_it_leaves_out():
    with pytest.warns(CoplanWarning) as caught:
        net = to_pandapower(random_case(0))
    said = "\n".join(str(warning.message) for warning in caught)
    for words in ("pipes", "heaters", "levels", "ca: candidate", "supply of gas", "base_kv"):
        assert words in said
    assert np.array_equal(net.gen.name, ["coal", "gas"])


@pytest.mark.parametrize("text", ["", "{", "[1]", '{"a": 1}', None])
def test_a_damaged_file_is_named(tmp_path, text):
    if text is not None:
        (tmp_path / "bad.json").write_text(text)
    with pytest.raises(InputError, match=r"bad\.json"):
        from_pandapower(tmp_path / "bad.json")


def test_an_unknown_bus_is_named():
    net = every_element()
    net.load.loc[0, "bus"] = 99
    with pytest.raises(InputError, match="load 0, bus: there is no bus 99"):
        from_pandapower(net)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r'pip install ".\[pandapower\]"'):
        import_extra("pandapower")
