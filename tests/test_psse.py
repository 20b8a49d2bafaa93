"""PSS/E RAW files, against values worked out by hand, PSS/E's own circuit, and pandapower."""

import functools
import itertools
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import FIXTURES, REFERENCE, needs_reference

import coplan

pytest.importorskip("powerio")
pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
GRIDS = {version: (FIXTURES / "psse" / f"grid{version}.raw").read_text() for version in (32, 33, 34, 35)}
MAIN = "T2-3-4-1"


@pytest.fixture
def read(tmp_path):
    """Gives the case of a text, or of a version's grid, with replacements; and its warnings."""

    def read(text, *changes, encoding="utf-8"):
        text = GRIDS.get(text, text)
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "grid.Raw").write_text(text, encoding=encoding)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            case = coplan.load_case(tmp_path / "grid.Raw")
        assert {each.category for each in caught} <= {coplan.CoplanWarning}
        return case, "\n".join(str(each.message) for each in caught)

    return read


@functools.cache
def grid(version):
    return coplan.load_case(FIXTURES / "psse" / f"grid{version}.raw").replace(name="grid")


def before(section, records):
    """A change that puts records at the end of a section."""
    return f"0 / END OF {section} DATA", f"{records}\n0 / END OF {section} DATA"


def admittances(case):
    """The bus admittance matrix in p.u., without star points."""
    at = {name: position for position, name in enumerate(case.buses.index)}
    y = np.diag((case.buses.shunt_mw + 1j * case.buses.shunt_mvar) / case.base_mva)
    for line in case.lines.query("existing > 0").itertuples():
        ends = [at[line.from_bus], at[line.to_bus]]
        turns = np.array([1 / (line.tap * np.exp(1j * np.deg2rad(line.shift_deg))), -1])
        y[np.ix_(ends, ends)] += np.outer(turns.conj(), turns) / (line.r_pu + 1j * line.x_pu)
        y[ends, ends] += 0.5j * line.b_pu * abs(turns) ** 2
    return reduced(y, sum(not name.endswith("star") for name in at))


def reduced(y, size):
    return y[:size, :size] - y[:size, size:] @ np.linalg.solve(y[size:, size:], y[size:, :size])


def test_the_grid_is_read(read):
    case, said = read(33)
    buses, lines, generators, loads = case.buses, case.lines, case.generators, case.loads
    assert case.base_mva == 50 and list(buses.index) == [*"123456", f"{MAIN} star"]
    assert list(buses.note[:3]) == ["NORTH, A/B", "O'BRIEN", "MID"]
    assert list(buses.v_max_pu) == [1.06, 1.06, 1.1, 1.1, 1.1, 1.1, 2]
    assert buses.angle_max_deg.dropna().to_dict() == {"1": 0}
    assert list(lines.index[:5]) == ["L1-2-1", "L1-2-2", "L2-6-1", "L3-5-1", "T6-5-1"]
    assert list(lines.existing) == [1, 0, 1, 1, 1, 1, 1, 1]
    assert list(lines.rating_mva.fillna(0)) == [200, 200, 150, 0, 120, 200, 180, 40]
    assert list(lines.emergency_mva.fillna(0)) == [250, 220, 0, 0, 140, 230, 195, 50]
    assert loads.p_mw.to_dict() == pytest.approx({"D3-1": 40 + 9.8 + 20 * 0.9604, "D5-1": 60, "D6-1": 50})
    assert loads.q_mvar["D3-1"] == pytest.approx(10 + 4.9 + 5 * 0.9604)
    limits = generators[["existing", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]].round(9)
    assert limits.T.to_dict("list") == {
        "G1-1": [1, 10, 300, -100, 150],
        "G4-W": [1, 0, 16, -9, 9],
        "G6-1": [1, 0, 90, -40, 60],
        "G6-2": [0, 0, 45, -20, 30],
        "SH3-1": [1, 0, 0, -18, 20],
        "STATCOM": [1, 0, 0, -15, 15],
    }
    assert list(generators.schedule_mw[:3]) == [150, 12, 20]
    for words in (
        "isolated bus 7 is left out, with all on it (7 MW of load)",
        "load D5-2: is out of service, and left out (99 MW)",
        "load D3-1: is taken as constant power",
        "fixed shunt 5-2: is out of service",
        f"branch {MAIN} winding 1: the tap changer is held",
        f"branch L1-2-1, L1-2-2, T6-5-1, {MAIN} winding 1: its shunt at one end",
        "switched shunt SH3-1: BINIT is a shunt of its bus",
        "has no costs, so all generation is free",
    ):
        assert words in said


