"""Costs and candidates that are laid over a network from tables."""

import re
import warnings

import pandas as pd
import pytest
from cases import EXACT, FIXTURES, gas_line, table, two_buses

import coplan
from coplan.cli import main

RAW = FIXTURES / "psse" / "grid33.raw"
CANDIDATE = "name,from_bus,to_bus,x_pu,rating_mva,existing,max_new,annual_cost\nnew,a,b,0.1,60,0,1,1000\n"


@pytest.fixture
def add(tmp_path):
    """Gives a case with tables, each given as the text of a CSV file of that name; and the warnings."""

    def add(source=None, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            case = coplan.load_case(source or two_buses(), *(tmp_path / f"{name}.csv" for name in files))
        return case, "\n".join(str(each.message) for each in caught)

    return add


def test_only_filled_cells_change(add):
    case, said = add(generators="Name;Cost per MWh;P max (MW)\ndear;42,5;\ncheap;;inf\n")
    assert not said
    assert case == two_buses().edit("generators", ["cheap", "dear"], cost_per_mwh=[10, 42.5], p_max_mw=[None, 200])


def test_a_candidate_is_added_and_built(add):
    case, said = add(new_lines=CANDIDATE)
    assert not said and list(case.lines.index) == ["L", "new"]
    assert coplan.plan(case, **EXACT).total_cost == pytest.approx(100 * 10 * 8760 + 1000)


def test_later_files_win_and_each_has_its_own_decimal_mark(add):
    case, _ = add(
        generator_costs="name;cost_per_mwh\ndear;1,5\ncheap;1,250\n", generators="name,cost_per_mwh\ndear,2.125"
    )
    assert list(case.generators.cost_per_mwh) == [1.25, 2.125]


def test_tables_may_refer_to_each_other(add):
    case, said = add(
        lines=CANDIDATE.replace("a,b", "a,c"), buses="name\nc\n", levels="name,hours\nday,4380\nnight,4380"
    )
    assert case.lines.to_bus["new"] == "c" and list(case.levels.index) == ["day", "night"]
    assert said == "buses.csv: c: is not in buses, and is added; if a row there is meant, respell it"


def test_profiles_are_added_once(add):
    profiles = "name,shape\nday,1\nnight,0.5\n"
    case, _ = add(levels="name,hours\nday,4380\nnight,4380", profiles=profiles, loads="name,profile\nD,shape")
    assert coplan.plan(case.edit("lines", "L", rating_mva=100), **EXACT).total_cost == pytest.approx(75 * 10 * 8760)
    with pytest.raises(coplan.InputError, match="has profiles already"):
        add(case, profiles=profiles)


def test_a_file_without_rows_is_named(add):
    assert add(generators="name,cost_per_mwh\n") == (two_buses(), "generators.csv: has no rows, so it adds nothing")


def test_a_new_row_that_is_in_service_is_named(add):
    assert "Dear: is not in generators, and is added" in add(generators="name,bus,existing\nDear,b,1")[1]


@pytest.mark.parametrize(
    "file, text, message",
    [
        ("generators", "name,cost_per_mwh\ndeer,5", "row 2: 'deer' is not in generators; did you mean 'dear'?"),
        ("generators", "name,bus,cost_per_mwh\ndeer,b,5", "fill in existing (0 for a candidate)"),
        ("generators", "name,cost_per_mhw\ndear,5", "did you mean 'cost_per_mwh'?"),
        ("generators", "name,cost_per_mwh\ndear,5\ndear,6", "row 3, column name: 'dear' is repeated"),
        ("generators", "name,cost_per_mwh\n,5", "row 2, column name: is empty"),
        ("generators", "bus,cost_per_mwh\na,5", "column name is missing"),
        ("generators", "name,cost_per_mwh\ndear,much", "generators.csv, row 2, column cost_per_mwh: 'much' is not"),
        ("generators", "name,p_max_mw\ndear,-5", "generators.csv, row 2, column p_min_mw: 0 is above p_max_mw"),
        ("generators", "name,bus\ncheap,a\ndear,z", "generators.csv, row 3, column bus: 'z' is not in buses"),
        ("costs", "name,cost_per_mwh\ndear,5", "costs.csv: its name must say which one table"),
        ("line_limits", "name,rating_mva\nL,5", "its name must say which one table"),
    ],
)
def test_a_fault_is_named_in_its_own_file(add, file, text, message):
    with pytest.raises(coplan.InputError, match=re.escape(message)):
        add(**{file: text})


@pytest.mark.parametrize(
    "file, text, words",
    [
        ("lines", "name,from_bus,to_bus\nL,b,a", "lines L: is connected elsewhere now"),
        ("lines", CANDIDATE.replace("\nnew", "\nL"), "lines L: was in service, and is only a candidate now"),
        ("lines", CANDIDATE.replace("0.1", "35"), "lines.csv, row 2, column x_pu: 35 is unusually large"),
        ("lines", f"{CANDIDATE}Total,a,b,0.1,60,0,1,1000", "lines.csv, row 3, column name: 'Total' counts as one more"),
        (
            "cost_points",
            "name,generator,p_mw,cost_per_h\n1,dear,0,0\n2,dear,200,9000",
            "generators dear: its cost_per_mwh is still added",
        ),
    ],
)
def test_a_doubtful_row_is_named(add, file, text, words):
    said = add(**{file: text})[1]
    assert words in said and "\n" not in said


@pytest.mark.parametrize(
    "make, file, header, row, kept",
    [
        (lambda: two_buses().edit("lines", "L", emergency_mva=80), "lines", "rating_mva", "L,40", "emergency_mva"),
        (
            lambda: two_buses().edit("generators", "dear", cost_per_mw2h=1),
            "generators",
            "cost_per_mwh",
            "dear,5",
            "cost_per_mw2h",
        ),
        (gas_line, "pipes", "length_km,diameter_mm", "P,10,500", "k_mw_per_bar"),
    ],
)
def test_a_cell_that_stays_and_spoils_a_change_is_named(add, make, file, header, row, kept):
    assert f"its {kept} " in add(make(), **{file: f"name,{header}\n{row}"})[1]
    assert not add(make(), **{file: f"name,{header},{kept}\n{row},80"})[1]


def test_a_new_cost_beside_cost_points_is_named(add):
    points = table("name generator p_mw cost_per_h", ["1", "dear", 0, 0], ["2", "dear", 200, 9000])
    said = add(two_buses(cost_points=points), generators="name,cost_per_mwh\ncheap,1\ndear,45")[1]
    assert "generators dear: its cost_points are still added" in said


def test_a_row_of_totals_is_named_in_any_case():
    with pytest.warns(coplan.CoplanWarning, match="loads, row 2, column name: 'TOTAL' counts as one more row"):
        two_buses(loads=table("name bus p_mw", ["D", "b", 100], ["TOTAL", "b", 100]))


def test_a_raw_file_is_not_written(tmp_path, capsys):
    assert main(["convert", "garver", str(tmp_path / "y.RAW")]) == 2 and not list(tmp_path.iterdir())
    assert "coplan does not write .raw" in capsys.readouterr().err


def test_a_workbook_or_a_folder_adds_the_same(add, tmp_path):
    expected, _ = add(generators="name,cost_per_mwh\ndear,42.5", lines=CANDIDATE)
    assert coplan.load_case(two_buses(), tmp_path) == expected
    with pd.ExcelWriter(tmp_path / "more.xlsx") as book:
        for name in ("generators", "lines"):
            pd.read_csv(tmp_path / f"{name}.csv").to_excel(book, sheet_name=name.title(), index=False)
    assert coplan.load_case(two_buses(), tmp_path / "more.xlsx") == expected


def test_a_workbook_without_tables_is_refused(tmp_path):
    pd.DataFrame({"name": ["dear"], "cost_per_mwh": [5]}).to_excel(tmp_path / "costs.xlsx", index=False)
    with pytest.raises(coplan.InputError, match="has no table of a case"), pytest.warns(match="Sheet1"):
        coplan.load_case(two_buses(), tmp_path / "costs.xlsx")


def test_generators_of_a_raw_file_are_named_until_each_has_a_cost(add):
    pytest.importorskip("powerio")
    costs = "name,cost_per_mwh\nG1-1,20\nG4-W,0\nG6-1,\n"
    assert "so the output of G6-1, G6-2 is free" in add(RAW, generators=costs)[1]
    points = "name,generator,p_mw,cost_per_h\na,G6-1,0,0\nb,G6-1,90,900\n"
    assert "no costs" not in add(RAW, generators=f"{costs}G6-2,70\n", cost_points=points)[1]


def test_the_command_line_says_that_costs_are_missing_and_adds_them(tmp_path, capsys):
    pytest.importorskip("powerio")
    assert main(["plan", str(RAW), "--power", "dc", "--no-verify", "--out", str(tmp_path / "free")]) == 0
    assert "has no costs, so all generation is free; list name (such as G1-1)" in capsys.readouterr().err
    (tmp_path / "generators.csv").write_text("name,cost_per_mwh\nG1-1,20\nG4-W,0\nG6-1,60\nG6-2,70\n")
    assert main(["convert", str(RAW), str(tmp_path / "generators.csv"), str(tmp_path / "case")]) == 0
    assert "no costs" not in capsys.readouterr().err
    assert list(coplan.load_case(tmp_path / "case").generators.cost_per_mwh) == [20, 0, 60, 70, 0, 0]
