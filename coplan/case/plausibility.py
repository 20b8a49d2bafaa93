"""Spot what is allowed, but was probably not meant: numbers in another unit, and a row of totals."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.case.fields import Field
from coplan.case.raw import RawTable
from coplan.case.schema import ASSETS, COMPONENTS, HOURS_PER_YEAR
from coplan.errors import warn

_PERCENT = "if it is a percentage, divide it by 100"
_YEAR_TOLERANCE = 0.1
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?:?|sum:?|جمع( کل)?|مجموع", re.IGNORECASE)
_OTHER_TOTALS = {
    1: "if they are shares of the year, multiply them by 8,760",
    24: "if they are the hours of one day, multiply them by 365",
    100: "if they are percentages of the year, multiply them by 87.6",
    365: "if they are days, multiply them by 24",
}


@dataclass(frozen=True)
class _Rule:
    """The size above which a value is suspect, and what to do about it."""

    above: float
    remedy: str
    by_median: bool = False
    """Real networks have a few such rows, so only a column that is mostly so is suspect."""


_PRESSURE = _Rule(350, "if it is in kPa, divide it by 100, and if in Pa, by 100,000")
_VOLTAGE = _Rule(2, f"{_PERCENT}, and if it is in kV, by the nominal voltage")
_IMPEDANCE = _Rule(2, f"if it is in ohms, multiply it by base_mva / kV²; {_PERCENT}", by_median=True)
_RULES = {
    "buses": {"v_min_pu": _VOLTAGE, "v_max_pu": _VOLTAGE},
    "lines": {"r_pu": _IMPEDANCE, "x_pu": _IMPEDANCE, "tap": _Rule(10, _PERCENT)},
    "links": {"loss_fraction": _Rule(0.25, _PERCENT)},
    "generators": {"efficiency": _Rule(1, _PERCENT)},
    "nodes": {"p_min_bar": _PRESSURE, "p_max_bar": _PRESSURE},
    "compressors": {"fuel_fraction": _Rule(0.2, _PERCENT)},
    "heaters": {"efficiency": _Rule(10, _PERCENT)},  # heat pumps reach about 7
    "converters": {"efficiency": _Rule(10, _PERCENT)},
    "stores": dict.fromkeys(("charge_efficiency", "discharge_efficiency", "max_fill"), _Rule(1, _PERCENT)),
    "levels": {"factor": _Rule(10, _PERCENT)},
    "scenarios": dict.fromkeys(("power", "gas", "heat"), _Rule(10, _PERCENT)),
}


def warn_of_units(table: str, frame: pd.DataFrame, raw: RawTable, is_calendar: bool = False) -> None:
    """Warn, once a column, of values in a checked table that look like another unit, and of a row of totals."""
    for message in _suspicions(table, frame, raw, is_calendar):
        warn(message)


def warn_of_medians(table: str, frame: pd.DataFrame, raw: RawTable) -> None:
    """The warnings that go by most of a column, for some rows by themselves. They may lack any column."""
    rules = {column: rule for column, rule in _RULES.get(table, {}).items() if rule.by_median and column in frame}
    for message in _too_large(rules, frame, raw):
        warn(message)


def unit_hint(table: str, declared: Field, value: float) -> str:
    """What to add to an error about `value` if another unit would explain it; else nothing."""
    rule = _RULES.get(table, {}).get(declared.name)
    if rule and rule.above < value < math.inf:
        return f"; {rule.remedy}"
    is_fraction = declared.kind == "number" and declared.high == 1
    return f"; {_PERCENT}" if is_fraction and 1 < value <= 100 else ""


def _too_large(rules: dict[str, _Rule], frame: pd.DataFrame, raw: RawTable) -> Iterator[str]:
    for column, rule in rules.items():
        values = frame[column].to_numpy()
        rows = np.flatnonzero(np.abs(values) > rule.above)
        if not len(rows) or (rule.by_median and 2 * len(rows) <= frame[column].count()):
            continue
        others = f" (as in {len(rows) - 1:,} more of its rows)" if len(rows) > 1 else ""
        yield f"{raw.at(int(rows[0]), column)}: {values[rows[0]]:,.10g} is unusually large{others}; {rule.remedy}"


def _suspicions(table: str, frame: pd.DataFrame, raw: RawTable, is_calendar: bool) -> Iterator[str]:
    yield from _too_large(_RULES.get(table, {}), frame, raw)
    if (table in COMPONENTS or table in ASSETS) and len(frame) > 1:
        for row in [row for row, name in enumerate(frame.index) if _TOTAL.fullmatch(name)][:1]:
            yield (
                f"{raw.at(row, 'name')}: {frame.index[row]!r} counts as one more row of {table}; "
                "if it sums the others, remove it, and if not, rename it"
            )
    if table == "stores":
        certain_mwh = (frame.existing + frame.min_new) * frame.energy_mwh
        for row in np.flatnonzero((frame.continuous > 0) & (frame.initial_mwh > certain_mwh))[:1]:
            yield (
                f"{raw.at(int(row), 'initial_mwh')}: the store starts with this energy however little of it is built; "
                "leave it empty for a cycle, or raise existing"
            )
    if table == "levels" and not is_calendar:
        total = frame.hours.sum()
        if abs(total / HOURS_PER_YEAR - 1) > _YEAR_TOLERANCE:
            guesses = (remedy for usual, remedy in _OTHER_TOTALS.items() if math.isclose(total, usual, rel_tol=0.02))
            yield (
                f"{raw.at(0, 'hours')}: the levels sum to {total:,.6g} hours, far from a year's 8,760, while "
                f"investment is costed for a whole year; {next(guesses, 'give each level its hours in a year')}"
            )