@pytest.mark.parametrize("version", [32, 34, 35])
def test_every_version_gives_the_same_case(read, version):
    (case, said), expected = read(version), grid(33)
    if version == 32:
        assert "version 32 has no voltage limits" in said
        expected = expected.edit("buses", ["1", "2"], v_min_pu=0.9, v_max_pu=1.1)
    assert case == expected
    assert ("load D6-1: its distributed generation is taken off" in said) == (version >= 34)


def grid_as_psse_draws_it():
    """Each series impedance lies between ideal transformers at both of its ends."""
    y = np.zeros((7, 7), complex)
    z12, z23, z31 = 0.001 + 0.03j, 0.002 + 0.07j, 0.0024 + 0.11j
    for start, end, z, charging, ratio, degrees, second_ratio in (
        (1, 2, 0.002 + 0.02j, 0.16, 1, 0, 1),
        (2, 6, 0.003 + 0.03j, 0.10, 1, 0, 1),
        (3, 5, 0.01 + 0.04j, 0.02, 1, 0, 1),
        (6, 5, (0.002 + 0.05j) * 1.15, 0, 1.02, 3, 0.97),  # its correction table gives 1.15 at 3°
        (2, 7, (z12 + z31 - z23) / 2, 0, 0.99, 0, 1),
        (3, 7, (z12 + z23 - z31) / 2, 0, 1.01, 0, 1),
        (4, 7, (z23 + z31 - z12) / 2, 0, 1, -30, 1),
    ):
        i, j, t = start - 1, end - 1, ratio * np.exp(1j * np.deg2rad(degrees))
        y[i, i] += 1 / z / ratio**2 + 0.5j * charging
        y[j, j] += 1 / z / second_ratio**2 + 0.5j * charging
        y[i, j] -= 1 / z / (t.conjugate() * second_ratio)
        y[j, i] -= 1 / z / (t * second_ratio)
    y += np.diag([0.001 - 0.1j, -0.04j + 0.001 - 0.006j, 10j / 50, 0, (0.5 + 12j) / 50, 0.002 - 0.008j - 5j / 50, 0])
    return reduced(y, 6)


def test_a_plan_obeys_the_circuit_of_the_file():
    case = grid(35).edit("generators", ["G1-1", "G6-1"], cost_per_mwh=[20, 60])
    assert admittances(case) == pytest.approx(grid_as_psse_draws_it())
    result = coplan.plan(case, workers=1)
    assert result.exact_check.passed
    exact = {name: values.squeeze().to_series() for name, values in result.exact.items() if values.squeeze().ndim == 1}
    voltage = (exact["voltage_pu"] * np.exp(1j * np.deg2rad(exact["angle_deg"]))).to_numpy()[:6]
    injected = voltage * (grid_as_psse_draws_it() @ voltage).conj() * 50
    made = (exact["generator_mw"] + 1j * exact["generator_mvar"]).groupby(case.generators.bus).sum()
    assert injected[[1, 3, 5]] == pytest.approx([made["2"], made["4"], made["6"] - (50 + 5j)], abs=1e-3)


NAMEPLATE = {"kv": (230, 115, 13.8), "rated_kv": (220, 121, 13.2), "tapped": (1.025, 0.98, 1.0)}
PAIRS = ((150, 0.12, 0.004), (40, 0.07, 0.005), (40, 0.1, 0.006))
"""MVA, impedance and resistance of windings 1-2, 2-3 and 3-1."""
IRON_KW, EXCITING, BASE_MVA = 90, 0.004, 80


