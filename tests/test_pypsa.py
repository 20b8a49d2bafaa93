"""PyPSA networks, against PyPSA's own optimiser."""

import pandas as pd
import pytest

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


def test_what_is_left_out_or_assumed_is_named():
    n = mesh()
    n.add("StorageUnit", "battery", bus="a", p_nom=5)
    n.add("GlobalConstraint", "co2", constant=1)
    n.add("Generator", "uc", bus="a", p_nom=9, p_min_pu=0.5, committable=True, marginal_cost=[1, 2, 3])
    n.add("Generator", "sun", bus="a", p_nom_extendable=True, p_nom_min=10, p_nom_max=110, capital_cost=3)
    n.add("Link", "tie", bus0="a", bus1="d", p_nom_extendable=True)
    n.lines.loc["ab", "s_nom_extendable"] = True
    n.transformers.loc["bd", "phase_shift"] = 5
    with pytest.warns(CoplanWarning) as caught:
        case = from_pypsa(n)
    said = "\n".join(str(warning.message) for warning in caught)
    for words in ("battery", "co2", "uc: committable", "uc: marginal_cost", "20 equal", "ab: extendable", "phase_sh"):
        assert words in said
    generators = case.generators
    assert generators.loc["sun", ["p_max_mw", "existing", "max_new", "annual_cost"]].to_list() == [5, 0, 20, 15]
    assert generators.p_max_mw["sun existing"] == 10
    assert generators.p_min_mw["uc"] == 0
    assert case.lines.max_new["ab"] == 3


def test_every_other_attribute_is_named_once_it_is_set():
    n = mesh()
    n.lines.loc["ab", "s_nom_set"] = 5
    n.add("Generator", "warm", bus="a", p_nom=9, stand_by_cost=[0, 2, 0], own_limit=4.0)
    with pytest.warns(CoplanWarning) as caught:
        from_pypsa(n)
    assert {str(warning.message) for warning in caught if str(warning.message).endswith("is left out")} == {
        "PyPSA lines ab: s_nom_set is left out",
        "PyPSA generators warm: stand_by_cost is left out",
        "PyPSA generators warm: own_limit is left out",
    }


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
