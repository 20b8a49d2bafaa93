import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import random_case, two_buses
from hypothesis import example, given, settings
from hypothesis import strategies as st
from openpyxl.chart import BarChart

import coplan
from coplan.case import cells, delimited
from coplan.case.folder import read_folder
from coplan.io.bundled import bundled_cases
from coplan.io.workbook_in import read_workbook
from coplan.io.workbook_out import write_workbook

AWKWARD = ["=1+1", "#N/A", "007", "1.10", "3", "1e5", "TRUE", "NA", "1-2", "'=a", "a\nb", "<&>", "_x0041_", "قم ۱"]


@pytest.fixture
def path(tmp_path):
    write_workbook(two_buses(), tmp_path / "grid.xlsx")
    return tmp_path / "grid.xlsx"


def type_into(path, sheet, **values):
    book = openpyxl.load_workbook(path)
    target = book[sheet] if sheet in book else book.create_sheet(sheet)
    for address, value in values.items():
        target[address] = value
    book.save(path)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, change(content))


def through_workbook(case, folder):
    case.save(folder / "first")
    write_workbook(read_folder(folder / "first"), folder / "case.xlsx")
    read_workbook(folder / "case.xlsx").save(folder / "second")
    return read_folder(folder / "second")


@pytest.mark.filterwarnings("error::coplan.CoplanWarning")
@pytest.mark.parametrize("name", bundled_cases())
def test_bundled_cases_survive_a_workbook(name, tmp_path):
    case = read_folder(bundled_cases()[name])
    write_workbook(case, tmp_path / "case.xlsx")
    assert read_workbook(tmp_path / "case.xlsx") == case


def test_every_digit_and_setting_survives(tmp_path):
    case = random_case(1).replace(name="=2030", base_mva=0.1 + 0.2, budgets={"lines": 1e7 / 3}, study={"power": "dc"})
    assert through_workbook(case, tmp_path) == case


def test_the_optimum_survives(tmp_path):
    # Building the second line lets the cheap plant serve all 100 MW.
    assert coplan.plan(through_workbook(two_buses(), tmp_path)).total_cost == pytest.approx(1e6 + 100 * 10 * 8760)


@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(
    st.lists(st.text(max_size=8).filter(cells.name), min_size=1, max_size=8, unique_by=cells.name),
    st.floats(-1e14, 1e14),
)
@example(AWKWARD, 0.1 + 0.2)
def test_any_names_and_numbers_survive(tmp_path_factory, names, demand):
    case = coplan.Case(
        name=names[0],
        buses=pd.DataFrame({"name": names, "note": names}),
        loads=pd.DataFrame({"name": names, "bus": names[::-1], "p_mw": demand}),
    )
    assert through_workbook(case, tmp_path_factory.mktemp("trip")) == case


def test_other_programs_see_names_as_text_and_numbers_as_numbers(path):
    write_workbook(coplan.Case(buses=pd.DataFrame({"name": AWKWARD})), path)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["case", "buses", "levels"]
    assert {cell.data_type for cell in book["buses"]["A"]} == {"s"}
    assert [book["buses"]["A2"].value, book["buses"]["B2"].value] == ["=1+1", 0.9]