def transformer(windings, cw=1, cz=1, cm=1, status=1, iron=True):
    """A file of one transformer, whose nameplate is always the same."""
    impedances, ratios = [], []
    for mva, z, r in PAIRS[: 1 if windings == 2 else 3]:
        x = np.sqrt(z**2 - r**2)
        impedances += [*{1: (r * BASE_MVA / mva, x * BASE_MVA / mva), 2: (r, x), 3: (r * mva * 1e6, z)}[cz], mva]
    for kv, rated, tapped in list(zip(*NAMEPLATE.values(), strict=True))[:windings]:
        ratios.append(f"{ {1: tapped * rated / kv, 2: tapped * rated, 3: tapped}[cw] }, {rated}")
    siemens, conductance = EXCITING * 150 / 220**2, IRON_KW / 1e3 / 220**2
    admittance = np.array([conductance, -np.sqrt(siemens**2 - conductance**2)]) * 230**2 / BASE_MVA
    first, second = iron * (admittance if cm == 1 else np.array([IRON_KW * 1e3, EXCITING]))
    buses = "\n".join(f"{bus + 1}, 'B', {kv}" for bus, kv in enumerate(NAMEPLATE["kv"][:windings]))
    head = f"1, 2, {3 * (windings == 3)}, '1', {cw}, {cz}, {cm}, {first}, {second}, 2, 'T', {status}"
    return "\n".join(
        [f"0, {BASE_MVA}, 33\n\n", buses, *"00000", head, ", ".join(map(str, impedances)), *ratios, "0\nQ"]
    )


@pytest.mark.parametrize("windings", [2, 3])
def test_one_transformer_is_the_same_under_every_code(read, windings):
    expected = admittances(read(transformer(windings))[0])
    # Each code bears on fields of its own, so every pair of codes is enough.
    for cw, cz in itertools.product((1, 2, 3), repeat=2):
        text = transformer(windings, cw, cz, cm=1 + (cw + cz) % 2)
        assert admittances(read(text)[0]) == pytest.approx(expected, rel=1e-9), text
    magnetising = (expected - admittances(read(transformer(windings, iron=False))[0])) * BASE_MVA * (220 / 230) ** 2
    assert [magnetising[0, 0].real, abs(magnetising).sum()] == pytest.approx([IRON_KW / 1e3, EXCITING * 150])
    assert magnetising[0, 0].imag < 0


@pytest.mark.parametrize("windings", [2, 3])
def test_a_transformer_has_the_power_flow_of_its_nameplate_in_pandapower(read, windings):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(sn_mva=BASE_MVA)
    buses = [pp.create_bus(net, kv) for kv in NAMEPLATE["kv"][:windings]]
    kv = np.multiply(NAMEPLATE["rated_kv"], NAMEPLATE["tapped"])
    if windings == 2:
        pp.create_transformer_from_parameters(net, *buses, 150, *kv[:2], 0.4, 12, 0, 0)
    else:
        pp.create_transformer3w_from_parameters(net, *buses, *kv, 150, 150, 40, 12, 7, 10, 0.4, 0.5, 0.6, 0, 0)
    pp.create_ext_grid(net, 0)
    for bus in buses[1:]:
        pp.create_load(net, bus, 30, 10)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    voltage = (net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))).to_numpy()
    y = admittances(read(transformer(windings, 3, 3, 2, iron=False))[0])
    assert (voltage * (y @ voltage).conj() * BASE_MVA)[1:] == pytest.approx([-30 - 10j] * (windings - 1), abs=1e-5)


@pytest.mark.parametrize("status, existing", {0: [0, 0, 0], 2: [1, 0, 1], 3: [1, 1, 0], 4: [0, 1, 1]}.items())
def test_a_status_takes_out_its_winding(read, status, existing):
    case, _ = read(transformer(3, status=status))
    assert list(case.lines.existing) == existing
    assert (case.buses.shunt_mvar["1"] < 0) == existing[0]


