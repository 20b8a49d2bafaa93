"""`compare` and `export_result`, in Python and on the command line."""

import math
from dataclasses import replace

import openpyxl
import pandas as pd
import pytest
from cases import EXACT, FIXTURES, table, two_buses

import coplan
from coplan.cli import main

YEAR = 8760


@pytest.fixture(scope="module")
def pair():
    """The line is built in the first, and is too dear in the second."""
    case = two_buses(scenarios=table("name power", ["low", 0.5], ["high", 1]))
    dear = case.edit("lines", "L", annual_cost=1e8).replace(lost_load={"power_per_mwh": 900})
    return coplan.plan(case, **EXACT), coplan.plan(dear, **EXACT, tangents=5)


def test_builds_cost_risk_and_inputs_are_compared(pair):
    found = coplan.compare(*pair)
    assert found.builds.to_numpy().tolist() == [["lines", "L", 1, 0, -1]]
    assert found.costs.set_index("figure").change.total_cost == pytest.approx(800 * YEAR - 1e6)
    risk = found.risk.set_index("figure")
    assert list(risk.loc["cvar", ["a", "b"]]) == pytest.approx([1000 * YEAR + 1e6, 2600 * YEAR])
    assert found.inputs.to_numpy().tolist() == [
        ["settings", "tangents", 1, "", pair[0].settings["tangents"], 5],
        ["case", "lost_load.power_per_mwh", 1, "", None, 900],
        ["lines", "annual_cost", 1, "L", 1e6, 1e8],
    ]
    assert found.within_gaps is False
    assert all(words in str(found) for words in ("b costs 6,008,000 $/year", "cases differ", "settings differ"))


def test_only_the_dearer_results_gap_can_explain_a_difference(pair):
    cheap, dear = pair
    loose = coplan.compare(cheap, replace(dear, lower_bound=cheap.total_cost - 1))
    assert loose.within_gaps and "within the gaps" in str(loose)
    assert coplan.compare(replace(cheap, lower_bound=0), dear).within_gaps is False
    assert coplan.compare(replace(dear, lower_bound=-math.inf), cheap).within_gaps is None


def test_costs_that_count_different_things_get_no_verdict(pair):
    found = coplan.compare(pair[0], coplan.load_result(FIXTURES / "result-format-1-years"))
    assert found.within_gaps is None and found.costs.change.isna().all() and "units of money" in str(found)
    other = replace(pair[1], settings={**pair[1].settings, "objective": "investment"})
    assert "different objectives" in str(coplan.compare(pair[0], other))
    with pytest.raises(coplan.InputError, match="b is a str"):
        coplan.compare(pair[0], "folder")


def test_a_result_does_not_differ_from_its_saved_self(pair, tmp_path, capsys):
    pair[0].save(tmp_path / "a")
    found = coplan.compare(pair[0], coplan.load_result(tmp_path / "a"))
    assert found.builds.empty and found.inputs.empty and found.within_gaps
    assert main(["compare", str(tmp_path / "a"), str(tmp_path / "a")]) == 0
    assert "Both build the same" in capsys.readouterr().out
    assert main(["compare", str(tmp_path / "a"), str(tmp_path)]) == 2


def test_the_workbook_has_units_and_keeps_text_as_text(tmp_path):
    case = two_buses(generators=table("name bus p_max_mw cost_per_mwh", ["=1+1", "a", 200, 10], ["007", "b", 200, 50]))
    result, path = coplan.plan(case, **EXACT), tmp_path / "result.xlsx"
    coplan.export_result(result, path)
    sheets = pd.read_excel(path, sheet_name=None)
    assert list(sheets["summary"].set_index("item").loc["total_cost"]) == [result.total_cost, "$/year"]
    assert sheets["cost"]["total_cost [$/year]"].sum() == pytest.approx(result.total_cost)
    assert sheets["builds"]["annual_cost [$/year]"].item() == 1e6
    names = {cell.value: cell.data_type for cell in openpyxl.load_workbook(path)["capacity"]["B"]}
    assert names["=1+1"] == names["007"] == "s"
    with pytest.raises(coplan.InputError, match="exists"):
        coplan.export_result(result, path)
    with pytest.raises(coplan.InputError, match="end the name with"):
        coplan.export_result(result, tmp_path / "result.csv")


def test_export_writes_the_studys_tables_and_convert_still_the_planned_case(tmp_path):
    folder, path = str(FIXTURES / "result-format-1-years"), str(tmp_path / "x.xlsx")
    assert main(["convert", folder, path]) == 0 and len(coplan.load_case(path).buses)
    assert main(["export", folder, path]) == 2 and main(["export", folder, path, "--force"]) == 0
    sheets = pd.read_excel(path, sheet_name=None)
    assert "load_lost_mw [MW]" in sheets["contingencies"]
    assert {"rent [$/year]", "present_value [$, discounted]"} <= set(sheets["congestion_rent"])
