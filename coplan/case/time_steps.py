"""Put a profile's rows on the time axis: settle the reading and the zone, sort, and find gaps and repeats."""

import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from coplan.case.time_columns import RowLabels
from coplan.case.timestamps import DAY, EXAMPLE, HOUR, Reading, spell
from coplan.errors import InputError

MOST_FAULTS = 10
_STEP_TOLERANCE = 0.005
"""Enough for ten minutes to be typed as 0.167 hours."""
_NO_LEAP_DAY = "29 February {} has no rows, and is left out"
_SET_ZONE = 'if the clock changes here, set time_zone in the case\'s settings, such as time_zone = "Europe/Berlin"'


@dataclass(frozen=True)
class Series:
    """Rows in order of time. Times are seconds from 1970."""

    rows: np.ndarray
    """Their positions in the table."""
    instant: np.ndarray
    """In UTC, or as written if no zone is known."""
    written: np.ndarray
    offset: np.ndarray | None
    """From UTC to the clock by which levels are named."""
    zone: datetime.tzinfo | None
    reading: Reading
    notes: tuple[str, ...] = ()
    """What was assumed."""
    length: np.ndarray = field(default_factory=lambda: np.zeros(0))
    by_calendar: bool = False
    """Whether steps are days or months, and so may differ in length."""

    @property
    def wall(self) -> np.ndarray:
        """The clock by which levels are named."""
        return self.instant if self.offset is None else self.instant + self.offset

    def names(self) -> list[str]:
        """The name of each row's level."""
        return spell(self.wall, self.offset)

    def name(self, row: int | np.integer, later: int = 0) -> str:
        """The name of one row, or of the time some seconds after it."""
        instant = self.instant[[int(row)]] + later
        offset = _offsets(instant, self.zone) if self.zone else None if self.offset is None else self.offset[[int(row)]]
        return spell(instant if offset is None else instant + offset, offset)[0]


class _Unfit(Exception):
    """A reading gives no series. The one with the least `badness` is the likeliest meant."""

    def __init__(self, problems: Sequence[str], badness: float) -> None:
        self.problems, self.badness = list(problems), badness


def even_series(
    labels: RowLabels, zone: datetime.tzinfo | None, blank: np.ndarray, step_hours: np.ndarray | None
) -> Series:
    """The one reading of the rows that has no gap or repeat, with each row's length. Raises `InputError` if none.

    A `blank` row may stand for an hour that the clock skips.
    """
    fitting = _fitting(labels, zone, blank, lambda series: _with_lengths(series, labels, step_hours))
    for other in fitting[1:]:
        if not np.array_equal(other.reading.wall, fitting[0].reading.wall):
            raise ambiguity(labels, fitting[0].reading, other.reading)
    return fitting[0]


def possible_series(labels: RowLabels, zone: datetime.tzinfo | None, blank: np.ndarray) -> list[Series]:
    """The readings of rows that may have gaps: the even one if there is one, else all without repeats."""
    try:
        return [even_series(labels, zone, blank, None)]
    except InputError:
        return _fitting(labels, zone, blank, lambda series: series)


def _fitting(
    labels: RowLabels, zone: datetime.tzinfo | None, blank: np.ndarray, check: Callable[[Series], Series]
) -> list[Series]:
    """The series that pass a check, of the lowest rank that has any."""
    found, failures = [], []
    for reading in labels.readings(zone):
        for place in _placings(reading, zone):
            try:
                found.append(check(_sorted(place(labels, reading, zone, blank), labels)))
                break
            except _Unfit as unfit:
                failures.append(unfit)
    if not found:
        raise InputError(min(failures, key=lambda unfit: unfit.badness).problems)
    return [series for series in found if series.reading.rank == min(other.reading.rank for other in found)]


def ambiguity(labels: RowLabels, one: Reading, other: Reading) -> InputError:
    """The error for dates that make sense in two orders."""
    row = int(np.argmax(one.wall != other.wall))
    ways = " or ".join(f"{spell(reading.wall[[row]])[0][:10]} ({reading.order})" for reading in (one, other))
    return InputError(f"{labels.at(row)}: {labels.shown(row)!r} may be {ways}; write the dates like {EXAMPLE}")


