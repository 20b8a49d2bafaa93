"""PyPSA networks, against PyPSA's own optimiser."""

import pandas as pd
import pytest
from cases import REFERENCE, needs_reference

import coplan
from coplan.errors import CoplanWarning, InputError
from coplan.io.pypsa.read import from_pypsa

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::coplan.errors.CoplanWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def offline():
    with pypsa.option_context("general.allow_network_requests", False):
        yield


def mesh():
    """A congested mesh over two voltages, with three snapshots of unequal weight."""
    n = pypsa.Network(name="mesh")
    n.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    n.snapshot_weightings["objective"] = [1000.0, 5000.0, 2760.0]
    n.add("Bus", ["a", "b", "c"], v_nom=220)
    n.add("Bus", ["d", "e"], v_nom=110)
    n.add("Line", "ab", bus0="a", bus1="b", x=20, r=2, s_nom=100, s_max_pu=0.7)
    n.add("Line", "bc", bus0="b", bus1="c", type="Al/St 240/40 2-bundle 220.0", length=60, num_parallel=2, s_nom=200)
    n.add("Line", "ac", bus0="a", bus1="c", x=30, s_nom=80)
    n.add("Line", "de", bus0="d", bus1="e", x=8, s_nom=60)
    n.add("Line", "off", bus0="a", bus1="c", x=1, s_nom=900, active=False)
    n.add("Transformer", "bd", bus0="b", bus1="d", x=0.1, s_nom=90, tap_ratio=1.05)
    n.add("Transformer", "ce", bus0="c", bus1="e", x=0.12, s_nom=40, tap_ratio=0.96, tap_side=1)
    n.add("Link", "ae", bus0="a", bus1="e", p_nom=15, efficiency=0.95, marginal_cost=1)
    n.add("ShuntImpedance", "bank", bus="d", b=0.001)
    n.add("Generator", "coal", bus="a", p_nom=400, p_min_pu=0.05, marginal_cost=10)
    n.add("Generator", "peaker", bus="c", p_nom=300, marginal_cost=60)
    n.add("Generator", "farm", bus="e", carrier="wind", p_nom=50, p_max_pu=[0.1, 0.8, 0.0])
    n.add("Generator", "river", bus="b", p_nom=20, p_min_pu=[0.2, 0.5, 1], p_max_pu=[0.2, 0.5, 1], marginal_cost=90)
    n.add("Generator", "sink", bus="a", p_nom=10, sign=-1, marginal_cost=-30)
    n.add("Generator", "retired", bus="c", p_nom=500, active=False)
    n.add("Load", "town", bus="d", p_set=[90, 60, 40])
    n.add("Load", "city", bus="c", p_set=150)
    n.add("Load", "roofs", bus="b", p_set=[20, -10, 5])
    return n


def with_square(n):
    n.generators.loc["peaker", "marginal_cost_quadratic"] = 0.1


def with_modules(n):
    options = {"p_nom_extendable": True, "p_nom_mod": 20, "p_nom_max": 130, "capital_cost": 1e5}
    n.add("Generator", "new", bus="c", marginal_cost=20, p_max_pu=[0.9, 0.7, 0.8], **options)


@pytest.mark.parametrize("change", [lambda n: None, with_square, with_modules])
def test_cost_agrees_with_optimize(change):
    n = mesh()
    change(n)
    case = from_pypsa(n)
    # PyPSA 1.2 keeps an inactive line in its cycles, and fails on an inactive generator beside a quadratic cost.
    n.remove("Line", "off")
    n.remove("Generator", "retired")
    assert n.optimize(log_to_console=False)[0] == "ok"
    assert n.buses_t.marginal_price.std(axis=1).max() > 1 or change is with_modules
    assert from_pypsa(n) == case  # a solved network opens too
    result = coplan.plan(case, tangents=200)
    assert result.total_cost == pytest.approx(n.objective, rel=1e-4)
    if change is with_modules:
        assert result.builds["count"].sum() * 20 == pytest.approx(n.generators.p_nom_opt["new"])