@pytest.mark.parametrize("status", [0, 4])
def test_a_grid_is_planned_with_a_transformer_out(read, status):
    case, _ = read(33, "'MAIN        ',1", f"'MAIN        ',{status}")
    result = coplan.plan(case.edit("generators", ["G1-1", "G6-1"], cost_per_mwh=[20, 60]), workers=1)
    assert result.exact_check.solved == 1
    assert float(result.exact.line_mw.sel(line=f"{MAIN} winding 1").squeeze()) == 0


def test_a_winding_on_an_isolated_bus_goes_alone(read):
    case, _ = read(33, "13.8000,2", "13.8000,4", "'MAIN        ',1", "'MAIN        ',3")
    assert list(case.lines.index[-2:]) == [f"{MAIN} winding 1", f"{MAIN} winding 2"]


def test_a_star_leg_or_a_line_may_lack_reactance(read):
    case, said = read(33, "1.10000E-1", "1.00000E-1", "3.00000E-3,3.00000E-2", "0,0")
    assert list(case.lines.x_pu[["L2-6-1", f"{MAIN} winding 2"]]) == [1e-5, 1e-5]
    assert f"branch L2-6-1, {MAIN} winding 2 has no reactance" in said


def test_correction_tables_go_by_winding_1_and_may_be_complex(read):
    table = GRIDS[35][GRIDS[35].index(" 1, -10.00") : GRIDS[35].index("0 / END OF IMPEDANCE")]
    by_ratio = (table, "1, 0.9, 1, 0, 1.1, 2, 0.5, 0, 0, 0\n", "33, 0,", "33, 1,")
    lines = read(35, *by_ratio)[0].lines
    z = lines.r_pu + 1j * lines.x_pu
    assert z["T6-5-1"] == pytest.approx((0.002 + 0.05j) * 0.97**2 * (1.6 + 0.3j))
    assert z[f"{MAIN} winding 1"] == pytest.approx((0.0007 + 0.035j) * (1.45 + 0.225j))
    case, said = read(35, *by_ratio, "d1     ',0", "d1     ',1")
    assert case.lines.x_pu[f"{MAIN} winding 1"] == pytest.approx(0.035) and "(ZCOD = 1) is not applied" in said
    assert "table(s) 1 that the case does not state" in read(35, table, "")[1]


def test_dc_lines():
    classic, light = grid(33).links.itertuples()
    # 0.2 kA reaches the inverter at 100 kV, through 10 ohms.
    assert (classic.from_bus, classic.to_bus, classic.p_min_mw) == ("1", "5", 0)
    assert (classic.p_max_mw, classic.p_max_mw * classic.loss_fraction) == pytest.approx((20.4, 0.4))
    no_load_kv = (100 + 3 / np.pi * 15 * 0.2) / np.cos(np.deg2rad(18))
    drawn = 0.2 * np.sqrt(no_load_kv**2 - 100**2)
    assert (classic.q_to_min_mvar, classic.q_to_max_mvar) == pytest.approx((-drawn, -drawn))
    assert classic.q_from_min_mvar < classic.q_from_max_mvar < 0
    # At 25 MW, 250 A lose 0.3 MW in the converters and 0.125 MW in the cable.
    assert (light.p_min_mw, light.p_max_mw, light.loss_mw) == (-30, 30, 0.4)
    assert 25 * light.loss_fraction == pytest.approx(0.425)
    assert (light.q_from_min_mvar, light.q_from_max_mvar, light.q_to_min_mvar, light.q_to_max_mvar) == (
        -10,
        10,
        -12,
        35,
    )


@pytest.mark.parametrize("order", ["1, 10, -20, 100, 0, 0", "2, 10, 200, 100, 0, 0", "1, 10, 20.4, 102, 0, 10"])
def test_a_dc_line_is_the_same_however_it_is_scheduled(read, order):
    links = read(33, "1,  10.0000,  20.40, 100.00,   0.00,   0.0000", order)[0].links
    pd.testing.assert_frame_equal(links, grid(33).links)


