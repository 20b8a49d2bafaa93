"""Turn a wide table of profiles, as it was given, into numbers by level."""

import datetime
import math
import zoneinfo
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.fields import closest
from coplan.case.raw import RawTable
from coplan.case.schema import HOURS_PER_YEAR
from coplan.case.tables import header_key, is_remark
from coplan.case.time_columns import Column, RowLabels, find_labels
from coplan.case.time_steps import MOST_FAULTS, Series, ambiguity, capped, even_series, is_leap_day, possible_series
from coplan.case.timestamps import DAY, EXAMPLE, HOUR, find_zone
from coplan.errors import InputError, warn

_STEP = "step_hours"
_SHORTEST_YEAR_HOURS, _LONGEST_YEAR_HOURS = 360 * 24, 366 * 24
_FROM_TIMESTAMPS = "to take the levels from the timestamps, leave out the levels table (in Python, levels=None)"


@dataclass(frozen=True)
class ProfileTable:
    """Profiles by level."""

    frame: pd.DataFrame
    levels: pd.DataFrame | None = None
    """The levels that the timestamps define, unless the case has its own."""
    weather_years: tuple[str, ...] = ()
    """If the rows spanned several years, the label that each year's columns end in."""


def read_profiles(raw: RawTable, levels: pd.Index | None, time_zone: str, problems: list[str]) -> ProfileTable:
    """The profiles on the case's own `levels`, or else on those that their timestamps define.

    Faults are added to `problems`. The result then has the profiles' names, but may have no rows.
    """
    zone = _zone(time_zone, problems)
    if len(raw.frame) == 0:
        return ProfileTable(_frame(np.zeros((0, 0)), [], []))
    before = len(problems)
    labels = find_labels(raw, levels)
    columns = _profile_columns(raw, labels, problems)
    values = np.empty((len(raw.frame), len(columns)))
    for i, column in enumerate(columns):
        values[:, i] = _numbers(column.values, raw.decimal)
    is_step = np.array([header_key(column.header) == _STEP for column in columns], dtype=bool)
    headers = [column.header for column, step in zip(columns, is_step, strict=True) if not step]
    profiles, rows = values[:, ~is_step], np.arange(len(values))
    blank = np.asarray(np.isnan(profiles).all(axis=1) & bool(headers))
    table = ProfileTable(_frame(profiles[:0], [], headers))
    try:
        if time_zone and zone is None:
            return table
        if levels is not None:
            rows, names = _match(raw, labels, levels, zone, blank)
            table = ProfileTable(_frame(profiles[rows], names, headers))
        else:
            steps = _given_steps(raw, columns, values, is_step)
            rows, table = _on_own_levels(raw, labels, profiles, headers, steps, zone, blank)
    except InputError as error:
        problems += error.problems
    problems += _cell_faults(raw, labels, columns, values, np.sort(rows))
    if not headers and labels and len(problems) == before:
        warn(f"{raw.place}: has no profile beside its column of times")
    return table


def _zone(name: str, problems: list[str]) -> datetime.tzinfo | None:
    zone = find_zone(name) if name else None
    if name and zone is None:
        known = sorted(zoneinfo.available_timezones())
        meant = next((key for key in known if key.lower().endswith(f"/{name.lower()}")), None) or closest(name, known)
        remedy = f"did you mean {meant!r}?" if meant else 'give an IANA name, such as "Europe/Berlin" or "UTC"'
        problems.append(f"time_zone: {name!r} is unknown; {remedy}")
    return zone


def _frame(values: np.ndarray, names: Iterable[str], headers: Sequence[str]) -> pd.DataFrame:
    index = pd.Index(list(names), name="name", dtype=object)
    return pd.DataFrame(values, index=index, columns=pd.Index(headers, dtype=object), dtype=float)


def _profile_columns(raw: RawTable, labels: RowLabels | None, problems: list[str]) -> list[Column]:
    columns: dict[str, Column] = {}
    taken = labels.positions if labels else set()
    for position, typed in enumerate(raw.frame.columns):
        header, values = cells.name(typed), raw.frame.iloc[:, position]
        if position in taken or is_remark(header_key(header)):
            continue
        if isinstance(typed, tuple):
            problems.append(f"{raw.place}: has several rows of headers; join them into one name for each column")
            return []
        if not header:
            if any(map(cells.text, values)):
                problems.append(f"{raw.place}, column {position + 1}: has no header; name the profile, or remove it")
        elif header_key(header) == "name":
            problems.append(f"{raw.place}, column {header}: the rows are named already; rename or remove this column")
        elif header in columns:
            problems.append(f"{raw.place}, column {header}: appears twice; remove or rename one")
        else:
            columns[header] = Column(header, values, position)
    return list(columns.values())


