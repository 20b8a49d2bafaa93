"""Write a result as an Excel workbook to read. It holds no time series, so it is small for any number of levels."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from coplan.errors import InputError
from coplan.io.workbook_out import mark_header, put_rows, save_book, table_rows
from coplan.result import Result
from coplan.results.tables.api import every_name
from coplan.results.text import money_unit

_MONEY, _YEARLY = "as total_cost", "$/year"
_UNITS = {
    **dict.fromkeys(("annual_cost", "revenue", "payment", "net_revenue", "gross_rent", "loss_payment"), _YEARLY),
    **dict.fromkeys(("present_cost", "present_value"), "$, discounted"),
    **dict.fromkeys(("lower_bound", "cvar", "gain", "cost_share", "change", "cost", "rent", "gap_base"), _MONEY),
    **dict.fromkeys(("net_benefit", "net_benefit_bound", "welfare_gain", "cost_without_switching"), _MONEY),
    **dict.fromkeys(("investment", "relaxation_bound"), _MONEY),
    "storage_mwh": "MWh",
    "loss_of_load_hours": "h/year",
    "seconds": "s",
    "time_limit": "s",
    "loss_price": "$/MWh",
}
_ENDINGS = {
    **dict.fromkeys(("_cost", "_investment", "_rent", "_rent_change"), _MONEY),
    "_per_mwh": "$/MWh",
    "_per_t": "$/t",
    "_mwh": "MWh/year",
    "_mw": "MW",
    "_t": "t/year",
    "_pu": "p.u.",
    "_bar": "bar",
    "_hours": "h",
}
_OF_A_FIGURE = ("mean", "low", "high", "stated")
_NOT_IN_SUMMARY = ("coplan_result", "figures", "builds", "build_years", "build_schedule", "settings")


def export_result(result: Result, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a result's summary, builds, statistics, its study's tables and its settings as an .xlsx workbook.

    A file that exists is replaced only with `force`. The workbook is for reading: `Result.save` keeps a result whole.
    """
    import openpyxl

    target = Path(path).expanduser()
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}; save_case writes a case as a workbook")
    if target.suffix.lower() != ".xlsx":
        raise InputError(f"{target}: a result is exported as a workbook; end the name with .xlsx")
    if target.exists() and not force:
        raise InputError(f"{target}: exists; name another file, or replace it with force=True or --force")
    summary, statistics = result.summary, result.statistics
    figures = {key: value for key, value in summary.items() if key not in _NOT_IN_SUMMARY}
    sheets = {
        "summary": _listed(result, {**figures, "notes": list(statistics.notes)}),
        "builds": result.builds,
        **{name: getattr(statistics, name) for name in every_name(statistics)},
        **result.tables,
        "study_settings": _listed(result, summary["settings"]),
    }
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, frame in sheets.items():
        units = [_unit(result, name, column) for column in frame]
        header = [f"{column} [{unit}]" if unit else column for column, unit in zip(frame, units, strict=True)]
        cells = frame.astype(object).where(frame.notna(), "").set_axis(header, axis="columns")
        if len(cells) >= openpyxl.xml.constants.MAX_ROW:
            raise InputError(f"{target.name}: {name} has more rows than a sheet can hold; write that table as CSV")
        put_rows(sheet := book.create_sheet(name), table_rows(name, cells, target), target)
        mark_header(sheet)
        if name in ("summary", "study_settings"):
            sheet.column_dimensions["A"].width = sheet.column_dimensions["B"].width = 36
    save_book(book, target, None)


def _unit(result: Result, sheet: str, name: str) -> str:
    """The unit of a column or a figure, from its name; empty for text, counts and shares."""
    unit = _UNITS.get(name) or next((unit for ending, unit in _ENDINGS.items() if name.endswith(ending)), "")
    unit = _YEARLY if (sheet, name) == ("congestion_rent", "rent") else money_unit(result) if unit == _MONEY else unit
    # A maintenance calendar need not last a year.
    return unit.removesuffix("/year") if result.study == "maintain" and sheet != "builds" else unit


def _listed(result: Result, figures: dict[str, Any]) -> pd.DataFrame:
    rows = []
    for keys, value in _flat((), figures):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        # An interval's ends, and the values of a figure by year, have the unit of the figure.
        name = keys[-2] if len(keys) > 1 and (keys[-1] in _OF_A_FIGURE or keys[-1].isdigit()) else keys[-1]
        rows.append((".".join(keys), value, _unit(result, "summary", name) if is_number else ""))
    return pd.DataFrame(rows, columns=["item", "value", "unit"], dtype=object)


def _flat(keys: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Every value in nested dicts, with its keys. Each item of a list stands alone."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat((*keys, str(key)), item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _flat(keys, item)
    else:
        yield keys, value
