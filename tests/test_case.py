import pickle
import shutil

import pytest
from cases import FIXTURES, random_case, table, two_buses

import coplan
from coplan.case.gases import weymouth_constant
from coplan.io.bundled import bundled_cases


@pytest.mark.parametrize("name", bundled_cases())
def test_bundled_cases_survive_saving(name, tmp_path):
    case = coplan.load_case(name)
    case.save(tmp_path / "copy")
    assert coplan.load_case(tmp_path / "copy") == case == pickle.loads(pickle.dumps(case))


def test_a_case_never_changes_in_place():
    case = two_buses()
    loads = case.loads
    loads.loc["D", "p_mw"] = 1
    with pytest.raises(AttributeError, match="replace"):
        case.loads = loads
    assert case.scale_demand(2, power=1.5).loads.p_mw["D"] == 300
    assert case.replace(study={"gap": 0.1}).study == {"power": "dc", "gap": 0.1}
    assert case == two_buses()


def test_a_derived_case_is_checked_too():
    with pytest.raises(coplan.InputError, match="'b' is not in buses"):
        two_buses().replace(buses=table("name", ["a"]))


def test_every_problem_is_listed_with_its_place(tmp_path):
    folder = shutil.copytree(bundled_cases()["garver"], tmp_path / "bad")
    (folder / "lines.csv").write_text("name,from_bus,to_bus,x_pu,ratng_mva\nA,1,9,0.1,5\nA,1,2,0,5\nB,1,2,much,5\n")
    (folder / "generators.csv").write_text("name,bus,p_min_mw,p_max_mw\nG,1,9,5\n")
    (folder / "case.toml").write_text("[study]\npowr = 'dc'\n")
    with pytest.raises(coplan.InputError) as caught:
        coplan.load_case(folder)
    for expected in (
        "lines.csv, row 2, column to_bus: '9' is not in buses",
        "lines.csv, row 3, column name: 'A' is repeated",
        "lines.csv, row 3, column x_pu: is zero",
        "lines.csv, row 4, column x_pu: 'much' is not a number",
        "lines.csv, column ratng_mva: unknown column; did you mean 'rating_mva'?",
        "generators.csv, row 2, column p_min_mw: 9 is above p_max_mw",
        "case.toml [study] powr: unknown; did you mean 'power'?",
    ):
        assert expected in str(caught.value)
    assert len(caught.value.problems) == 7


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "case.toml").write_text("format = 99")
    with pytest.raises(coplan.InputError, match="upgrade coplan"):
        coplan.load_case(tmp_path)


def test_saving_drops_stale_tables_and_keeps_other_files(tmp_path):
    random_case(0).save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    two_buses().save(tmp_path)
    assert coplan.load_case(tmp_path) == two_buses()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_pipe_constants_follow_from_geometry():
    case = coplan.load_case("belgium-gas")
    assert weymouth_constant(case.edit("pipes", case.pipes.index, k_mw_per_bar=None)).values == pytest.approx(
        case.pipes.k_mw_per_bar, rel=1e-5
    )


def test_saved_samples_of_format_1_open():
    result = coplan.load_result(FIXTURES / "result-format-1")
    assert result.case == coplan.load_case(FIXTURES / "result-format-1" / "case")
    assert result.operation.generator_mw.shape == result.exact.generator_mw.shape == (2, 3, 3)
    assert result.total_cost >= result.lower_bound > 0

    staged = coplan.load_result(FIXTURES / "result-format-1-years")
    assert staged.builds.year.tolist() == [2030, 2031] and staged.total_cost == pytest.approx(24_370_782)
    assert staged.contingencies.iloc[0][["outage", "year", "secure"]].tolist() == ["storm", 2031, True]
    assert staged.operation.shifter_deg.sizes == {"year": 2, "level": 2, "scenario": 1, "shifter": 1}
    case = staged.case
    assert (case.discount_rate, case.horizon_end, case.carbon) == (0.1, "sunk", {"price_per_t": 5})
    assert case.levels["generators:dear"].day == 0.8 and case.maintenance.asset.overhaul == "dear"


def test_what_a_newcomer_trips_over_is_named(tmp_path):
    with pytest.warns(coplan.CoplanWarning, match="row 1, column existing: is empty beside a max_new"):
        two_buses(generators=table("name bus existing max_new", ["G", "a", None, 1]))
    with pytest.warns(coplan.CoplanWarning, match="no generator has the carrier `wind`"):
        coplan.build_model(two_buses(uncertainty={"wind_mean": 0.4}))
    with pytest.raises(coplan.InputError, match="discount_rate: unknown; it belongs at the top"):
        two_buses(uncertainty={"discount_rate": 0.1})
    with pytest.raises(coplan.InputError, match="column From: unknown column; did you mean 'from_bus'"):
        two_buses(lines=table("name From to_bus x_pu", ["L", "a", "b", 0.1]))
    two_buses().save(tmp_path / "case")
    (tmp_path / "case" / "gas_nodes.csv").write_text("name\nx\n")
    with pytest.raises(coplan.InputError, match="rename it to nodes"):
        coplan.load_case(tmp_path / "case")
