"""The first sheet of a template: how to fill it in, and what each other sheet is for."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from openpyxl.styles import Alignment, Font
from openpyxl.worksheet.hyperlink import Hyperlink

from coplan.case.schema import TABLES
from coplan.io.workbook_in import SETTINGS_SHEET
from coplan.io.workbook_out import put_rows

FIRST_STUDY = ("buses", "lines", "generators", "loads")
_WIDTHS = {"A": 24, "B": 105}
_LINE_POINTS = 15
_FROM_NOTHING = (
    "A first study of a power network needs the four sheets with orange tabs. Name the buses on the sheet buses; "
    "then fill in lines, generators and loads. For gas, use nodes, pipes, wells and gas_loads. "
    "Leave any other sheet empty."
)
_FROM_A_NETWORK = (
    "The sheets with orange tabs hold your network. Change what you need, and add rows below. A first study of a "
    "power network needs only buses, lines, generators and loads; one of gas needs nodes, pipes, wells and gas_loads. "
    "Any other sheet may stay empty."
)
_STEPS = {
    "2. Fill in the rows": (
        "Give each component a row below the header, with a name of its own. Columns with an orange header are "
        "required. In any other, an empty cell takes the default that is shown above the header, with the unit. "
        "Point at a header for its meaning and range. Ratings and costs are those of one unit, gas and heat are MW "
        "of energy, and impedances are per unit on base_mva. For remarks, add a column called note."
    ),
    "3. Add candidates": (
        "A candidate is a row like any other. Set existing to 0 (empty means 1), max_new to the most units that may "
        "be built, and annual_cost to the yearly cost of each. For a second circuit beside a line that you have, "
        "leave existing at 1 in its row, and set max_new to 1 and its annual_cost. A battery is a row on the sheet "
        "stores, with its bus as place, and energy_mwh, charge_mw and discharge_mw."
    ),
    "4. Divide the year": (
        "This is optional: with no levels and no profiles, demand is the same all year. For a few load levels, give "
        "each a row on the sheet levels, with its hours in the year and the factor on all demand, such as "
        "peak, 760, 1 and base, 8000, 0.6."
    ),
    "    or add hourly profiles": (
        "First delete any rows on the sheet levels, so that each hour becomes a level. Paste the profiles, with their "
        "header, into the sheet profiles at A1: times such as 2030-01-01 00:00 in the first column, then a column for "
        "each profile, such as demand or wind. Or keep them in a CSV file, and name it after this workbook in the "
        "commands below, as in:\ncoplan check {file} hours.csv\n"
        "Then give a profile's name in the column profile of a load or generator. It multiplies p_mw or p_max_mw, so "
        "its values usually lie between 0 and 1. If they are in MW already, set p_mw or p_max_mw to 1, or to "
        "the row's share of them."
    ),
    "5. Choose settings": (
        f"This is optional too. The sheet {SETTINGS_SHEET} lists them all. With no reactive power or voltage data, "
        "set study.power to dc. To allow load shedding, give lost_load.power_per_mwh a price. With a year of hours, "
        "set study.days to 12, say, for a quick first plan."
    ),
    "6. Save, and check": "coplan check {file}\nThis lists any faults by sheet, row and column.",
    "7. Plan": "coplan plan {file} --out my-plan\nThen open my-plan/report.html.",
}


def fill_guide(sheet: Any, path: Path, sizes: Mapping[str, int]) -> None:
    """Write the steps, and a link to each sheet of `sizes`, which holds their numbers of rows."""
    steps = {"1. Start small": _FROM_A_NETWORK if any(sizes.values()) else _FROM_NOTHING, **_STEPS}
    meanings = {SETTINGS_SHEET: "Settings: base values, budgets, prices of lost load, uncertainty and the study."}
    meanings |= {name: TABLES[name].meaning.replace("`", "") for name in sizes}
    rows = [["How to fill in this workbook"], *([step, text.format(file=_typed(path))] for step, text in steps.items())]
    rows += [[], ["Sheet", "What it holds"], *map(list, meanings.items())]
    put_rows(sheet, rows, path)
    for number, row in enumerate(rows, 1):
        if len(row) < 2:
            continue
        label, text = sheet.cell(number, 1), sheet.cell(number, 2)
        label.alignment, text.alignment = Alignment(vertical="top"), Alignment(vertical="top", wrap_text=True)
        # Excel shows a long text in the text format as ###.
        label.font, text.number_format = Font(name="Calibri", size=11, bold=True), "General"
        lines = sum(len(line) // _WIDTHS["B"] + 1 for line in row[1].split("\n"))
        sheet.row_dimensions[number].height = _LINE_POINTS * (lines + (row[0] in steps) / 2)
        if row[0] in meanings:
            label.hyperlink = Hyperlink(label.coordinate, location=f"{row[0]}!A1")
            label.font = Font(name="Calibri", size=11, underline="single", color="0563C1")
        elif row[0] not in steps:
            text.font = Font(name="Calibri", size=11, bold=True)
    sheet["A1"].font = Font(name="Calibri", size=15, bold=True)
    sheet.row_dimensions[1].height, sheet["A1"].alignment = 2 * _LINE_POINTS, Alignment(vertical="top")
    for letter, width in _WIDTHS.items():
        sheet.column_dimensions[letter].width = width
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0


def _typed(path: Path) -> str:
    """The file's name as a shell takes it. Windows knows only double quotes."""
    name = f"./{path.name}" if path.name.startswith("-") else path.name
    if re.fullmatch(r"[\w./-]+", name):
        return name
    return f'"{name}"' if re.fullmatch(r"[\w./ ()'&,+-]+", name) else shlex.quote(name)
