"""A workbook or a folder whose profiles are in a CSV file beside it."""

import openpyxl
import pytest

import coplan
from coplan.cli import main

SHEETS = {
    "buses": [["name"], ["B"]],
    "generators": [["name", "bus", "p_max_mw", "cost_per_mwh"], ["base", "B", 60, 10], ["peak", "B", 100, 50]],
    "loads": [["name", "bus", "p_mw", "profile"], ["D", "B", 100, "demand"]],
}
HOURS = "time,demand\n2030-01-01 00:00,0.5\n2030-01-01 01:00,1\n"
COST = 8760 * (50 * 10 + 60 * 10 + 40 * 50) / 2


@pytest.fixture(params=["grid.xlsx", "grid"])
def grid(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    book.remove(book.active)
    (tmp_path / "grid").mkdir()
    for name, rows in SHEETS.items():
        (tmp_path / "grid" / f"{name}.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("grid.xlsx")
    return request.param


@pytest.mark.parametrize("name", ["hours.csv", "load 2030.csv", "profiles.csv"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_time_series_of_any_name_gives_the_profiles(grid, name, encoding, tmp_path):
    (tmp_path / name).write_text(HOURS, encoding)
    assert list(coplan.load_case(grid, name).profiles.demand) == [0.5, 1]


def test_the_commands_take_both_files(grid, tmp_path, capsys):
    (tmp_path / "hours.csv").write_text(HOURS)
    assert main(["check", grid]) == 2 and main(["check", grid, "hours.csv"]) == 0
    assert main(["plan", grid, "hours.csv", "--power", "dc", "--out", "out", "--no-report"]) == 0
    assert coplan.load_result("out").total_cost == pytest.approx(COST)
    assert main(["convert", grid, "hours.csv", "whole"]) == 0 and main(["check", "whole", "hours.csv"]) == 2
    assert "hours.csv: the case has profiles already" in capsys.readouterr().err


def test_rows_that_are_named_like_dates_are_no_time_series(tmp_path):
    (tmp_path / "lines.csv").write_text("name,rating_mva\n1-2,77\n1-4,88\n1-5,99\n")
    assert coplan.load_case("garver", tmp_path / "lines.csv").lines.rating_mva["1-4"] == 88


def test_the_usual_mistakes_are_named(grid, tmp_path):
    (tmp_path / "hours.csv").write_text(HOURS)
    (tmp_path / "in MW.csv").write_text(HOURS.replace(",0.5", ",50"))
    (tmp_path / "summed.csv").write_text(HOURS + "Total,1.5\n")
    for more, words in (
        (["summed.csv"], "summed.csv, row 4"),
        ([], "name a CSV file after the case"),
        (["nope.csv"], "nope.csv: cannot be read"),
        (["hours.csv", "in MW.csv"], "put all of them in one table"),
    ):
        with pytest.raises(coplan.InputError, match=words):
            coplan.load_case(grid, *more)
    with pytest.warns(coplan.CoplanWarning, match="runs up to 50, and multiplies p_mw; if it is in MW"):
        coplan.load_case(grid, "in MW.csv")