def test_a_workbook_typed_by_a_planner(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "mine.xlsx"
    sheets = {
        "Case": [
            ["Winter study"],
            ["Value", "Setting"],
            ["DC", "Study.Power"],
            ["50", "Base MVA"],
            [None, "study.gap"],
        ],
        "Nodes": [["Surveyed", datetime.date(2030, 1, 2)], [], [None, "Name", "P max (bar)"], [None, 3, "70,5"]],
        "Gas Loads": [["name", "node", "demand_mw", "note"], [], ["G", "3.0", 5, datetime.date(2030, 1, 2)]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    case = read_workbook(path)
    assert (case.name, case.base_mva, case.study) == ("mine", 50, {"power": "dc"})
    assert case.nodes.p_max_bar.to_dict() == {"3": 70.5}
    assert case.gas_loads.loc["G"].tolist() == ["3", 5, "", "2030-01-02"]


@pytest.mark.parametrize(
    ("sheet", "address", "value", "message"),
    [
        ("loads", "C2", "=50*2", "row 2, column p_mw: is a formula with no stored result"),
        ("loads", "A2", "=B2", "row 2, column name: is a formula with no stored result"),
        ("loads", "C2", "#DIV/0!", "row 2, column p_mw: holds the Excel error #DIV/0!"),
        ("loads", "C2", datetime.date(2030, 1, 2), "row 2, column p_mw: is a date"),
        ("lines", "A2", datetime.time(1, 2), "row 2, column name: is a date or time"),
        ("loads", "C2", "1,500", "row 2, column p_mw: '1,500' is ambiguous"),
        ("case", "B4", "#REF!", "row 4, column value: holds the Excel error"),
        ("case", "A5", "study.powr", "row 5: 'study.powr' is unknown; did you mean 'study.power'"),
        ("case", "A4", "name", "row 4: name is repeated"),
        ("case", "B2", 99, "format: .*upgrade coplan"),
    ],
)
def test_a_bad_cell_is_named(path, sheet, address, value, message):
    type_into(path, sheet, **{address: value})
    with pytest.raises(coplan.InputError, match=f"grid.xlsx, sheet {sheet}, {message}"):
        read_workbook(path)


def test_a_formula_gives_its_stored_result(path):
    type_into(path, "loads", C2="=50*2", D2='=""')
    rewrite(path, lambda xml: xml.replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />"))
    rewrite(path, lambda xml: xml.replace(b"2</f><v />", b"2</f><v>100</v>").replace(b'"D2"><f>', b'"D2" t="str"><f>'))
    rewrite(path, lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    assert read_workbook(path) == two_buses()


def store_result(path, result, calculation):
    type_into(path, "loads", C2="=50*2")
    rewrite(path, lambda xml: re.sub(rb"2</f><v(></v>| ?/>)", b"2</f><v>%s</v>" % result, xml))
    rewrite(path, lambda xml: xml.replace(b'fullCalcOnLoad="1"', calculation))


@pytest.mark.parametrize("calculation", [b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"'])
def test_a_placeholder_is_not_a_result(path, calculation):
    store_result(path, b"0", calculation)
    with pytest.raises(coplan.InputError, match="sheet loads, row 2, column p_mw: is a formula with no stored result"):
        read_workbook(path)


@pytest.mark.filterwarnings("error::coplan.CoplanWarning")
def test_a_computed_zero_is_a_result(path):
    store_result(path, b"0", b"")
    assert read_workbook(path).loads.p_mw.item() == 0


def test_a_result_that_is_marked_as_out_of_date_is_named(path):
    store_result(path, b"100", b'fullCalcOnLoad="1"')
    with pytest.warns(coplan.CoplanWarning, match="C2 may be out of date"):
        assert read_workbook(path) == two_buses()


def with_merged_cells(path, *ranges):
    book = openpyxl.load_workbook(path)
    book.remove(book["generators"])
    sheet = book.create_sheet("generators")
    sheet.append(["The plants"])
    sheet.append(["name", "bus", "p_min_mw", "p_max_mw", "cost_per_mwh"])
    for row in (["one", "b", 0, 30, 10], ["two", "a", 5, 99, 20], ["three", "b", 0, 200, 50], [], ["# the end"]):
        sheet.append(row)
    for merged in ("A1:E1", "A7:E7", *ranges):
        sheet.merge_cells(merged)
    book.save(path)
    return read_workbook(path).generators


def test_a_cell_merged_downwards_holds_for_each_row(path):
    tall_row = [f"{column}5:{column}6" for column in "ABCDE"]
    with pytest.warns(coplan.CoplanWarning, match="merged cells D3:D4 is taken for each"):
        generators = with_merged_cells(path, "B3:B4", "D3:D4", *tall_row)
    assert generators[["bus", "p_max_mw"]].to_numpy().tolist() == [["b", 30], ["b", 30], ["b", 200]]


def test_a_cell_merged_across_columns_is_refused(path):
    with pytest.raises(coplan.InputError, match="cells C4:D4: are merged across columns, which leaves p_max_mw"):
        with_merged_cells(path, "C4:D4")


def test_the_workbook_of_pypsa_is_recognised(path):
    for sheet in ("network", "snapshots"):
        type_into(path, sheet, A1="name")
    with pytest.raises(coplan.InputError, match="is PyPSA's workbook"):
        coplan.load_case(path)


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "damaged"), (b"name,bus", "damaged"), (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls")]
)
def test_other_files_are_neither_read_nor_overwritten(path, content, message):
    path.write_bytes(content)
    with pytest.raises(coplan.InputError, match=message):
        read_workbook(path)
    with pytest.raises(coplan.InputError, match="not a coplan case"):
        write_workbook(two_buses(), path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("seed", range(5))
def test_damage_inside_the_archive_is_an_input_error(path, seed):
    rng = np.random.default_rng(seed)
    rewrite(path, lambda xml: xml[: rng.integers(len(xml) - 20)] if b"<sheetData>" in xml else xml)
    with pytest.raises(coplan.InputError, match="damaged"):
        read_workbook(path)


def test_size_limits(path, monkeypatch):
    monkeypatch.setattr("coplan.io.workbook_in.MOST_CELLS", 5)
    with pytest.raises(coplan.InputError, match="spans over 5 cells"):
        read_workbook(path)
    for limit, message in {path.stat().st_size: "unzips to", 100: "MB is over the limit"}.items():
        monkeypatch.setattr(delimited, "LARGEST_FILE_BYTES", limit)
        with pytest.raises(coplan.InputError, match=message):
            read_workbook(path)


def test_a_workbook_that_is_not_a_case_is_left_alone(path):
    openpyxl.Workbook().save(path)
    type_into(path, "case", A1="format", B1="A4")
    before = path.read_bytes()
    with pytest.raises(coplan.InputError, match="not a coplan case"):
        write_workbook(two_buses(), path)
    assert path.read_bytes() == before


def test_saving_drops_stale_tables_and_keeps_other_sheets(path):
    write_workbook(random_case(0), path)
    type_into(path, "Notes", A1="mine", B1="=SUM(loads!C:C)")
    write_workbook(two_buses(), path)
    with pytest.warns(coplan.CoplanWarning, match="sheet Notes: is not a table"):
        assert read_workbook(path) == two_buses()
    assert list(openpyxl.load_workbook(path)["Notes"].values) == [("mine", "=SUM(loads!C:C)")]


def test_saving_never_loses_a_chart(path):
    book = openpyxl.load_workbook(path)
    book.create_sheet("Figures").add_chart(BarChart())
    book.save(path)
    with pytest.raises(coplan.InputError, match=r"charts.*choose a new name"):
        write_workbook(two_buses(), path)
