"""Find the columns of a profile table that say which row is which, and read them as times or as a count."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coplan.case import cells, timestamps
from coplan.case.raw import RawTable
from coplan.case.tables import header_key, is_remark
from coplan.case.timestamps import DAY, HOUR, MINUTE, BadCell, Reading
from coplan.errors import InputError

_WORDS = {
    "name": "name level",
    "stamp": "timestamp timestamps datetime snapshot snapshots mtu zeitstempel zeitpunkt unix unixtime epoch utc",
    "date": "date dates datum fecha تاریخ",
    "time": "time zeit uhrzeit زمان",
    "year": "year yr jahr سال",
    "month": "month mo monat ماه",
    "day": "day dy doy dayofyear tag روز",
    "hour": "hour hours hr h he hourending hourbeginning hourofday hourofyear hoy stunde heure hora ساعت",
    "period": "period interval settlementperiod",
    "minute": "minute minutes",
    "count": "t step timestep timeindex index",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_QUALIFIERS = re.compile(
    r"local|gmt|utc|ces?t|ees?t|wet|[ecmp][sd]t|start|begin(ning)?|end(ing)?|from|to|delivery|settlement|trading|"
    r"operating|opr|of|[ymdhs]{2,4}|\d+"
)
_LARGEST_COUNT = 10_000
"""Where a column of numbers starts above this, it is of Excel's days or Unix seconds."""
_PERIODS_A_DAY = {23: 24, 25: 24, 46: 48, 50: 48, 92: 96, 100: 96}
_EXCEL_MIDNIGHTS = {"1 day, 0:00:00": "24:00", "1900-01-01": "24:00", "1899-12-30": "00:00", "1899-12-31": "00:00"}


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the table, or a level of its index."""

    header: str
    values: pd.Series
    position: int | None
    """None for the index."""

    @property
    def role(self) -> str:
        """What its header says that it is, if anything."""
        return role(self.header)

    @property
    def has_timestamps(self) -> bool:
        """Whether it is mostly of dates or times, other than those in digits alone."""
        if pd.api.types.is_numeric_dtype(self.values):
            return False
        sample = _spread(self, 5)
        return sum(map(timestamps.is_timestamp, sample)) * 2 >= len(sample)


@dataclass
class RowLabels:
    """The columns that tell the rows apart."""

    raw: RawTable
    parts: dict[str, Column]
    """By role: a `label` alone, or a `date` or its parts and perhaps a time of day."""
    spare: list[Column] = field(default_factory=list)
    """Those that tell the same again."""

    @property
    def first(self) -> Column:
        """The column that messages name."""
        return next(iter(self.parts.values()))

    @property
    def positions(self) -> set[int | None]:
        """Which of the table's columns are no profiles."""
        return {column.position for column in (*self.parts.values(), *self.spare)}

    def row(self, position: int | np.integer) -> int:
        """A row's number in its file."""
        return self.raw.rows[int(position)] if len(self.raw.rows) else int(position) + 1

    def at(self, position: int | np.integer, column: Column | None = None) -> str:
        """The place of a row's label."""
        column = column or self.first
        if column.position is None:
            return f"{self.raw.place}, row {self.row(position)}, index"
        return self.raw.at(position, column.header or str(column.position + 1))

    def shown(self, position: int | np.integer) -> str:
        """A row's label as it was typed."""
        return " ".join(cells.name(column.values.iloc[position]) for column in self.parts.values())

    def names(self) -> list[str]:
        """Every row's label as it was typed."""
        typed = [[cells.name(cell) for cell in column.values.tolist()] for column in self.parts.values()]
        return [" ".join(row) for row in zip(*typed, strict=True)]

    def count(self) -> np.ndarray | None:
        """The rows' numbers, if they are counted rather than dated."""
        if "label" not in self.parts or self.first.has_timestamps:
            return None
        start = cells.name(self.first.values.iloc[0])
        if not re.fullmatch(r"\d+", start) or self.first.role == "date":
            return None
        smallest = min(int(name) for name in self.names() if name.isdecimal())
        return self._whole_numbers(self.first) if smallest < _LARGEST_COUNT else None

    def readings(self, zone: datetime.tzinfo | None) -> list[Reading]:
        """The ways to read the rows as times. Raises `InputError` if there is none."""
        header = " ".join(column.header for column in self.parts.values())
        try:
            if "label" in self.parts:
                return timestamps.readings(self.first.values, header, zone)
            dates, clock = self._dates(), self.parts.get("clock")
            if clock is not None and (times := _clock_times(clock)):
                return timestamps.readings([f"{d} {t}" for d, t in zip(dates, times, strict=True)], header, zone)
            found = timestamps.readings(dates, header, zone)
        except BadCell as fault:
            raise InputError(f"{self.at(fault.position)}: {fault}") from None
        if clock is None:
            return found
        elapsed = self._elapsed(clock, dates)
        return [replace(reading, wall=reading.wall + elapsed, midnight=reading.wall) for reading in found]

    def _whole_numbers(self, column: Column) -> np.ndarray:
        numbers = []
        for position, cell in enumerate(column.values.tolist()):
            typed = cells.name(cell)
            # Markets write HE01, 00 - 01, and 02* for the hour that comes twice.
            digits = re.fullmatch(r"(?i)(?:he?\s*)?(\d{1,9})(?:[*x]|\s*-\s*\d\d?)?", typed)
            number = int(digits[1]) if digits else timestamps.month_number(typed) if column.role == "month" else None
            if number is None:
                fault = f"{typed!r} is not a whole number" if typed else "is empty"
                raise InputError(f"{self.at(position, column)}: {fault}; give the row's time, or remove the row")
            numbers.append(number)
        return np.array(numbers)

    def _dates(self) -> list[str]:
        if "date" in self.parts:
            dates = [cells.name(cell).removesuffix(" 00:00:00") for cell in self.parts["date"].values.tolist()]
            if all(re.fullmatch(r"\d{5}", date) for date in dates):
                return [date[:10] for date in timestamps.spell(timestamps.readings(dates)[0].wall)]
            return dates
        size = len(self.first.values)
        year, month, day = (
            self._whole_numbers(self.parts[key]) if key in self.parts else np.ones(size, dtype=int)
            for key in ("year", "month", "day")
        )
        if "month" not in self.parts:
            # The days run through the year; without one, through a year that is long enough for them.
            years = year if "year" in self.parts else np.full(size, 2004 if day.max() > 365 else 2001)
            starts = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
            return np.datetime_as_string(starts + day - (day.min() > 0)).tolist()
        if "year" in self.parts:
            year = np.where(year < 100, year + np.where(year > 68, 1900, 2000), year)
            return [f"{y:04}-{m:02}-{d:02}" for y, m, d in zip(year, month, day, strict=True)]
        names = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
        words = dict(enumerate(names.split(), 1))
        return [f"{d} {words.get(m, f'month {m}')}" for m, d in zip(month, day, strict=True)]

    def _elapsed(self, clock: Column, dates: Sequence[str]) -> np.ndarray:
        """Seconds from the start of each row's date, for hours or periods that are numbered."""
        numbers, step = self._whole_numbers(clock), HOUR
        first = int(numbers.min())
        minutes = self._whole_numbers(self.parts["minute"]) * MINUTE if "minute" in self.parts else 0
        if self.parts.keys().isdisjoint({"date", "day", "month"}):
            return (numbers - (first == 1)) * HOUR + minutes
        last = int(pd.Series(numbers).groupby(np.array(dates)).max().mode().max()) + (first == 0)
        last = _PERIODS_A_DAY.get(last, last)
        if last > 25 or (clock.role == "period" and len(set(dates)) > 1):
            if last not in (1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 144, 288, 1440):
                raise InputError(
                    f"{self.at(int(np.argmax(numbers)), clock)}: {numbers.max()} is no hour or period of a day; "
                    "number each day's rows from 1, or give times such as 13:30"
                )
            step = DAY // last
        is_end = first == 1 or (first > 0 and numbers.max() == 24 and (numbers % first == 0).all())
        if not is_end and first > 0 and (numbers.max() >= 24 or clock.role == "period"):
            return (numbers - 1) * step + minutes
        return (numbers - first * is_end) * step + minutes


