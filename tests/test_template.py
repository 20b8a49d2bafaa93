"""`coplan template`: a workbook to fill in, which loads as what it shows."""

import datetime
import shlex
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import EXACT, gas_line, two_buses
from crosscheck.generator import draw_problem
from crosscheck.round_trips import check_template
from test_workbook import AWKWARD

import coplan
from coplan.case.schema import TABLES
from coplan.case.settings import HEADER, SECTIONS
from coplan.cli import main
from coplan.io.bundled import bundled_cases
from coplan.io.workbook_choices import HEADER_ROW
from coplan.io.workbook_template import write_template

pytestmark = pytest.mark.filterwarnings("error::coplan.CoplanWarning")
QUICK_CASES = ("gas-electric-6", "rts24-maintenance")


def quietly(make, *given, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coplan.CoplanWarning)
        return make(*given, **keywords)


def through_template(case, folder):
    write_template(case, folder / "case.xlsx")
    return coplan.load_case(folder / "case.xlsx")


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "my grid.xlsx"
    assert main(["template", str(path)]) == 0
    return path


@pytest.fixture(scope="module")
def book(empty):
    return openpyxl.load_workbook(empty)


def headers(sheet):
    return {cell.value: cell for cell in sheet[HEADER_ROW]}


def add_row(sheet, **values):
    row, known = sheet.max_row + 1, headers(sheet)
    for column, value in values.items():
        sheet.cell(row, known[column].column, value)


def setting(book, name):
    return next(row[1] for row in book["case"].rows if row[0].value == name)


def rule_at(sheet, address):
    (rule,) = (rule for rule in sheet.data_validations.dataValidation if address in rule.sqref)
    return rule


def rule_of(book, table, column):
    return rule_at(book[table], f"{headers(book[table])[column].column_letter}50000")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK_CASES)) for name in bundled_cases()]
)
def test_a_bundled_case_loads_unchanged(name, tmp_path):
    case = coplan.load_case(name)
    assert through_template(case, tmp_path) == case


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(12)])
def test_a_generated_case_loads_unchanged(seed):
    quietly(check_template, quietly(draw_problem, seed))


def test_pipes_may_have_capacities_alone(tmp_path):
    pipes = {"name": ["P"], "from_node": "in", "to_node": "out", "max_flow_mw": 60}
    case = gas_line(pipes=pipes, study={"gas": "transport"})
    assert through_template(case, tmp_path) == case
    header = "name,from_node,to_node,max_flow_mw,existing,max_new,annual_cost"
    (more := tmp_path / "pipes.csv").write_text(f"{header}\nQ,in,out,50,0,1,1000")
    assert coplan.plan(coplan.load_case(case, more), **EXACT).total_cost == pytest.approx(100 * 10 * 8760 + 1000)
    more.write_text(f"{header}\nQ,in,out,,0,1,1000")
    with pytest.raises(coplan.InputError, match=r"pipes\.csv, row 2, column k_mw_per_bar: .* may have max_flow_mw"):
        coplan.load_case(case, more)


def test_its_empty_sheets_add_nothing(empty):
    levels = {"name": ["year"], "hours": [8760], "offer_factor": [2]}
    case = two_buses(levels=levels, profiles={"name": ["year"], "shape": [0.5]})
    assert quietly(coplan.load_case, case, empty) == case


def test_text_stays_text(tmp_path):
    names = [*AWKWARD, "=SUM(A1)", "001"]
    loads = pd.DataFrame({"name": names, "bus": names, "p_mw": 1.0, "note_owner": names, "note": ""})
    case = coplan.Case(name="=A1", buses={"name": names}, loads=loads, points={"name": ["#1"]})
    assert through_template(case, tmp_path) == case
    for sheet in openpyxl.load_workbook(tmp_path / "case.xlsx"):
        assert sheet.sheet_state == "hidden" or not any(cell.data_type == "f" for row in sheet.rows for cell in row)


def test_a_leap_year_of_profiles_loads_unchanged(tmp_path):
    hours = pd.date_range("2028-01-01", periods=1464, freq="6h")
    profiles = pd.DataFrame(np.random.default_rng(0).random((1464, 2)), hours, ["demand", "=wind"])
    case = two_buses(profiles=profiles)
    assert through_template(case, tmp_path) == case


def test_an_unfilled_one_says_so(empty):
    with pytest.raises(coplan.InputError, match="is not filled in yet; follow the steps on its sheet 'coplan guide'"):
        coplan.load_case(empty)