def test_blocked_and_unrated_dc_lines(read):
    case, said = read(33, "'CLASSIC     ',1", "'CLASSIC',0", " 30.00,   0.00", "0, 0", " 35.00,   0.00", "0, 0")
    assert list(case.links.existing) == [0, 1] and case.links.p_max_mw["LIGHT"] == 25
    assert "LIGHT: has no SMAX or IMAX" in said
    assert read(33, " 35.00,   0.00", "0, 100")[0].links.p_max_mw["LIGHT"] == pytest.approx(3**0.5 * 11.5)


def test_generators_take_the_defaults_of_the_format(read):
    fixed = f"6,'F',30{',' * 14}40,0{',' * 9}3,-0.6"
    case, said = read(33, *before("GENERATOR", f"5,'A',-3\n{fixed}"))
    columns = ["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]
    assert list(case.generators.loc["G5-A", columns]) == [-3, 9999, -9999, 9999]
    assert list(case.generators.loc["G6-F", columns]) == pytest.approx([0, 40, -40, -40])
    assert "G5-A: has no least output" in said and "G5-A: is in service at a bus of type 1" in said


def test_switching_devices_and_series_facts_are_lines(read):
    switches = f"2,6,'@1',0.0002,300,0,330{',' * 10}1\n1,6,'*1',0.0001{',' * 13}0"
    case, said = read(34, *before("SYSTEM SWITCHING DEVICE", switches), *before("FACTS DEVICE", "'SSSC',3,5,1,9,0,1,0"))
    rows = case.lines.loc[["S2-6-@1", "S1-6-*1", "SSSC"], ["x_pu", "emergency_mva", "existing"]].fillna(0)
    assert rows.to_numpy().tolist() == [[0.0002, 330, 1], [0.0001, 0, 0], [1e-5, 0, 1]]
    assert "FACTS device SSSC: its series element is taken as bypassed" in said


def test_any_rating_can_be_chosen(read):
    case, said = read(35, "250.00,0.0,0.0", "250.00,0.0,270")
    assert "L1-2-1, T6-5-1" in said and "the others are in note_rate_*" in said
    assert list(case.lines.filter(like="note_rate_").loc["L1-2-1"]) == ["200", "220", "250", "270"]
    chosen = case.replace(lines=case.lines.assign(emergency_mva=case.lines.note_rate_b))
    assert list(chosen.lines.emergency_mva.fillna(0)) == [220, 220, 0, 0, 130, 210, 190, 45]


def test_a_rating_by_current_holds_at_the_highest_voltage(read):
    case, said = read(33, "33, 0, 0,", "33, 0, 1,", "-2.0000,1.06000", "-2.0000,0.99000")
    assert list(case.lines.rating_mva[["L1-2-1", f"{MAIN} winding 1"]]) == [198, 200]
    assert "L1-2-1, L1-2-2, L2-6-1: the limit on current" in said and "bus 2: the emergency voltage limits" in said


def test_what_is_not_read_is_named(read):
    case, said = read(
        35,
        *before("AREA", "2, 0, 150.0"),
        *("-5.000,   1,1,0", "-5.000,   1,0,0"),
        *before("MULTI-TERMINAL DC", "'RING',1,1,1,1,1\n1,2,20,5\n1,1,1,1,'DC'\n1,2,'1',1,5.0"),
        *before("MULTI-SECTION LINE", "1,6,'&1',1,2"),
        *before("INTER-AREA TRANSFER", "1,2,'A',50"),
        *before("GNE", "'DEVICE','MODEL',1,5,2,0,0\n0,1,5\n0,1.5"),
        *before("INDUCTION MACHINE", "5,'1',1"),
        *before("SUBSTATION", "1,'YARD',0,0,0.1\n1,'NODE',1,1\n0 / END OF NODES\n0\n0"),
    )
    assert case == grid(35)
    assert "area 2: the scheduled interchange is not read" in said and "DC line RING: is not read" in said
    assert "load D3-1: is marked as fixed" in said
    sections = ["multi-section line", "inter-area transfer", "GNE device", "induction machine", "substation"]
    assert re.findall(r"the (.*) data, from line \d+, is not read", said) == sections


@pytest.mark.parametrize(
    "pattern, replacement",
    [
        (r"(?m)^0 /.*", "0"),
        (r"BEGIN (.*) DATA", r"next come \1"),
        (r",(?! A)", " "),
        (r"E-", "D-"),
        (r"\n", "\r\n"),
        (r"(?m)^(0 / END OF .*)$", r"\1\n\n@! a remark"),
        (r"(?s)0 / END OF SWITCHED SHUNT.*", "Q\nand whatever follows"),
        (r"Q\n$", ""),
        (r"0 / END OF IMPEDANCE.*\n.*\n0 / END OF MULTI-SECTION LINE", "0 / END OF IMPEDANCE CORRECTION"),
    ],
)
def test_other_spellings_of_a_file_read_alike(read, pattern, replacement):
    text, changes = re.subn(pattern, replacement, GRIDS[35])
    assert changes and read(text)[0] == grid(35)


def test_latin_1_names(read):
    assert read(33, "SOUTH ", "MÜNSTER", encoding="latin-1")[0].buses.note["5"] == "MÜNSTER"


def test_a_file_that_is_cut_short_is_refused(read):
    lines = GRIDS[35].splitlines(keepends=True)
    last = next(number for number, line in enumerate(lines) if "END OF SWITCHED SHUNT" in line)
    for size in range(last + 1):
        with pytest.raises(coplan.InputError, match=r"cut short|not the start"):
            read("".join(lines[:size]))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("0, 50.00, 33", "1, 50.00, 33", "line 1: holds changes to another case"),
        ("50.00, 33,", "50.00, 31,", "is of version 31; save it"),
        ("50.00, 33,", "50.00 /", "states no version"),
        ("50.00, 33,", "0, 33,", "SBASE: is 0"),
        ("50.00, 33,", "50.00, 35,", "or correct the version"),
        ("0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA\n", "", "ends the fixed shunt data, where version 33 has load"),
        ("    5,'SOUTH", "    3,'SOUTH", "line 8: give this bus a number of its own"),
        ("'EAST        '", "'EAST", "line 9, bus, NAME: a quotation mark is never closed"),
        ("    6,'1 ',1,", "    8,'1 ',1,", "line 15, load, I: there is no bus 8"),
        ("    6,'1 ',1,", "'EAST 230.00','1 ',1,", "with bus numbers, not names"),
        ("  60.000,  20.000", "  6O.000,  20.000", "line 13, load, PL: 6O.000 is not a number"),
        ("3.00000E-3,3.00000E-2", "0.003,", "line 28, branch, X: is missing"),
        ("    1,    2,'2 '", "    1,    2,'1 '", "row 27, column name: 'L1-2-1' is repeated"),
        ("0,'1 ',1,1,1", "0,'1 ',4,1,1", "line 32, transformer, CW: is 4; give one of 1, 2, 3"),
        ("'SHIFTER     ',1", "'SHIFTER',2", "line 32: only a three-winding transformer has this STAT"),
        ("0.97000,  0.000", "0.0, 0.0", "line 32: this transformer's WINDV2 is not positive"),
        ("300.000,  10.000", "300.000, 400.000", "row 21, column p_min_mw: 400 is above p_max_mw"),
        ("20.40, 100.00", "20.40, 0.0, 0, 20 /", "line 44: this DC line's VSCHD cannot carry"),
        ("3,2,1,  25.00", "3,1,1,  25.00", "line 48: this VSC line needs one converter of TYPE 1"),
    ],
)
def test_a_fault_is_named_with_its_line(read, old, new, message):
    with pytest.raises(coplan.InputError, match=re.escape(message)):
        read(33, old, new)