def role(header: Any) -> str:
    """What a header says of its column: `name`, `stamp`, `date`, `hour` and so on, or nothing."""
    key = header_key(header)
    if (plain := key.replace("_", "")) in _ROLES:
        return _ROLES[plain]
    words = [word for word in re.split(r"[_/:+.]+", key) if word and not _QUALIFIERS.fullmatch(word)]
    found = _ROLES.get("".join(words), "")
    # h_2 and t_local are more likely profiles.
    return found if len("".join(words)) > 2 and found != "name" and not re.search(r"^\d|_\d+$", key) else ""


def find_labels(raw: RawTable, levels: pd.Index | None) -> RowLabels | None:
    """The columns that tell the rows apart, or None if there are only profiles."""
    frame = raw.frame
    columns = [Column(cells.name(header), frame.iloc[:, i], i) for i, header in enumerate(frame.columns)]
    columns = [column for column in columns if not is_remark(header_key(column.header))]
    index = [
        Column(cells.name(name), frame.index.get_level_values(i).to_series(), None)
        for i, name in enumerate(frame.index.names)
        if name is not None or not pd.api.types.is_integer_dtype(frame.index.get_level_values(i))
    ]
    every = [*index, *columns]
    dated = [column for column in every if column.has_timestamps]
    parts = _choose(every, dated, levels)
    if not parts:
        return None
    # pandas writes its own row numbers under an empty header.
    numbering = [column for column in columns[:1] if _is_unnamed(column) and _counts_rows(column)]
    spare = [column for column in dated if all(map(timestamps.is_timestamp, _spread(column, 20)))]
    if next(iter(parts.values())).role != "name":
        spare += [column for column in every if column.role in ("stamp", "time", "date") and _is_numeric_time(column)]
    return RowLabels(raw, parts, [*spare, *numbering])