def _numbers(values: pd.Series, decimal: str | None) -> np.ndarray:
    """A column's numbers, with NaN for each cell that is none."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=math.nan)
    given = values.tolist()
    kinds = set(map(type, given))
    try:
        if kinds <= {float, int}:
            return np.array(given, dtype=float)
        if kinds == {str}:
            joined = "\0".join(given)
            # Any other mark may separate thousands, and Python alone reads 1_0 as ten.
            foreign = {None: ",_", ".": ",_", ",": "._"}.get(decimal, ",._")
            if not any(mark in joined for mark in foreign) and joined.count("\0") < len(given):
                return np.array(joined.replace(",", ".").split("\0") if decimal == "," else given, dtype=float)
    except (ValueError, OverflowError):
        pass
    known = {cell: _number(cell, decimal)[0] for cell in {cell for cell in given if type(cell) is str}}
    return np.array([known[cell] if type(cell) is str else _number(cell, decimal)[0] for cell in given])


def _number(cell: object, decimal: str | None) -> tuple[float, str]:
    """A cell's number, and what is wrong with it, if anything."""
    try:
        value = cells.number(cell, decimal)
    except ValueError as fault:
        return math.nan, str(fault).replace(", or leave the cell empty", "")
    return value, "is empty; fill it in" if math.isnan(value) else "is infinite; give a finite number"


def _cell_faults(
    raw: RawTable, labels: RowLabels | None, columns: Sequence[Column], values: np.ndarray, rows: np.ndarray
) -> list[str]:
    problems, total = [], 0
    wrong = ~np.isfinite(values[rows])
    for i in np.flatnonzero(wrong.any(axis=0)).tolist():
        column, faulty = columns[i], rows[wrong[:, i]]
        if len(faulty) == len(rows) > 1:
            reason = _number(column.values.iloc[faulty[0]], raw.decimal)[1]
            remedy = "no row of this column has a number; to keep it as a remark, start its name with note_"
            problems.append(f"{raw.at(faulty[0], column.header)}: {reason} ({remedy})")
            total += 1
            continue
        total += len(faulty)
        for row in faulty[: max(MOST_FAULTS - len(problems), 0)]:
            when = f" (at {labels.shown(row)})" if labels else ""
            problems.append(f"{raw.at(row, column.header)}{when}: {_number(column.values.iloc[row], raw.decimal)[1]}")
    return capped(problems, total, raw.place)


def _given_steps(
    raw: RawTable, columns: Sequence[Column], values: np.ndarray, is_step: np.ndarray
) -> np.ndarray | None:
    if not is_step.any():
        return None
    i = int(np.argmax(is_step))
    if not np.isfinite(values[:, i]).all():
        raise InputError([])  # reported with the other cells
    for row in np.flatnonzero(values[:, i] <= 0)[:1]:
        raise InputError(f"{raw.at(row, columns[i].header)}: {values[row, i]:g} is out of range; it must be above 0")
    return values[:, i]


def _on_own_levels(
    raw: RawTable,
    labels: RowLabels | None,
    values: np.ndarray,
    headers: list[str],
    steps: np.ndarray | None,
    zone: datetime.tzinfo | None,
    blank: np.ndarray,
) -> tuple[np.ndarray, ProfileTable]:
    """The rows that are used, and the table on the levels that they define."""
    if labels is None:
        if len(raw.rows):
            warn(f"{raw.place}: has no column of timestamps, so its rows are taken in order, as hours from 0")
        labels = RowLabels(raw, {"label": Column("", raw.frame.index.to_series(), None)})
    if (count := labels.count()) is not None:
        rows, hours = _counted(labels, count, steps)
        names = [str(number) for number in count[rows].tolist()]
        return rows, ProfileTable(_frame(values[rows], names, headers), _levels(names, hours, raw.place))
    if "label" in labels.parts and not labels.first.has_timestamps and labels.shown(0)[:1].isalpha():
        raise InputError(
            f"{labels.at(0)}: {labels.shown(0)!r} is not a timestamp; write it like {EXAMPLE}, "
            "or list such names with their hours in a levels table"
        )
    series = even_series(labels, zone, blank, steps)
    _warn_of_notes(series, raw.place)
    if year := series.reading.assumed_year:
        warn(f"{raw.place}: the timestamps have no year, so their levels are named as in {year}")
    years = _split_into_years(series, labels)
    first, all_names = next(iter(years.values())), series.names()
    names = [all_names[i] for i in first]
    levels = _levels(names, series.length[first] / HOUR, raw.place)
    if len(years) == 1:
        return series.rows[first], ProfileTable(_frame(values[series.rows[first]], names, headers), levels)
    if labelled := [header for header in headers if "@" in header]:
        raise InputError(
            f"{raw.place}, column {labelled[0]}: has a label after @, and the rows span several years, which would "
            "give it a second; keep one year of rows, or remove the labels"
        )
    rows = series.rows[np.array(list(years.values()))]
    wide = values[rows].transpose(1, 2, 0).reshape(len(first), -1)
    frame = _frame(wide, names, [f"{header}@{year}" for header in headers for year in years])
    return rows.ravel(), ProfileTable(frame, levels, tuple(years))


