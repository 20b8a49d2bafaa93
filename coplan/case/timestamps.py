"""Every way in which a column of timestamps can be read. Which of them is right is for the series to show."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coplan.case import cells

MINUTE, HOUR, DAY = 60, 3600, 86400
EXAMPLE = "2020-01-31 13:00"

_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = _ORDERS = ("day first", "month first", "year first")
_YEARS = range(1800, 2201)
_COMMON_YEAR, _LEAP_YEAR = 2001, 2004
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25569
_EXCEL_SERIALS = (10_000, 110_000)

_OFFSET_HOURS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_OFFSET_HOURS |= {"MESZ": 2, "EET": 2, "SAST": 2, "EEST": 3, "MSK": 3, "AWST": 8, "JST": 9, "KST": 9, "AEST": 10}
_OFFSET_HOURS |= {"AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6}
_OFFSET_HOURS |= {"MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10}
_OFFSETS = {word: hours * HOUR for word, hours in _OFFSET_HOURS.items()}
_OFFSETS |= {"IRST": 12600, "IRDT": 16200, "ACST": 34200, "ACDT": 37800}
_ZONES = {"CET/CEST": "Europe/Brussels", "MEZ/MESZ": "Europe/Berlin", "EET/EEST": "Europe/Athens"}
_ZONES |= {"WET/WEST": "Europe/Lisbon", "GMT/BST": "Europe/London", "EST/EDT": "America/New_York"}
_ZONES |= {"CST/CDT": "America/Chicago", "MST/MDT": "America/Denver", "PST/PDT": "America/Los_Angeles"}
_LOOSE_ZONES = {pair.partition("/")[0]: zone for pair, zone in _ZONES.items() if not pair.startswith("GMT")}
"""People write CET for the clock that shows CEST in summer, too."""

_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_FILLER = re.compile(r"(?i)\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|at|of|de|uhr)\b")
_ORDINAL = re.compile(r"(?i)(?<=\d)(?:st|nd|rd|th)\b|[年月日]")
_CLOCK = re.compile(
    r"(?i)(?<![\d:+])(\d{1,2})(?=:\d\d(?!\d)|\s*[ap]\.?m\b)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?(?:\s*([ap])\.?m\b\.?)?"
)
_WITHOUT_COLONS = re.compile(
    r"(\d{8}(?=[T:_ -]?\d)|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?=[T:_ ]))[T:_ -]?"
    r"(\d\d?)(?:[.h:]?(\d\d)(?:[.:]?(\d\d))?|h)?(?![\d:])(.*)"
)
_RANGE = re.compile(r"(?<=[\d)A-Za-z])(?:\s+(?:-|to|bis)\s+|\s*[–—]\s*|/(?=\d{4}-))(?=\d)")
_TIGHT_RANGE = re.compile(r"(?<=:\d\d)-\d\d?:\d\d(?::\d\d)?$")
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d\d?)(?::?(\d\d))?(?![\d/.-])(?:\s*[\[(].*[\])]|\s+[A-Z]{3,4}\b)?")
_ZONE_WORD = re.compile(r"[A-Z][A-Za-z_]*(?:/[A-Za-z_]+)+|\b[A-Z]{1,4}\b")
_DIGITS = re.compile(r"\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?")


class BadCell(ValueError):
    """The cell at `position` cannot be read."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


@dataclass(frozen=True)
class Reading:
    """One way to read the column. Times are seconds from 1970."""

    wall: np.ndarray
    """The clock time as written."""
    offset: np.ndarray
    """How far that clock is ahead of UTC; NaN where it is not said."""
    zone: datetime.tzinfo | None = None
    order: str = ""
    rank: int = 0
    """A reading is considered only if none of a lower rank fits."""
    midnight: np.ndarray | None = None
    """Where rows are numbered through each day, that day's start: on a long day, hour 25 is no clock time."""
    assumed_year: int | None = None


class _Stamp(NamedTuple):
    date: str
    clock: float
    zone: str


def naive(wall: np.ndarray, **more: Any) -> Reading:
    """A reading of clock times that say nothing of their zone."""
    return Reading(wall, np.full(len(wall), np.nan), **more)