def test_following_the_guide_gives_a_plan(empty, tmp_path, monkeypatch):
    book = openpyxl.load_workbook(empty)
    add_row(book["buses"], name="001")
    add_row(book["buses"], name="town")
    ends = {"from_bus": "001", "to_bus": "town"}
    add_row(book["lines"], name="L", **ends, x_pu=0.1, rating_mva=60, existing=1, max_new=1, annual_cost=1e6)
    add_row(book["generators"], name="hydro", bus="001", p_max_mw=200, cost_per_mwh=10)
    add_row(book["loads"], name="homes", bus="town", p_mw=100, profile="demand")
    book["profiles"]["B1"] = "demand"
    for hour, share in enumerate([1.0, 0.5]):
        book["profiles"].append([datetime.datetime(2030, 1, 1, hour), share])
    setting(book, "study.power").value, setting(book, "study.verify").value = "dc", "no"
    monkeypatch.chdir(tmp_path)
    book.save(empty.name)
    steps = [text.split("\n")[0] for _, text in book["coplan guide"].values if text and text.startswith("coplan ")]
    assert [main(shlex.split(step)[1:]) for step in steps] == [0, 0]
    result = quietly(coplan.load_result, "my-plan")
    assert result.total_cost == pytest.approx(1e6 + 75 * 10 * 8760) and result.settings["verify"] is False

    assert main(["template", "my-plan", "planned.xlsx"]) == 0
    assert quietly(coplan.load_case, "planned.xlsx").lines.existing["L"] == 2


def test_a_fault_is_named_by_its_row_in_the_sheet(empty, tmp_path):
    book = openpyxl.load_workbook(empty)
    add_row(book["buses"], name="a")
    add_row(book["loads"], name="homes", bus="b", p_mw=1)
    book.save(tmp_path / "grid.xlsx")
    with pytest.raises(coplan.InputError, match=f"sheet loads, row {HEADER_ROW + 1}, column bus"):
        coplan.load_case(tmp_path / "grid.xlsx")


def test_every_column_and_setting_is_there(book):
    for name, table in TABLES.items():
        if name == "profiles":
            continue
        sheet, fields = book[name], table.fields | table.profile_fields
        assert headers(sheet).keys() == fields.keys() and sheet.freeze_panes == f"B{HEADER_ROW + 1}"
        for column, cell in headers(sheet).items():
            field = fields[column]
            assert (cell.offset(-1, 0).value or "", cell.offset(-2, 0).value == "required") == (
                field.unit,
                field.required,
            )
            assert field.meaning.replace("`", "") in cell.comment.text
            is_text = sheet.column_dimensions[cell.column_letter].number_format == "@"
            assert is_text == (field.kind not in ("number", "count"))
            assert field.kind in ("text", "name") or rule_of(book, name, column)
    listed = {field.name for field in HEADER} | {f"{s}.{field.name}" for s in SECTIONS for field in SECTIONS[s]}
    assert {row[0] for row in book["case"].values} == {"setting", "format", *listed}


def test_cells_offer_choices_and_check_numbers(book):
    assert rule_of(book, "pipes", "direction").formula1 == '"either,forward"'
    assert rule_of(book, "lines", "switchable").formula1 == '"0,1"'
    assert rule_at(book["case"], setting(book, "study.gas").coordinate).formula1 == '"weymouth,transport"'
    assert rule_at(book["case"], setting(book, "study.certify").coordinate).formula1 == '"yes,no"'
    for table, column, source in [
        ("lines", "to_bus", "buses!$A$4"),
        ("generators", "gas_node", "nodes!$A$4"),
        ("shifters", "line", "lines!$A$4"),
        ("loads", "profile", "profiles!$A$1"),
        ("stores", "place", "'coplan lists'!"),
    ]:
        assert book.defined_names[rule_of(book, table, column).formula1].attr_text.startswith(f"OFFSET({source}")
    units, voltage = rule_of(book, "lines", "max_new"), rule_of(book, "buses", "v_max_pu")
    assert (units.type, units.formula1, units.formula2) == ("whole", "0", "10000")
    assert (voltage.type, voltage.operator, voltage.formula1) == ("decimal", "greaterThan", "0")
    # Excel calls a file damaged if a rule is longer.
    rules = [rule for sheet in book for rule in sheet.data_validations.dataValidation]
    assert max(max(len(rule.formula1), len(rule.error or "")) for rule in rules) <= 255


def test_a_file_is_replaced_only_with_force(tmp_path, capsys):
    (path := tmp_path / "mine.xlsx").write_text("mine")
    assert main(["template", "garver", str(path)]) == 2 and path.read_text() == "mine"
    assert "add --force" in capsys.readouterr().err
    assert main(["template", "garver"]) == 2 and "is not an .xlsx file" in capsys.readouterr().err
    assert main(["template", "garver", str(path), "--force"]) == 0
    assert coplan.load_case(path) == coplan.load_case("garver")


def test_saving_over_a_template_keeps_its_form_and_other_sheets(empty, tmp_path):
    book = openpyxl.load_workbook(empty)
    book.create_sheet("mine")["A1"] = "kept"
    book.save(path := tmp_path / "grid.xlsx")
    assert main(["convert", "garver", str(path)]) == 2
    two_buses().save(path)
    saved = openpyxl.load_workbook(path)
    assert sorted(saved.sheetnames) == sorted(book.sheetnames) and saved["mine"]["A1"].value == "kept"
    assert rule_of(saved, "loads", "bus")
    with pytest.warns(coplan.CoplanWarning, match="sheet mine: is not a table"):
        assert coplan.load_case(path) == two_buses()