def _warn_of_notes(series: Series, place: str) -> None:
    for note in series.notes:
        warn(f"{place}: {note}")


def _counted(labels: RowLabels, count: np.ndarray, steps: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Numbered rows in order, and their lengths."""
    rows, problems = np.argsort(count, kind="stable"), []
    apart = np.diff(count[rows])
    faults = np.flatnonzero(apart != 1 if steps is None else apart == 0)
    for i in faults[:MOST_FAULTS]:
        low, high = count[rows[i]], count[rows[i + 1]]
        if low == high:
            fault = f"{low} is repeated from row {labels.row(rows[i])}; number the rows through, or add a date column"
        else:
            span = f"{low + 1} is" if high == low + 2 else f"{low + 1} to {high - 1} are"
            fault = f"{span} missing before this row; add what is missing, or give each row's length as {_STEP}"
        problems.append(f"{labels.at(rows[i + 1])}: {fault}")
    if problems:
        raise InputError(capped(problems, len(faults), labels.raw.place))
    hours = np.full(len(rows), 24.0 if labels.first.role == "day" else 1.0) if steps is None else steps[rows]
    if hours.sum() > _LONGEST_YEAR_HOURS * 1.005 or (steps is None and hours.sum() > _LONGEST_YEAR_HOURS):
        raise InputError(
            f"{labels.raw.place}: its {len(rows):,} rows make {hours.sum():,.0f} hours, which is over a year; "
            f"give them timestamps, or each row's length in a column {_STEP}"
        )
    return rows, hours


def _levels(names: Sequence[str], step_hours: np.ndarray, place: str) -> pd.DataFrame:
    hours, total = step_hours, step_hours.sum()
    if total < _SHORTEST_YEAR_HOURS:
        hours = step_hours * (HOURS_PER_YEAR / total)
        warn(f"{place}: these {total:,.6g} hours stand for the whole year, each {HOURS_PER_YEAR / total:,.4g} times")
    words = {"name": pd.Series(names, dtype=object), "period": pd.Series(["year"] * len(names), dtype=object)}
    return pd.DataFrame({"name": words["name"], "hours": hours, "period": words["period"], _STEP: step_hours})


def _split_into_years(series: Series, labels: RowLabels) -> dict[str, np.ndarray]:
    """The positions in the series of each whole year, by the year in which it starts."""
    place, size = labels.raw.place, len(series.rows)
    # On one clock throughout, every year has as many hours, whichever dates its clock changes fall on.
    clock = series.wall if series.by_calendar else series.instant + (series.wall[0] - series.instant[0])
    start = pd.Timestamp(clock[0], unit="s")
    start += pd.Timedelta(days=int(is_leap_day(clock[:1])[0]))
    most = int(clock[-1] - clock[0]) // (365 * DAY) + 2
    edges = np.array([(start + pd.DateOffset(years=n)).timestamp() for n in range(1, most + 1)])
    year = np.searchsorted(edges, clock, side="right")
    kept = np.ones(size, dtype=bool)
    if year[-1] > year[max(size - 2, 0)]:
        kept[-1] = False
        warn(f"{labels.at(series.rows[-1])}: {series.name(size - 1)} starts a further year, and is left out")
    last = int(np.flatnonzero(kept)[-1])
    if year[last] == 0:
        return {"": np.flatnonzero(kept)}
    if clock[last] + series.length[last] + (DAY if series.by_calendar else 0) / 2 < edges[year[last]]:
        first = int(np.argmax(year == year[last]))
        raise InputError(
            f"{labels.at(series.rows[first])}: from {series.name(first)} to {series.name(last)} is only a part of a "
            "further year; remove these rows, or complete the year to make it a weather year"
        )
    leap = _leap_days(series) & kept
    # A start late on 31 December is New Year on another clock.
    label = (start + pd.Timedelta(days=1)).year
    years = {str(label + n): np.flatnonzero(kept & ~leap & (year == n)) for n in range(year[last] + 1)}
    lengths = [series.length[rows] for rows in years.values()]
    for name, length in zip(years, lengths, strict=True):
        if len(length) != len(lengths[0]) or not (series.by_calendar or np.allclose(length, lengths[0])):
            raise InputError(
                f"{place}: the steps of {name} are not those of {label}, so the years cannot share their levels; "
                "use steps that divide a day, or keep one year"
            )
    if leap.any():
        dropped = ", ".join(
            dict.fromkeys(series.written[leap].astype("datetime64[s]").astype("datetime64[Y]").astype(str))
        )
        warn(f"{place}: 29 February of {dropped} is left out, so that the weather years match")
    return years


def _leap_days(series: Series) -> np.ndarray:
    """The rows that make up a whole 29 February."""
    leap = is_leap_day(series.written)
    days = series.written // DAY
    for day in np.unique(days[leap]):
        # The rest of one that is missing on another clock is needed to fill its year.
        if not np.isclose(series.length[days == day].sum(), DAY, rtol=0.01):
            leap[days == day] = False
    return leap


def _match(
    raw: RawTable, labels: RowLabels | None, levels: pd.Index, zone: datetime.tzinfo | None, blank: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The rows that are kept, and their names, among which is every level's."""
    rows, wanted = np.arange(len(raw.frame)), list(dict.fromkeys(filter(None, levels)))
    if labels is None:
        labels = RowLabels(raw, {"label": Column("", raw.frame.index.to_series(), None)})
        if len(rows) == len(levels) and (len(raw.rows) or set(labels.names()) != set(wanted)):
            return rows, list(levels)
        if raw.frame.index.equals(pd.RangeIndex(len(rows))) and len(rows) != len(levels):
            raise InputError(
                f"{raw.place}: has {len(rows):,} rows for {len(levels):,} levels, and no column that names them; "
                f"add a column name, or, {_FROM_TIMESTAMPS}"
            )
    spelling = {cells.match_key(name): name for name in wanted}
    exact = set(wanted)
    names = [name if name in exact else spelling.get(cells.match_key(name), name) for name in labels.names()]
    if not exact <= set(names) and (timed := _by_instant(labels, wanted, zone, blank)):
        rows, names = timed
    index, problems = pd.Index(names, dtype=object), []
    faults = np.flatnonzero(index.duplicated() | (index == ""))
    for i in faults[:MOST_FAULTS]:
        repeat = f"{names[i]!r} is repeated from row {labels.row(rows[names.index(names[i])])}; remove one"
        problems.append(f"{labels.at(rows[i])}: {repeat if names[i] else 'is empty; name the level of this row'}")
    problems = capped(problems, len(faults), raw.place)
    if missing := pd.Index(wanted, dtype=object).difference(index, sort=False).tolist():
        listed = ", ".join(map(repr, missing[:3])) + (f" and {len(missing) - 3:,} more" if len(missing) > 3 else "")
        problems.append(
            f"{raw.place}: has no row for the level{'s' * (len(missing) > 1)} {listed} "
            f"(its first row is {names[0]!r}); add a row for each level, or, {_FROM_TIMESTAMPS}"
        )
    if problems:
        raise InputError(problems)
    return rows, names


def _by_instant(
    labels: RowLabels, levels: list[str], zone: datetime.tzinfo | None, blank: np.ndarray
) -> tuple[np.ndarray, list[str]] | None:
    """The rows, named for the levels at the same instants. None unless both are timestamps."""
    column = Column("name", pd.Series(levels, dtype=object), 0)
    if not column.has_timestamps or labels.count() is not None:
        return None
    try:
        own = RowLabels(RawTable(pd.DataFrame(), "levels"), {"label": column})
        level_series = possible_series(own, zone, np.zeros(len(levels), dtype=bool))
    except InputError:
        return None
    matches = []
    for series in possible_series(labels, zone, blank):
        for wanted in level_series:
            is_mixed = (series.offset is None) != (wanted.offset is None)
            have, want = (series.wall, wanted.wall) if is_mixed else (series.instant, wanted.instant)
            level_at = {time: levels[row] for time, row in zip(want.tolist(), wanted.rows, strict=True)}
            names = [level_at.get(time, name) for time, name in zip(have.tolist(), series.names(), strict=True)]
            found = {
                name: row for name, row, time in zip(names, series.rows, have.tolist(), strict=True) if time in level_at
            }
            matches.append((found, names, series, wanted, is_mixed))
    found, names, series, wanted, is_mixed = max(matches, key=lambda match: len(match[0]))
    for other, _, other_series, other_wanted, _ in matches:
        if len(other) == len(levels) and other != found:
            if other_series is series:
                raise ambiguity(own, wanted.reading, other_wanted.reading)
            raise ambiguity(labels, series.reading, other_series.reading)
    if is_mixed and len(found) == len(levels):
        warn(
            f"{labels.raw.place}: of its timestamps and the levels' names, only one has offsets from UTC, so they "
            "are matched by the clock time as written; to convert them, set time_zone"
        )
    for note in series.notes:
        if "standard time" in note:
            warn(f"{labels.raw.place}: {note}")
    return series.rows, names
