"""MATPOWER, matgas and GasPowerModels files."""

import contextlib
import json
import random

import numpy as np
import pytest
from cases import FIXTURES, REFERENCE, needs_reference, random_case, table, two_buses

import coplan
from coplan.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")


def edited(name, old, new, folder):
    text = (FIXTURES / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder / name


def test_matpower_quirks():
    with pytest.warns(coplan.CoplanWarning, match="isolated bus 99"):
        case = coplan.load_case(FIXTURES / "quirks.m")
    assert case.buses.note.to_dict() == {"10": "North; 100% wind", "20": "Town", "35": "O'Hare", "40": "Isle"}
    assert case.lines.existing.to_dict() == {"L1": 1, "L2": 1, "L3": 0, "N1": 0}
    assert case.lines.loc["L2", ["rating_mva", "angle_max_deg"]].isna().all()
    # 110 MW over the doubled line and 20 MW into the DC line, on the piecewise curve; the idle unit costs 5.
    assert coplan.plan(case, power="dc").total_cost == pytest.approx(7 + 8760 * (500 + 80 * 20 + 5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("120 20", "peak 20", "line 10, column p_mw: peak is not a number"),
        ("20 35 0 ", "20 36 0 ", "branch, row 31, column to_bus: '36' is not in buses"),
        ("];\nmpc.bus_name", "mpc.bus_name", "line 8: is still open"),
    ],
)
def test_faults_name_their_line(old, new, message, tmp_path):
    with pytest.raises(coplan.InputError, match=message):
        coplan.load_case(edited("quirks.m", old, new, tmp_path))


def test_matgas_elements():
    case = coplan.load_case(FIXTURES / "gas.m")
    kg_s_per_bar = np.pi * 0.5**2 / 4 * np.sqrt(0.5 / (0.01 * 50_000)) / 300 * 1e5
    assert case.pipes.k_mw_per_bar["pipe 1"] == pytest.approx(kg_s_per_bar * 50)
    # One pipe carries 83 kg/s between 50 and 30 bar; 100 need the second, and the compressor in reverse.
    result = coplan.plan(case, objective="investment")
    assert result.total_cost == 12
    assert result.operation.compressor_mw.item() < -4999
    assert result.operation.valve_mw.sel(valve="valve 1").item() == pytest.approx(0)


def test_matgas_per_unit_matches_si(tmp_path):
    bases = "mgc.is_per_unit = 1;\nmgc.base_pressure = 10;\nmgc.base_flow = 2;\nmgc.base_length = 4;"
    scaled, plain = (
        coplan.load_case(edited("gas.m", "mgc.is_per_unit = 0;", bases, tmp_path)),
        coplan.load_case(FIXTURES / "gas.m"),
    )
    assert scaled.nodes.p_max_bar["1"] == pytest.approx(10 * plain.nodes.p_max_bar["1"])
    # The energy factor is per unit of flow too, so MW stay; k falls with √length and with the heating value.
    assert scaled.gas_loads.demand_mw.item() == pytest.approx(plain.gas_loads.demand_mw.item())
    assert scaled.pipes.k_mw_per_bar["pipe 1"] == pytest.approx(plain.pipes.k_mw_per_bar["pipe 1"] / 4)


def triple(folder, content):
    (folder / "links.json").write_text(content if isinstance(content, str) else json.dumps(content))
    return coplan.load_case(FIXTURES / "gas.m", FIXTURES / "quirks.m", folder / "links.json")


def test_every_other_key_of_a_link_file_is_named(tmp_path):
    link = {"delivery": {"id": "2"}, "gen": {"id": "2", "share": 0.5}, "heat_rate_curve_coefficients": [0, 2e6, 0]}
    dependencies = {"delivery_gen": {"1": link}, "compressor_bus": {"1": {}}}
    content = {"name": "x", "gas_ne_weight": 1, "gas_price_weight": 9, "it": {"dep": dependencies}}
    with pytest.warns(coplan.CoplanWarning) as caught:
        triple(tmp_path, content)
    said = "links.json: gas_price_weight, it.dep.delivery_gen.*.gen.share, it.dep.compressor_bus is not read"
    assert said in [str(warning.message) for warning in caught]
    with pytest.raises(coplan.InputError, match="the key 1 is repeated"):
        triple(tmp_path, '{"it": {"dep": {"delivery_gen": {"1": {}, "1": {}}}}}')


def test_the_triple_couples_a_generator_to_its_delivery(tmp_path):
    link = {"delivery": {"id": "2"}, "gen": {"id": "2"}, "heat_rate_curve_coefficients": [0, 2.5e6, 0], "status": 1}
    (tmp_path / "links.json").write_text(json.dumps({"it": {"dep": {"delivery_gen": {"1": link}}}}))
    sources = [FIXTURES / "gas.m", FIXTURES / "quirks.m", tmp_path / "links.json"]
    assert main(["convert", *map(str, sources), str(tmp_path / "case")]) == 0
    case = coplan.load_case(tmp_path / "case")
    assert case.generators.loc["G2", ["gas_node", "efficiency"]].tolist() == ["6", 0.4]
    assert list(case.wells.index) == ["receipt 1"]
    assert main(["convert", *map(str, sources)]) == 2


@pytest.mark.parametrize("coefficient", [np.nan, np.inf, -2.5e6])
def test_a_senseless_heat_rate_is_named(coefficient, tmp_path):
    link = {"delivery": {"id": "2"}, "gen": {"id": "2"}, "heat_rate_curve_coefficients": [0, coefficient, 0]}
    (tmp_path / "links.json").write_text(json.dumps({"it": {"dep": {"delivery_gen": {"7": link}}}}))
    with pytest.raises(coplan.InputError, match="link 7: its heat rate"):
        coplan.load_case(FIXTURES / "gas.m", FIXTURES / "quirks.m", tmp_path / "links.json")


def power_side(seed):
    case = random_case(seed)
    gone = dict.fromkeys(["nodes", "pipes", "wells", "gas_loads", "heat_loads", "heaters"])
    lines = case.lines.assign(existing=[2, 1, 0], max_new=[0, 0, 1 + seed]).rename(index={"ab": "it's; 5%"})
    return case.replace(**gone, generators=case.generators.assign(gas_node=""), lines=lines)


@pytest.mark.parametrize("case", [power_side(0), power_side(1), coplan.load_case("garver")], ids=["0", "1", "garver"])
def test_matpower_round_trip_keeps_the_optimum(case, tmp_path):
    coplan.save_case(case, tmp_path / "out.m")
    before, after = (coplan.plan(each, gap=1e-7, verify=False) for each in (case, coplan.load_case(tmp_path / "out.m")))
    assert after.total_cost == pytest.approx(before.total_cost, rel=1e-6)
    assert after.summary["builds"] == before.summary["builds"]


def test_a_result_converts_to_its_planned_network(tmp_path):
    coplan.plan(two_buses()).save(tmp_path / "result")
    assert main(["convert", str(tmp_path / "result"), str(tmp_path / "planned.m")]) == 0
    assert coplan.load_case(tmp_path / "planned.m").lines.loc["L", ["existing", "max_new"]].tolist() == [2, 0]


def test_a_name_cannot_become_code(tmp_path):
    coplan.save_case(two_buses(loads=table("name bus p_mw", ["x'};\ndisp(1)", "b", 1])), tmp_path / "out.m")
    assert list(coplan.load_case(tmp_path / "out.m").loads.index) == ["x'}; disp(1)"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["quirks.m", "gas.m"])
def test_mutations_end_in_a_case_or_a_clear_error(name, tmp_path):
    rng, words, opened = random.Random(0), (FIXTURES / name).read_text().replace("\n", " \n ").split(" "), 0
    junk = ["", "0", "-1", "NaN", "Inf", "-Inf", "1e300", "x", "'", "]", "[", ";", "\n", "%", "2.5", "=", "...", "4"]
    for _ in range(80):
        mutated = list(words)
        for _ in range(rng.randint(1, 3)):
            mutated[rng.randrange(len(mutated))] = rng.choice(junk)
        (tmp_path / name).write_text(" ".join(mutated))
        with contextlib.suppress(coplan.InputError):
            opened += isinstance(coplan.load_case(tmp_path / name), coplan.Case)
    assert 0 < opened < 80


@needs_reference
@pytest.mark.slow
def test_every_reference_file_opens():
    files = sorted(REFERENCE.glob("*/*.m"))
    assert files and all(len(case.buses) + len(case.nodes) for case in map(coplan.load_case, files))
    folder = REFERENCE / "gas-power"
    coupled = coplan.load_case(
        folder / "northeast-ne-1.0.m", folder / "case36-ne-1.0.m", folder / "northeast-case36.json"
    )
    assert (coupled.generators.gas_node != "").sum() == 34


@needs_reference
def test_case5_tnep():
    case = coplan.load_case(REFERENCE / "matpower-quirks" / "case5_tnep.m")
    assert coplan.plan(case, objective="investment").total_cost == pytest.approx(1)


def test_an_infinite_limit_never_becomes_zero(tmp_path):
    with pytest.warns(coplan.CoplanWarning, match="infinite q_to_max_mvar of DC1"):
        case = coplan.load_case(edited("quirks.m", "50 0 0 0 0 0 0.05", "50 0 0 0 Inf 0 0.05", tmp_path))
    assert case.links.q_to_max_mvar["DC1"] > 1e4
