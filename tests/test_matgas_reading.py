"""Every table, column and value of a matgas file is read, harmless, named in a warning, or refused."""

import warnings

import pytest

import coplan

LINE = """function mgc = line
mgc.units = 'si';
mgc.sound_speed = 400;
mgc.energy_factor = 2.5e-8;
mgc.standard_density = 0.8;
mgc.junction = [
1 3e6 6e6 0 0 1
2 3e6 6e6 0 0 1
];
mgc.pipe = [1 1 2 0.6 20000 0.01 0 6e6 1];
mgc.receipt = [1 1 0 100 0 1 1 0.25];
mgc.delivery = [1 2 8 8 8 0 1];
"""
PER_UNIT = """mgc.is_per_unit = 1;
mgc.base_pressure = 1e6;
mgc.base_length = 1000;
mgc.junction = [1 3 6 0 0 1; 2 3 6 0 0 1];
mgc.pipe = [1 1 2 0.6 20 0.01 0 6 1];
mgc.receipt = [1 1 0 100/base 0 1 1 0.25*base];
mgc.delivery = [1 2 0 0 8/base 0 1];
mgc.energy_factor = 2.5e-8 / base;
"""
ELEVATION = "%column_names% elevation\nmgc.junction_data = [0; {}];\n"


@pytest.fixture
def read(tmp_path):
    """Gives the case of LINE with more lines, which may replace its own, and its warnings."""

    def read(more=""):
        (tmp_path / "line.m").write_text(LINE + more)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            case = coplan.load_case(tmp_path / "line.m")
        return case, "\n".join(str(each.message) for each in caught if each.category is coplan.CoplanWarning)

    return read


def cost_per_s(case):
    return coplan.plan(case, verify=False).total_cost / 8760 / 3600


@pytest.mark.parametrize("base", ["base = 40; mgc.base_flow = base;", "base = 1e6 / 400;"])
def test_per_unit_flows_and_prices_match_si(read, base):
    (case, said), (plain, _) = read(f"{base}\n{PER_UNIT}"), read()
    assert case.gas_loads.demand_mw.item() == pytest.approx(plain.gas_loads.demand_mw.item())
    assert case.pipes.k_mw_per_bar.item() == pytest.approx(plain.pipes.k_mw_per_bar.item())
    assert cost_per_s(case) == pytest.approx(8 * 0.25)
    assert not said


def test_the_default_speed_of_sound_is_that_of_gasmodels(read):
    ideal = "mgc.sound_speed = []; mgc.R = 8; mgc.temperature = 300; mgc.gas_molar_mass = 0.015;"
    case, said = read(f"{ideal} mgc.compressibility_factor = 0.8;")
    assert case.pipes.k_mw_per_bar.item() == pytest.approx(read()[0].pipes.k_mw_per_bar.item())
    assert "compressibility_factor is left out" in said


def test_only_a_column_names_line_changes_the_order(read):
    short = "% id junction_id injection_min injection_max injection_nominal is_dispatchable status\n"
    case, said = read(short + "mgc.receipt = [1 1 0 100 0 1 1 0.5];")
    assert (cost_per_s(case), said) == (pytest.approx(4), "")
    swapped = " id junction_id injection_min injection_nominal injection_max is_dispatchable\n"
    row = "mgc.receipt = [1 1 0 10 20 1];"
    assert read(f"%column_names%{swapped}{row}")[0].wells.max_mw.item() == pytest.approx(20 * 50)
    case, said = read(f"%{swapped}{row}")
    assert case.wells.max_mw.item() == pytest.approx(10 * 50)
    assert "takes injection_nominal as injection_max" in said


@pytest.mark.parametrize(
    ("limits", "prices", "cost"),
    [
        ("0 20", "0.5 0.1", 28 * 0.25 - 20 * 0.5),
        ("-5 0", "0.5 0.1", 3 * 0.25 + 5 * 0.1),
        ("-5 20", "0.05 0.1", 3 * 0.25 + 5 * 0.1),
        ("-5 20", "0.3 0.4", 28 * 0.25 - 20 * 0.3),
        ("-5 20", "0.2 0.4", 8 * 0.25),
        ("-5 20", "0.5 0.1", 28 * 0.25 - 20 * 0.5),
    ],
)
def test_a_transfer_buys_at_its_bid_and_sells_at_its_offer(read, limits, prices, cost):
    assert cost_per_s(read(f"mgc.transfer = [1 2 {limits} 0 1 1 {prices}];")[0]) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("ends", "limits", "directionality", "is_feasible"),
    [("1 2", "-900 5", 1, False), ("1 2", "-900 9", 1, True), ("1 2", "-900 5", 0, False), ("2 1", "-9 5", 0, True)],
)
def test_a_compressor_keeps_the_limit_of_each_direction(read, ends, limits, directionality, is_feasible):
    compressor = f"1 {ends} 1 1.5 1e100 {limits} 0 6e6 0 6e6 1 0 {directionality}"
    case, said = read(f"mgc.pipe = [];\nmgc.compressor = [{compressor}];")
    assert not said
    if is_feasible:
        assert cost_per_s(case) == pytest.approx(2)
    else:
        with pytest.raises(coplan.InfeasibleError):
            cost_per_s(case)


@pytest.mark.parametrize("more", [ELEVATION.format(-900), f"base = 2500;\n{PER_UNIT}{ELEVATION.format(0.9)}"])
def test_a_steep_pipe_is_refused(read, more):
    with pytest.raises(coplan.InputError, match=r"pipe 1 climbs or falls 900 m in elevation.*5\.4%.*\(164 m\)"):
        read(more)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        (ELEVATION.format(50), "left out: elevation (pipe 1)"),
        ("%column_names% roughness\nmgc.pipe_data = [1e-5];", "pipe_data: column roughness is not read"),
        ("%column_names% flow_max\nmgc.receipt_data = [5];", "receipt_data: column flow_max is not read"),
        ("mgc.valve = [1 1 2 1 0 'x' 7];", "valve: column 7 is not read"),
        ("mgc.storage = [1 2];\nmgc.tax = 3;", "storage, tax is not read"),
        ("mgc.economic_weighting = 0.9;", "economic_weighting"),
        ("mgc.regulator = [1 1 2 0 1 -9 9 1 1];", "directionality of regulator 1"),
    ],
)
def test_what_is_not_read_is_named(read, more, named):
    assert named in read(more)[1]


def test_labels_and_level_ground_are_not_named(read):
    assert not read(ELEVATION.format(0) + "mgc.name = 'x';\nmgc.delivery = [1 2 8 8 8 0 1 0 'town' 'firm' 8];")[1]


def test_a_ragged_table_is_refused(read):
    with pytest.raises(coplan.InputError, match="delivery, line 15: has 6 values, where other rows have 7"):
        read("mgc.delivery = [\n1 2 8 8 8 0 1\n2 2 8 8 0 1\n];")