def spell(wall: np.ndarray, offset: np.ndarray | None = None) -> list[str]:
    """Clock times as levels are named: 2020-01-31 13:00, with any seconds and any offset from UTC."""
    texts = np.datetime_as_string(wall.astype("datetime64[s]"), unit="s" if (wall % MINUTE).any() else "m")
    names = [text.replace("T", " ") for text in texts.tolist()]
    if offset is None:
        return names
    minutes = (offset // MINUTE).astype(int).tolist()
    ends = {ahead: f"{'-' if ahead < 0 else '+'}{abs(ahead) // 60:02}:{abs(ahead) % 60:02}" for ahead in set(minutes)}
    return [name + ends[ahead] for name, ahead in zip(names, minutes, strict=True)]


def find_zone(name: str) -> datetime.tzinfo | None:
    """The zone of an IANA name, in any letter case."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = {key.lower(): key for key in zoneinfo.available_timezones()}
        return zoneinfo.ZoneInfo(known[name.lower()]) if name.lower() in known else None


def zone_in_header(header: str) -> str:
    """The zone that a header such as "Time (UTC)" or "utc_timestamp" names, if any."""
    words = header.upper().replace("_", " ")
    if shifted := re.search(r"(?:UTC|GMT)\s*[+-]\d\d?(?::?\d\d)?", words):
        return shifted[0]
    for pair in _ZONES:
        if re.search(rf"\b{pair.replace('/', '[/ ]')}\b", words):
            return pair
    if named := re.search(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/]+", header):
        return named[0]
    # "est" and "west" are ordinary words as well.
    found = [word for word in re.findall("[A-Z]{3,4}", words) if word in _OFFSETS]
    return next((word for word in found if word in header or word in ("UTC", "GMT", "CET", "EET")), "")


def is_timestamp(cell: Any) -> bool:
    """Whether a cell is a date or a time, other than one written in digits alone."""
    if isinstance(cell, datetime.date | datetime.time | np.datetime64 | pd.Period):
        return cell is not pd.NaT
    if not isinstance(cell, str) or _DIGITS.fullmatch(typed := _typed(cell).lstrip("+-")):
        return False
    stamp = _split(typed)
    return bool(typed and stamp and _dates(stamp.date))


def month_number(word: str) -> int | None:
    """The month that a name or its abbreviation stands for."""
    start = word.lower().rstrip(".")
    months = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(start) for name in names.split())]
    return months[0] if len(start) >= 3 and len(months) == 1 else None


def readings(column: Sequence[Any], header: str = "", zone: datetime.tzinfo | None = None) -> list[Reading]:
    """The ways in which every cell is a timestamp. `zone` lends its own abbreviations. Raises `BadCell` if none."""
    said = zone_in_header(header)
    if isinstance(getattr(column, "dtype", None), pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(getattr(column, "dtype", None)):
        found = _of_datetimes(pd.DatetimeIndex(column))
        return [found] if found.zone else _in_zones(found, [said] * len(found.wall), zone)
    typed = [_typed(cell) for cell in column]
    if "" in typed:
        raise BadCell(typed.index(""), "is empty; give the row its timestamp, or remove the row")
    digits = [bool(_DIGITS.fullmatch(text)) for text in typed]
    if sum(digits) * 2 > len(typed):
        if not all(digits):
            raise _not_a_timestamp(typed, digits.index(False))
        if sum(map(_is_compact, typed)) * 2 <= len(typed):
            found = _of_numbers(typed)
            return _in_zones(found, [said] * len(typed), zone) if np.isnan(found.offset[0]) else [found]
    return _of_texts(typed, said, zone)


def _typed(cell: Any) -> str:
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    typed = cells.name(cell)
    return typed if typed.isascii() else re.sub(r"\s", " ", cells.match_key(typed).replace("−", "-"))


def _not_a_timestamp(typed: Sequence[str], position: int) -> BadCell:
    return BadCell(position, f"{typed[position]!r} is not a timestamp; write it like {EXAMPLE}, or remove the row")


def _whole_seconds(seconds: np.ndarray, noise: float = 1) -> np.ndarray:
    """Without the noise that a spreadsheet's fractions of a day leave."""
    minutes = np.round(seconds / MINUTE) * MINUTE
    is_noise = np.abs(seconds - minutes).max() <= noise and len(np.unique(minutes)) >= len(np.unique(seconds.round()))
    return (minutes if is_noise else seconds.round()).astype(np.int64)


def _of_datetimes(index: pd.DatetimeIndex) -> Reading:
    if index.hasnans:
        raise BadCell(int(np.argmax(index.isna())), "is empty; give the row its timestamp, or remove the row")
    wall = index.tz_localize(None).as_unit("ms").asi8 / 1000
    if index.tz is None:
        return naive(_whole_seconds(wall))
    return Reading(_whole_seconds(wall), np.round(wall - index.as_unit("ms").asi8 / 1000), index.tz)


def _is_compact(text: str) -> bool:
    """Whether digits read as 2020013113. Unix seconds that do so lie after 2030, and seldom twice running."""
    return len(text) in (8, 10, 12, 14) and bool(re.fullmatch(r"(19|20|21)\d\d(0[1-9]|1[0-2])[0-3]\d+", text))


def _of_numbers(typed: Sequence[str]) -> Reading:
    values = np.array([float(text.replace(",", ".")) for text in typed])
    middle = np.median(values)
    if _EXCEL_SERIALS[0] <= middle < _EXCEL_SERIALS[1]:
        wrong, per_second = (values < _EXCEL_SERIALS[0]) | (values >= _EXCEL_SERIALS[1]), 0.0
    else:
        per_second = next((unit for unit in (1e9, 1e6, 1e3) if middle >= 1e8 * unit), 1.0)
        wrong = (values / per_second < 1e8) | (values / per_second > 7e9)
    if wrong.any():
        raise _not_a_timestamp(typed, int(np.argmax(wrong)))
    if per_second:
        return Reading(_whole_seconds(values / per_second), np.zeros(len(values)))
    return naive(_whole_seconds((values - _EXCEL_EPOCH_DAYS) * DAY, noise=5))  # four decimals are 4.3 s off


def _of_texts(typed: list[str], said: str, zone: datetime.tzinfo | None) -> list[Reading]:
    # 00:00-01:00 is a range if its end moves on, and otherwise an offset.
    ends = list(dict.fromkeys(end[0][1:] for text in typed if (end := _TIGHT_RANGE.search(text))))
    is_range = len(ends) > 2 or (len(ends) == 2 == len(typed) and f"{ends[0]}-" in typed[1])
    stamps: list[_Stamp] = []
    for position, text in enumerate(typed):
        stamp = _split(_TIGHT_RANGE.sub("", text) if is_range else text)
        if stamp is None or not _dates(stamp.date) or (stamps and bool(stamp.date) != bool(stamps[0].date)):
            raise _not_a_timestamp(typed, position)
        stamps.append(stamp)
    dates, clock = [stamp.date for stamp in stamps], np.array([stamp.clock for stamp in stamps])
    if clock[-1] == DAY and 0 < clock[0] == clock.min() < DAY:
        clock -= clock[0]  # 01:00 to 24:00 names each step by its end
    distinct = list(dict.fromkeys(dates))
    found, failures = [], []
    for order in [order for order in _ORDERS if any(order in _dates(date) for date in distinct)] or [""]:
        parts = [_dates(date).get(order) or _dates(date).get("", (0, 0, 0)) for date in distinct]
        year = _LEAP_YEAR if (0, 2, 29) in parts else _COMMON_YEAR
        days = {date: _day_number(y or year, m, d) for date, (y, m, d) in zip(distinct, parts, strict=True)}
        if wrong := [date for date in distinct if days[date] is None]:
            failures.append((len(wrong), -dates.index(wrong[0]), order))
            continue
        wall = _whole_seconds(np.array([days[date] for date in dates]) * DAY + clock)
        assumed = None if all(part[0] for part in parts) else year
        reading = naive(wall, order=order, rank=_rank(order, distinct[0]), assumed_year=assumed)
        found += _in_zones(reading, [stamp.zone or said for stamp in stamps], zone)
    if not found:
        _, back, order = min(failures)
        how = f", read {order} as the other rows are" if order and len(typed) > 1 else ""
        raise BadCell(-back, f"{typed[-back]!r} is not a day of the Gregorian calendar{how}; write it like {EXAMPLE}")
    return found


def _rank(order: str, date: str) -> int:
    """Hardly anyone writes 01.31.2020, or 20/01/31."""
    return 2 * ((order == _MONTH_FIRST and "." in date) or (order == _YEAR_FIRST and not re.search(r"\d-\d", date)))


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH if year in _YEARS else None
    except ValueError:
        return None


def _split(text: str) -> _Stamp | None:
    """A timestamp's date, clock time and zone. Of a range, those of its start."""
    start, end = text, ""
    if (dash := _RANGE.search(text)) and re.search(r":|\d[-/.]\d", text[: dash.start()]):
        before, after = text[: dash.start()], text[dash.end() :]
        # A dash may just as well stand between the date and its time.
        start, end = (before, after) if ":" in before or ":" not in after else (f"{before} {after}", "")
    half = None
    if (bare := _WITHOUT_COLONS.fullmatch(start)) and not re.match(r"(?i)\s*[ap]\.?m|[.,]\d", bare[5]):
        date, hour, minute, second, rest = bare.groups()
    elif clock := _CLOCK.search(start):
        hour, minute, second, half = clock.groups()
        date, rest = start[: clock.start()].removesuffix("T"), start[clock.end() :]
    else:
        return _Stamp(start, 0, "")
    hours, minutes, seconds = int(hour), int(minute or 0), float((second or "0").replace(",", "."))
    if minutes > 59 or seconds > 60 or (half and hours > 12):
        return None
    if half:
        hours = hours % 12 + 12 * (half in "pP")
    zone, rest = _take_zone(rest)
    if not zone and (closing := re.search(r"\(.*\)$|[A-Z]{3,4}$", end)):
        zone = _take_zone(closing[0])[0]
    time = hours * HOUR + minutes * MINUTE + seconds
    return _Stamp(f"{date} {rest}".strip(" ,_"), time, zone) if time <= DAY else None


@functools.lru_cache(maxsize=1024)
def _take_zone(rest: str) -> tuple[str, str]:
    """The zone in what follows a clock time, and whatever else stands there."""
    rest = rest.strip(" ,")
    rest = rest.upper() if rest.upper() in _OFFSETS else rest
    bare = rest[1:-1] if rest[:1] in ("(", "[") and rest[-1] in ")]" else rest
    found = _OFFSET.match(bare) or _ZONE_WORD.match(bare)
    return (found[0], bare[found.end() :]) if found and not month_number(found[0]) else ("", rest)


@functools.lru_cache(maxsize=4096)
def _dates(text: str) -> dict[str, tuple[int, int, int]]:
    """Year, month and day in each order that a date may be in, or under "" if it is plain. No year is year 0."""
    if not text:
        return {"": (0, 1, 1)}
    if re.fullmatch(r"\d{8}", text):
        return {"": (int(text[:4]), int(text[4:6]), int(text[6:]))}
    text = _FILLER.sub(" ", _ORDINAL.sub(" ", text))
    words, digits = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if re.search(r"[^\w\s,./-]", text) or len(words) > 1 or (words and not month_number(words[0])):
        return {}
    shape = "".join("y" if len(part) == 4 else "n" if len(part) <= 2 else "?" for part in digits)
    a, b, c, *_ = [*map(int, digits), 0, 0, 0]
    if words:
        month = month_number(words[0]) or 0
        plain = {"ny": (b, month, a), "yn": (a, month, b), "y": (a, month, 1), "n": (0, month, a)}
        orders = {"nn": {_DAY_FIRST: (_full_year(b), month, a), _YEAR_FIRST: (_full_year(a), month, b)}}
    else:
        plain = {"ynn": (a, b, c), "yn": (a, b, 1), "ny": (b, a, 1)}
        year = _full_year(c) if shape == "nnn" else c
        either = {_DAY_FIRST: (year, b, a), _MONTH_FIRST: (year, a, b)}
        orders = {"nny": either, "nn": either, "nnn": either | {_YEAR_FIRST: (_full_year(a), b, c)}}
    return {"": plain[shape]} if shape in plain else orders.get(shape, {})


def _full_year(year: int) -> int:
    return year + (1900 if year > 68 else 2000)


def _in_zones(reading: Reading, words: Sequence[str], own: datetime.tzinfo | None) -> list[Reading]:
    """A reading with the offsets, or the zone, that each row's word stands for."""
    known = dict(_OFFSETS)
    for month in (1, 7) if own else ():
        then = datetime.datetime(2020, month, 15, tzinfo=own)
        known[then.tzname() or "Z"] = int((then.utcoffset() or datetime.timedelta()).total_seconds())
    offsets, zone = {"": np.nan}, None
    for word in dict.fromkeys(filter(None, words)):
        if shifted := _OFFSET.match(word):
            offsets[word] = int(shifted[1] + "1") * (int(shifted[2]) * HOUR + int(shifted[3] or 0) * MINUTE)
        elif word in known:
            offsets[word] = known[word]
        elif (named := find_zone(_ZONES.get(word, word))) and zone in (None, named):
            offsets[word], zone = np.nan, named
        else:
            raise BadCell(words.index(word), f"the zone {word!r} is unclear; write an offset such as +01:00 instead")
        if abs(offsets[word]) > 14 * HOUR:
            raise BadCell(words.index(word), f"{word!r} is no offset from UTC; write the time like {EXAMPLE}+01:00")
    found = [replace(reading, offset=np.array([offsets[word] for word in words], dtype=float), zone=zone)]
    if len(set(words)) == 1 and words[0] in _LOOSE_ZONES:
        found.append(replace(reading, zone=find_zone(_LOOSE_ZONES[words[0]]), rank=reading.rank + 1))
    return found