def test_a_branch_of_an_older_version_is_refused(read):
    with pytest.raises(coplan.InputError, match="stands where this version has a name"):
        read(34, "'        ', 200.00", "200.00")


def test_a_transformer_needs_no_base_voltage_where_that_cancels_out(read):
    text = "0, 80, 33\n\n\n1\n2\n0\n0\n0\n0\n0\n1,2,0,'1',3,2,2,80000,0.01\n0,0.1,40\n1.1\n0.9\n0\nQ"
    case, _ = read(text)
    assert list(case.lines[["x_pu", "tap"]].iloc[0]) == pytest.approx([0.2 * 0.9**2, 1.1 / 0.9])
    assert list(case.buses.loc["1", ["shunt_mw", "shunt_mvar"]]) == pytest.approx([0.08, -np.sqrt(0.4**2 - 0.08**2)])
    assert case.buses.base_kv.isna().all()


def test_codes_that_cannot_be_converted_are_refused(read):
    with pytest.raises(coplan.InputError, match="its codes need BASKV of bus J"):
        read(transformer(2, cw=2), "'B', 115", "'B', 0")
    with pytest.raises(coplan.InputError, match="the loss R1-2 exceeds the impedance"):
        read(transformer(2, cz=3), "0.12, 150", "0.001, 150")