def capped(problems: Sequence[str], total: int, place: str) -> list[str]:
    """The first few problems, and how many more there are."""
    more = [f"{place}: {total - MOST_FAULTS:,} more like these"] if total > MOST_FAULTS else []
    return [*problems[:MOST_FAULTS], *more]


def is_leap_day(wall: np.ndarray) -> np.ndarray:
    """Which times lie on a 29 February."""
    index = _index(wall)
    return np.asarray((index.month == 2) & (index.day == 29))


def _index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _offsets(instant: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    return _index(instant).tz_localize("UTC").tz_convert(zone).tz_localize(None).as_unit("s").asi8 - instant


def _instants(wall: np.ndarray, zone: datetime.tzinfo, skipped: str = "NaT") -> tuple[np.ndarray, np.ndarray]:
    """The first and the last time at which a zone's clock shows each time; NaN if it never does."""
    both = []
    for is_summer in (True, False):
        local = _index(wall).tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent=skipped)
        both.append(np.where(local.isna(), np.nan, local.as_unit("s").asi8))
    return np.minimum(*both), np.maximum(*both)


def _placings(reading: Reading, zone: datetime.tzinfo | None) -> Iterator[Callable[..., Series]]:
    """The ways from a reading's clock to instants, the likeliest first."""
    if not np.isnan(reading.offset).any() or not (reading.zone or zone):
        yield _as_written
        return
    yield _on_the_local_clock
    if reading.midnight is not None:
        yield _counted_from_midnight
    if np.isnan(reading.offset).all():
        yield _on_standard_time


def _placed(reading: Reading, zone: datetime.tzinfo | None, instant: np.ndarray, *notes: str) -> Series:
    rows = np.flatnonzero(~np.isnan(instant))
    zone, instant = zone or reading.zone, instant[rows].astype(np.int64)
    offset = _offsets(instant, zone) if zone else reading.wall[rows] - instant
    return Series(rows, instant, reading.wall[rows], offset, zone, reading, notes)


def _as_written(labels: RowLabels, reading: Reading, zone: datetime.tzinfo | None, blank: np.ndarray) -> Series:
    unsaid = np.isnan(reading.offset)
    if unsaid.all():
        return Series(np.arange(len(unsaid)), reading.wall, reading.wall, None, None, reading)
    if unsaid.any():
        row = int(np.argmax(unsaid))
        fault = f"{labels.shown(row)!r} has no offset from UTC, as other rows do; add it, or set time_zone"
        raise _Unfit([f"{labels.at(row)}: {fault}"], 0)
    return _placed(reading, zone, reading.wall - reading.offset)


def _on_the_local_clock(labels: RowLabels, reading: Reading, zone: datetime.tzinfo | None, blank: np.ndarray) -> Series:
    clock, wall, said = reading.zone or zone, reading.wall, ~np.isnan(reading.offset)
    assert clock is not None
    # Where the clock skips midnight, the day still has a start.
    early, late = _instants(wall, clock, "NaT" if (wall % DAY).any() else "shift_forward")
    early[said] = late[said] = (wall - reading.offset)[said]
    skipped = np.isnan(early) & (~blank | blank.all())
    if skipped.any():
        row = int(np.argmax(skipped))
        fault = f"{labels.shown(row)!r} is skipped by the clock in {clock}; remove the row, or correct time_zone"
        raise _Unfit([f"{labels.at(row)}: {fault}"], 1 + _uneven(wall))
    twice, others = np.flatnonzero(early < late), np.diff(wall[early == late])
    if (others < 0).any() and (others > 0).any() and len(set(wall[twice])) < len(twice):
        fault = (
            f"the clock shows {labels.shown(twice[0])!r} twice, and the rows are out of order, so it is unclear "
            "which is which; sort the rows, or add offsets such as +01:00"
        )
        raise _Unfit([f"{labels.at(twice[0])}: {fault}"], _uneven(wall) - 1)
    # Steps longer than the change meet the repeated hour once: the other rows tell which time.
    step, known = _usual(np.abs(others)), early[early == late][:1]
    seen = {
        wall[row] for row in twice if ((early[row] - known) % step).any() and not ((late[row] - known) % step).any()
    }
    for row in twice[:: -1 if (others < 0).any() else 1]:
        if wall[row] in seen:
            early[row] = late[row]
        seen.add(wall[row])
    return _placed(reading, zone, early)