def _choose(every: list[Column], dated: list[Column], levels: pd.Index | None) -> dict[str, Column]:
    by_role = {column.role: column for column in reversed(every)}
    named = [column for column in every if header_key(column.header) == "name"]
    named += [column for column in every[:1] if column.role == "name"]
    if named and (levels is not None or named[0] in dated or not dated):
        return {"label": named[0]}
    days = [column for column in dated if not _clock_times(column)]
    days += [c for c in every if c.role in ("stamp", "date", "time", "day") and _is_numeric_time(c)]
    clocks = [column for column in dated if column not in days]
    clocks += [by_role[key] for key in ("hour", "period", "time") if key in by_role and by_role[key] not in days]
    clock = {"clock": clocks[0]} if clocks else {}
    clock |= {"minute": by_role["minute"]} if clocks and "minute" in by_role else {}
    if days:
        day = min(days, key=every.index)
        return {"date": day, **clock} if clock and _is_whole_days(day) else {"label": day}
    parts = {key: by_role[key] for key in ("year", "month", "day") if key in by_role}
    if (parts and clock) or "month" in parts:
        return parts | clock
    for column in every[:1]:
        if column.position is None or column.role not in ("", "year", "minute") or _is_unnamed(column):
            return {"label": clocks[0] if clocks and _is_unnamed(column) and _counts_rows(column) else column}
        if _is_words(column) or (len(every) > 1 and _holds(column, levels)) or _is_unix_time(column):
            return {"label": column}
    counts = [*clocks, *(by_role[key] for key in ("stamp", "date") if key in by_role)]
    counts += [column for column in every if column.role in ("count", "name") and _counts_rows(column)]
    return {"label": counts[0]} if counts else {}


def _spread(column: Column, size: int) -> list[Any]:
    return column.values.iloc[:: max(len(column.values) // size, 1)].tolist()


def _numbers(column: Column, most: int | None = None) -> np.ndarray:
    typed = [cells.name(cell).replace(",", ".") for cell in column.values.iloc[:most].tolist()]
    return pd.to_numeric(pd.Series(typed, dtype=object), errors="coerce").to_numpy(dtype=float)


def _is_unnamed(column: Column) -> bool:
    return column.header in ("", "Unnamed: 0")


def _counts_rows(column: Column) -> bool:
    return bool((np.diff(numbers := _numbers(column)) == 1).all() and numbers[0] < _LARGEST_COUNT)


def _is_numeric_time(column: Column) -> bool:
    return bool((_numbers(column, 5) >= _LARGEST_COUNT).all() and np.nanmin(_numbers(column)) >= _LARGEST_COUNT)


def _is_unix_time(column: Column) -> bool:
    numbers = _numbers(column, 5)
    return len(numbers) > 2 and bool((numbers > 1e8).all()) and len(set(np.diff(numbers))) == 1 < len(set(numbers))


def _is_words(column: Column) -> bool:
    typed = [cells.name(cell) for cell in column.values.iloc[:50].tolist()]
    if pd.api.types.is_numeric_dtype(column.values):
        return False
    return sum(bool(re.search(r"[^\W\d_eE]|:", text)) for text in typed) * 2 > len(typed)


def _holds(column: Column, levels: pd.Index | None) -> bool:
    return levels is not None and set(levels) <= {cells.name(cell) for cell in column.values.tolist()}


def _is_whole_days(column: Column) -> bool:
    try:
        return not (timestamps.readings(column.values.iloc[:300])[0].wall % DAY).any()
    except BadCell:
        return not any(":" in cells.text(cell) for cell in column.values.iloc[:5])


def _clock_times(column: Column) -> list[str]:
    """The cells as times of day such as 13:00, or nothing if they are dates or plain numbers of hours."""

    def typed(cell: Any) -> str:
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(round(cell.total_seconds()), MINUTE)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        return _EXCEL_MIDNIGHTS.get(text := cells.name(cell), text)

    def is_clock(text: str) -> bool:
        return bool(re.fullmatch(r"(?i)\d\d?(:\d\d|\s*[ap]\.?m)(?!.*\d[/.-]\d+[/.-]\d).*", text))

    if sum(is_clock(typed(cell)) for cell in column.values.iloc[:5].tolist()) * 2 > min(len(column.values), 5):
        return [typed(cell) for cell in column.values.tolist()]
    numbers = _numbers(column) if column.role in ("hour", "time") else np.array([np.nan])
    if np.isnan(numbers).any() or numbers.min() < 0:
        return []
    if 100 <= numbers.max() <= 2400 and (numbers % 100 < 60).all() and (numbers % 5 == 0).all():
        return [f"{int(number) // 100}:{int(number) % 100:02}" for number in numbers]
    if (numbers % 1).any() and numbers.max() <= 24:
        # Excel's time of day is a fraction of the day.
        unit = DAY if numbers.max() <= 1 else HOUR
        return [typed(datetime.timedelta(minutes=round(number * unit / MINUTE))) for number in numbers]
    return []
