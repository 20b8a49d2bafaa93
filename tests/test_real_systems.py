"""The datasets of real systems, and what they need: pipes with no pressures, and large commitment problems."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from crosscheck.large import ALWAYS_ROUNDED, LARGE_NETWORK, TINY_WINDOWS, patched
from hourly import ANY_SIZE, day, plant, store

import coplan
from coplan.io.bundled import bundled_cases
from coplan.solve.benders import level

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ROOT.parent / "shared" / "data"


@pytest.fixture(scope="module")
def new_england():
    return coplan.load_case("new-england")


@pytest.fixture(scope="module")
def rts():
    return coplan.load_case("rts-gmlc")


def demand_mw(case, table, column):
    rows = getattr(case, table)
    return case.profiles[rows.profile] @ rows[column].to_numpy()


def test_new_england_has_the_totals_of_its_source(new_england):
    case, power = new_england, demand_mw(new_england, "loads", "p_mw")
    assert (len(case.buses), len(case.nodes), len(case.levels)) == (17, 23, 8760)
    assert (power.sum(), power.max()) == pytest.approx((217_765_557, 48_740.3), rel=1e-5)
    assert demand_mw(case, "gas_loads", "demand_mw").sum() / 0.29307107 == pytest.approx(386_309_239, rel=1e-5)
    assert (case.lines.existing.sum(), case.lines.max_new.sum(), case.pipes.max_new.sum()) == (39, 34, 46)
    assert case.buses.lon.between(-74, -66).all() and case.nodes.lon.between(-74, -66).all()


def test_rts_gmlc_has_the_totals_of_its_source(rts):
    assert (len(rts.buses), len(rts.lines), len(rts.levels), rts.loads.p_mw.sum()) == (73, 120, 8784, 8550)
    assert demand_mw(rts, "loads", "p_mw").max() == pytest.approx(8191.8, abs=0.2)
    mw = (rts.generators.p_max_mw * rts.generators.existing).groupby(rts.generators.carrier).sum()
    expected = {"coal": 2317, "combined cycle": 3550, "gas turbine": 1485, "hydro": 1000, "onshore wind": 2507.9}
    assert mw[list(expected)].to_dict() == pytest.approx(expected)
    # 8 MW at 13,114 Btu/kWh, and then 4 MW more at 9,456, with oil at 10.3494 $/MMBtu.
    assert rts.cost_points.cost_per_h.iloc[:2].to_list() == pytest.approx([1085.776, 1477.232], abs=1e-3)


@pytest.mark.parametrize("name", ["new-england", "rts-gmlc"])
def test_the_script_makes_the_dataset(name, tmp_path):
    if not (SOURCES / name).is_dir():
        pytest.skip("the source files are absent")
    script = ROOT / "scripts" / f"make_{name.replace('-', '_')}.py"
    subprocess.run([sys.executable, script, SOURCES / name, tmp_path], check=True)
    bundled = {path.name: path for path in bundled_cases()[name].iterdir()}
    assert {path.name for path in tmp_path.iterdir()} == bundled.keys() - {"README.md", "case.toml"}
    for path in tmp_path.iterdir():
        assert path.read_bytes() == bundled[path.name].read_bytes(), path.name


@pytest.mark.slow
def test_new_england_has_the_optimum_of_an_independent_pypsa_model():
    models = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "new_england_pypsa.py"))
    assert models["by_coplan"](12) == pytest.approx(models["by_pypsa"](12), rel=3e-6)


def with_capacities_alone(**parts):
    """60 MW of cheap gas gets through, and makes 30 MW of power."""
    defaults = {
        "buses": {"name": ["B"]},
        "loads": {"name": ["D"], "bus": "B", "p_mw": 50},
        "generators": {"name": ["fired", "oil"], "bus": "B", "gas_node": ["N2", ""], "efficiency": 0.5}
        | {"cost_per_mwh": [0, 100]},
        "nodes": {"name": ["N1", "N2"]},
        "wells": {"name": ["W"], "node": "N1", "cost_per_mwh": 10},
        "pipes": {"name": ["P"], "from_node": "N1", "to_node": "N2", "max_flow_mw": 60},
        "study": {"gas": "transport", "power": "dc"},
    }
    return coplan.Case(**{**defaults, **parts})


def test_pipes_with_capacities_alone_carry_those():
    result = coplan.plan(with_capacities_alone())
    assert result.total_cost == pytest.approx(8760 * (60 * 10 + 20 * 100))
    assert result.exact is None and any("check of pressures is skipped" in notice for notice in result.notices)


def test_the_ac_check_takes_such_pipes_by_their_capacities():
    station = {"name": ["C"], "from_node": "N0", "to_node": "N1", "ratio_min": 1.2, "fuel_fraction": 0.1}
    case = with_capacities_alone(
        buses={"name": ["B"], "v_min_pu": 0.95},
        nodes={"name": ["N0", "N1", "N2"], "p_min_bar": 50, "p_max_bar": 50},
        wells={"name": ["W"], "node": "N0", "cost_per_mwh": 10},
        compressors=station,
    )
    result = coplan.plan(case, power="linear-ac")
    assert result.exact_check.passed and "pressure_bar" not in result.exact
    assert result.exact_check.total_cost == pytest.approx(8760 * (66 * 10 + 20 * 100), rel=1e-6)


@pytest.mark.parametrize("settings", [{"gas": "weymouth"}, {"certify": True}, {"gas": "weymouth", "linepack": True}])
@pytest.mark.filterwarnings("ignore:setting linepack")
def test_what_needs_pressures_refuses_such_pipes(settings):
    with pytest.raises(coplan.InputError, match="k_mw_per_bar, or both length_km and diameter_mm"):
        coplan.plan(with_capacities_alone(), **settings)


def test_one_pipe_cannot_do_without_the_constant_that_others_have():
    pipes = {"name": ["P", "Q"], "from_node": "N1", "to_node": "N2", "max_flow_mw": 60, "k_mw_per_bar": [2, None]}
    with pytest.raises(coplan.InputError, match="k_mw_per_bar: is needed"):
        with_capacities_alone(pipes=pipes)


def committed_day(**parts):
    unit = {"committable": 1, "start_cost": 900, "cost_per_h": 300, "min_up_hours": 9, "min_down_hours": 6}
    plants = [
        plant("base", 60, 20, p_min_mw=35, existing=3, co2_t_per_mwh=1, **unit),
        plant("peaker", 30, 70, p_min_mw=5, existing=4, **{**unit, "min_up_hours": 0, "start_cost": 50}),
        plant("new", 1, 45, annual_cost=9e4, **ANY_SIZE),
    ]
    battery = store(energy_mwh=60, charge_mw=15, discharge_mw=15, charge_efficiency=0.9)
    return day([70, 50, 110, 190, 150, 170, 230, 100], plants, stores=battery, **parts)


@pytest.mark.parametrize("parts", [{}, {"carbon": {"cap_t": 9e5}}])
def test_rounded_commitment_is_feasible_and_brackets_the_optimum(parts):
    case = committed_day(**parts)
    best = coplan.plan(case, commitment="whole").total_cost
    with patched(ALWAYS_ROUNDED):
        result = coplan.plan(case)
    assert "commitment" in set(result.history.stage)
    assert result.lower_bound <= best * (1 + 1e-7) and best * (1 - 1e-7) <= result.total_cost <= best * 1.05
    running = result.operation.generator_on.sel(generator="base").squeeze().to_numpy()
    started = (running - np.roll(running, 1)).clip(min=0)
    assert (running % 1 == 0).all() and (started + np.roll(started, 1) + np.roll(started, 2) <= running).all()


def seasons(**cells):
    """Four days, of which the last is dark. A slow store must be filled for it, with sun and a whole turbine."""
    names = [f"{number}-{half}" for number in range(4) for half in "ab"]
    levels = {"name": names, "hours": 8760 / 8, "step_hours": 12, "period": [name[0] for name in names]}
    plants = [
        plant("sun", 1, 0, profile="sun", annual_cost=6e4, **ANY_SIZE),
        plant("turbine", 40, 90, existing=0, max_new=3, annual_cost=2e6),
    ]
    tank = {"energy_mwh": 900, "charge_mw": 0.2, "discharge_mw": 1, "standing_loss": 1e-5, "cycle": "year"}
    return coplan.Case(
        buses={"name": ["B"]},
        levels=levels,
        profiles={"name": names, "sun": [1, 0.5, 0.9, 0.6, 0.8, 0.4, 0.1, 0]},
        loads={"name": ["D"], "bus": "B", "p_mw": 100},
        generators=pd.DataFrame([{"bus": "B", **each} for each in plants], dtype=object),
        stores=store(**{**tank, **cells}, annual_cost=3e4, **ANY_SIZE),
        lost_load={"power_per_mwh": 3000},
        study={"power": "dc", "gap": 1e-7},
    )


def test_the_level_method_sizes_a_seasonal_store(monkeypatch):
    case, trials, attempt = seasons(), [], level._Search._try
    best = coplan.plan(case, method="direct")
    monkeypatch.setattr(level._Search, "_try", lambda *given: trials.append(attempt(*given)) or trials[-1])
    with patched(LARGE_NETWORK):
        result = coplan.plan(case, method="decompose", gap=1e-4)
    assert "S" in set(best.builds.name) and trials and all(trials)
    assert result.lower_bound <= best.total_cost * (1 + 1e-7)
    assert result.total_cost == pytest.approx(best.total_cost, rel=1e-4)


def test_windows_know_how_fast_a_store_can_fill(monkeypatch):
    case = seasons(cycle="period", energy_mwh=60)
    case, trials, attempt = case.replace(levels=case.levels.assign(period="all")), [], level._Search._try
    best = coplan.plan(case, method="direct")
    monkeypatch.setattr(level._Search, "_try", lambda *given: trials.append(attempt(*given)) or trials[-1])
    with patched(TINY_WINDOWS):
        result = coplan.evaluate(case, best, method="decompose", gap=1e-4)
    # The first trial keeps the store half full, which takes charging in the dark.
    assert "S" in set(best.builds.name) and len(trials) > 1 and all(trials[1:])
    assert result.total_cost == pytest.approx(best.total_cost, rel=1e-4)