def _counted_from_midnight(
    labels: RowLabels, reading: Reading, zone: datetime.tzinfo | None, blank: np.ndarray
) -> Series:
    clock, midnight = reading.zone or zone, reading.midnight
    assert clock is not None and midnight is not None
    return _placed(reading, zone, _instants(midnight, clock, "shift_forward")[0] + reading.wall - midnight)


def _on_standard_time(labels: RowLabels, reading: Reading, zone: datetime.tzinfo | None, blank: np.ndarray) -> Series:
    clock = reading.zone or zone
    assert clock is not None
    offset = _offsets(reading.wall.min() + np.arange(0, 365, 30) * DAY, clock).min(keepdims=True)
    note = (
        f"the times run evenly through a change of the clock in {clock}, so they are read as standard time "
        f"(UTC{spell(offset * 0, offset)[0][-6:]}) throughout; if they are UTC, write (UTC) in their header"
    )
    return _placed(reading, zone, (reading.wall - offset).astype(float), note)


def _usual(steps: np.ndarray) -> int:
    """The commonest step, and the shortest of several."""
    values, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(values[np.argmax(counts)]) if len(values) else HOUR


def _uneven(times: np.ndarray) -> int:
    steps = np.abs(np.diff(times))
    return int((steps != _usual(steps)).sum())


def _sorted(series: Series, labels: RowLabels) -> Series:
    _refuse_swapped_dates(series, labels)
    badness, order = _uneven(series.instant), np.argsort(series.instant, kind="stable")
    offset = None if series.offset is None else series.offset[order]
    series = replace(
        series, rows=series.rows[order], instant=series.instant[order], written=series.written[order], offset=offset
    )
    repeats = np.flatnonzero(np.diff(series.instant) == 0)
    if not len(repeats):
        return series
    problems = []
    for i in repeats[:MOST_FAULTS]:
        remedy = _SET_ZONE + "; if not, remove one" if _may_be_clock_change(series, i) else "remove one, or correct it"
        repeat = f"{series.name(i)} is repeated from row {labels.row(series.rows[i])}"
        problems.append(f"{labels.at(series.rows[i + 1])}: {repeat}; {remedy}")
    raise _Unfit(capped(problems, len(repeats), labels.raw.place), badness)


def _refuse_swapped_dates(series: Series, labels: RowLabels) -> None:
    """A spreadsheet set to the other order swaps day and month up to the 12th. Sorting would hide that."""
    index, days = _index(series.written), series.written // DAY
    if (np.diff(days) >= 0).all() or (np.diff(days) <= 0).all():
        return
    year, month, day = (np.asarray(part, dtype=np.int64) for part in (index.year, index.month, index.day))
    swapped = np.diff(year * 10_000 + np.where(day <= 12, day * 100 + month, month * 100 + day))
    # A handful of shuffled dates could fall into order by chance.
    if len(set(days)) > 12 and ((swapped >= 0).all() or (swapped <= 0).all()):
        i = int(np.argmax((day <= 12) & (day != month)))
        fault = (
            f"{series.name(i)} is out of order, and would not be with its day and month swapped, as a spreadsheet "
            f"does to dates up to the 12th; take the dates from their source again, written like {EXAMPLE}"
        )
        raise _Unfit([f"{labels.at(series.rows[i])}: {fault}"], _uneven(series.instant))


def _may_be_clock_change(series: Series, i: int | np.integer) -> bool:
    then = _index(series.written[[int(i)]])[0]
    return series.offset is None and then.month in (2, 3, 4, 9, 10, 11) and (then.hour <= 3 or then.hour == 23)