def test_the_extra_is_named_if_it_is_absent(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(coplan.InputError, match=r"pip install \"\.\[psse\]\""):
        read(33)


@needs_reference
def test_a_raw_file_and_its_matpower_twin_have_one_network_and_one_power_flow():
    path = REFERENCE / "psse" / "RTS-GMLC.RAW"
    raw, twin = coplan.load_case(path), coplan.load_case(path.with_name("RTS_GMLC.m"))
    # The files themselves differ in their limits on voltages and angles, and by 1e-7 p.u. in one resistance.
    # The twin's DC line, which carries nothing, is two generators of no output in the RAW file.
    pd.testing.assert_frame_equal(*(case.buses.drop(columns=["v_min_pu", "v_max_pu"]) for case in (raw, twin)))
    assert list(raw.generators.p_max_mw[["G113-DC", "G316-DC"]]) == [0, 0]
    raw, twin = raw.replace(generators=raw.generators.drop(["G113-DC", "G316-DC"])), twin.replace(links=None)
    for table, columns in {
        "lines": "from_bus to_bus r_pu x_pu b_pu tap shift_deg rating_mva emergency_mva existing",
        "generators": "bus existing p_min_mw p_max_mw q_min_mvar q_max_mvar schedule_mw",
        "loads": "bus p_mw q_mvar",
    }.items():
        rows = [getattr(case, table)[columns.split()].sort_values(columns.split()) for case in (raw, twin)]
        pd.testing.assert_frame_equal(*(each.reset_index(drop=True) for each in rows), rtol=0, atol=2e-7)

    stored = pd.read_csv(path, skiprows=3, nrows=73, header=None, index_col=0).rename(str)
    flows = []
    for case in (raw, twin):
        running = case.generators.query("existing > 0")
        held = stored[7].where(stored.index.isin(running.bus))
        output = running.schedule_mw.where(running.bus != "113")
        running = running.assign(p_min_mw=output.fillna(0), p_max_mw=output, q_min_mvar=None, q_max_mvar=None)
        case = case.replace(
            buses=case.buses.assign(v_min_pu=held.fillna(0.9), v_max_pu=held.fillna(1.1)),
            generators=running.assign(cost_per_mwh=1),
            lines=case.lines.assign(rating_mva=None),
            cost_points=None,
        )
        exact = coplan.plan(case, power="dc", workers=1).exact
        flows.append(np.array([exact.voltage_pu.squeeze(), exact.angle_deg.squeeze()]))
    assert flows[0] == pytest.approx(flows[1], abs=1e-5)
    voltage = flows[0][0] * np.exp(1j * np.deg2rad(flows[0][1]))
    drawn = pd.Series(-100 * voltage * (admittances(twin) @ voltage).conj(), twin.buses.index)
    loads = twin.loads[~twin.loads.bus.isin(running.bus)]
    assert drawn[loads.bus].to_numpy() == pytest.approx((loads.p_mw + 1j * loads.q_mvar).to_numpy(), abs=1e-3)