def test_files_give_the_same_case_and_the_original_is_untouched(tmp_path):
    n = mesh()
    case = from_pypsa(n)
    assert n.lines.x["bc"] == 0
    n.export_to_netcdf(tmp_path / "mesh.nc")
    n.export_to_csv_folder(tmp_path / "mesh")
    assert from_pypsa(tmp_path / "mesh.nc") == case
    assert from_pypsa(tmp_path / "mesh") == case
    assert case.study == {"power": "dc"}


def test_requests_are_off_while_a_file_is_read(tmp_path, monkeypatch):
    seen = []
    allowed = lambda *_: seen.append(pypsa.options.general.allow_network_requests)  # noqa: E731
    monkeypatch.setattr(pypsa.Network, "import_from_csv_folder", allowed)
    with pypsa.option_context("general.allow_network_requests", True), pytest.raises(InputError, match="no PyPSA bus"):
        from_pypsa(tmp_path)
    assert seen == [False]


def test_what_cannot_be_carried_is_named():
    n = mesh()
    n.add("StorageUnit", "battery", bus="a", p_nom=5, p_set=[1, 0, 0])
    n.add("Generator", "uc", bus="a", p_nom_extendable=True, committable=True, own_limit=4.0)
    n.add("Generator", "sun", bus="a", p_nom_extendable=True, marginal_cost_quadratic=1)
    n.add("Link", "pipe", bus0="a", bus1="d", p_nom=1, delay=2)
    n.transformers.loc["bd", "phase_shift"] = 5
    with pytest.warns(CoplanWarning) as caught:
        from_pypsa(n)
    assert {
        str(warning.message).partition(" is left out")[0] for warning in caught if "left out" in str(warning.message)
    } == {
        "PyPSA storage_units battery: p_set",
        "PyPSA generators uc: committable",
        "PyPSA generators uc: own_limit",
        "PyPSA generators sun: marginal_cost_quadratic",
        "PyPSA links pipe: delay",
        "PyPSA transformers bd: phase_shift",
        "PyPSA lines off: inactive, so left out; PyPSA 1.2 would still tie its ends' angles",
    }


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 25))])
def test_a_random_network_has_pypsas_optimum(seed):
    from tests.crosscheck.pypsa_compare import compare

    assert compare(seed) in ("equal", "infeasible")


OPTIMA = {
    "ac-dc-meshed": 18_441_021.48,
    "storage-hvdc": 15_881_838.61,
    "model-energy": 8_078_135_675.45,
    "stochastic-network": 968_918.16,
    "sector": 76_493_489.83,
    "commitment": 147_348.30,
}


@needs_reference
@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "decompose"])
@pytest.mark.parametrize("name", OPTIMA)
def test_the_reference_networks(name, method):
    result = coplan.plan(coplan.load_case(REFERENCE / "pypsa" / f"{name}.nc"), method=method, gap=5e-5)
    assert result.total_cost == pytest.approx(OPTIMA[name], rel=1e-4) and result.lower_bound <= OPTIMA[name] * (
        1 + 1e-7
    )


def test_a_folder_written_by_hand_is_known_by_its_columns(tmp_path):
    (tmp_path / "buses.csv").write_text("name\na\n")
    (tmp_path / "generators.csv").write_text("name,bus,p_nom\ng,a,7\n")
    assert coplan.load_case(tmp_path).generators.p_max_mw.item() == 7


def test_a_bare_bus_opens():
    n = pypsa.Network()
    n.add("Bus", "a")
    assert list(from_pypsa(n).buses.index) == ["a"]


def test_bad_input_is_named(tmp_path):
    (tmp_path / "bad.nc").write_text("not netCDF")
    for name in ("bad.nc", "absent.nc"):
        with pytest.raises(InputError, match=name):
            from_pypsa(tmp_path / name)
    n = mesh()
    n.loads.loc["town", "bus"] = "nowhere"
    with pytest.raises(InputError, match="loads town, bus"):
        from_pypsa(n)