def _with_lengths(series: Series, labels: RowLabels, step_hours: np.ndarray | None) -> Series:
    steps = np.diff(series.instant)
    if step_hours is not None:
        length = step_hours[series.rows] * HOUR
    else:
        for wall in (series.wall, series.written):
            if (by_calendar := _calendar_lengths(series, wall)) is not None:
                skipped = wall[:-1][np.diff(wall) == 2 * DAY] + DAY if by_calendar.max() < 1.5 * DAY else wall[:0]
                left_out = [_NO_LEAP_DAY.format(year) for year in _index(skipped).year]
                return replace(series, length=by_calendar, by_calendar=True, notes=(*series.notes, *left_out))
        length = np.full(len(series.rows), float(_usual(steps)))
    tolerance = 0 if step_hours is None else _STEP_TOLERANCE * length[:-1]
    wrong = np.abs(steps - length[:-1]) > tolerance
    notes = list(series.notes)
    for i in np.flatnonzero(wrong & (np.abs(steps - length[:-1] - DAY) <= tolerance)):
        if year := _missing_leap_day(series, i, int(steps[i] - DAY)):
            wrong[i] = False
            notes.append(_NO_LEAP_DAY.format(year))
    if wrong.any():
        faults = np.flatnonzero(wrong)
        problems = [_step_fault(series, labels, i, length[i], step_hours is not None) for i in faults[:MOST_FAULTS]]
        in_file_order = series.instant[np.argsort(series.rows)]
        # Of two readings with as many faults, the likelier leaves less time out.
        lost = float(np.abs(steps - length[:-1]).sum())
        raise _Unfit(capped(problems, len(faults), labels.raw.place), _uneven(in_file_order) + lost / (lost + DAY))
    return replace(series, length=length, notes=tuple(notes))


def _calendar_lengths(series: Series, wall: np.ndarray) -> np.ndarray | None:
    """Each row's true length, if a clock shows the rows whole days or months apart."""
    if len(wall) < 2 or np.diff(wall).min() < DAY or (np.diff(wall) % DAY).any():
        return None
    index = _index(wall)
    months, days = np.diff(index.year * 12 + index.month), np.diff(wall) // DAY
    if len(set(months)) == 1 and 0 < months[0] < 12 and (len(set(index.day)) == 1 or index.is_month_end.all()):
        if index.is_month_end.all():  # as pandas names a month
            index = index + pd.Timedelta(days=1) - pd.DateOffset(months=int(months[0]))
        edges = index.append(index[-1:] + pd.DateOffset(months=int(months[0]))).as_unit("s").asi8
    elif len(set(days)) == 1 and days[0] < 365:
        edges = np.append(wall, wall[-1] + days[0] * DAY)
    elif days.max() == 2 and is_leap_day(wall[:-1][days == 2] + DAY).all():
        return DAY - np.diff(wall - series.instant, append=wall[-1] - series.instant[-1]).astype(float)
    else:
        return None
    if series.zone and np.array_equal(wall, series.wall):
        return np.diff(_instants(edges, series.zone, "shift_forward")[0])
    ahead = wall - series.instant
    return np.diff(edges - np.append(ahead, ahead[-1])).astype(float)


def _missing_leap_day(series: Series, i: int | np.integer, step: int) -> int | None:
    """The year, if the day that is missing after a row is 29 February."""
    for wall in (series.written, series.wall):
        start = wall[[int(i)]] + step
        # Where rows are named by their ends, the day's rows start one step after its midnight.
        if step <= DAY and is_leap_day(start)[0] and start[0] % DAY <= step:
            return int(_index(start).year[0])
    return None


def _step_fault(series: Series, labels: RowLabels, i: int | np.integer, length: float, is_given: bool) -> str:
    place, step = labels.at(series.rows[i + 1]), int(series.instant[i + 1] - series.instant[i])
    follows = f"{series.name(i + 1)} is {_duration(step)} after {series.name(i)}"
    is_clock_change = abs(step - length) == HOUR and _may_be_clock_change(series, i)
    or_zone = f"; or, {_SET_ZONE}" if is_clock_change else ""
    if is_given:
        given = f"whose step_hours is {length / HOUR:g}"
        return f"{place}: {follows}, {given}; correct that, or add the rows between{or_zone}"
    if step % length:
        usual = f"but most steps are {_duration(length)}"
        return f"{place}: {follows}, {usual}; correct it, or give each row's length in a column step_hours{or_zone}"
    missing, first = int(step // length) - 1, series.name(i, int(length))
    if missing == 1:
        return f"{place}: {first} is missing before this row; add a row for it{or_zone}"
    last = series.name(i, step - int(length))
    return f"{place}: {first} to {last} are missing before this row; add those {missing:,} rows{or_zone}"


def _duration(seconds: float) -> str:
    unit, size = next(pair for pair in (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1)) if seconds % pair[1] == 0)
    return f"{seconds / size:,.0f} {unit}"
