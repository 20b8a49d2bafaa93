"""Profiles as users have them: any spelling of time, zones, clock changes, leap days and weather years."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import coplan
from coplan.case.delimited import read_profile_file
from coplan.case.profile_table import read_profiles
from coplan.case.raw import RawTable

BERLIN = "Europe/Berlin"
HOURS = pd.date_range("2021-01-31", periods=48, freq="h")
NAMES = list(HOURS.strftime("%Y-%m-%d %H:%M"))
SPRING = pd.date_range("2021-03-27", "2021-03-29 23:00", freq="h", tz=BERLIN)
AUTUMN = pd.date_range("2021-10-30", "2021-11-01 23:00", freq="h", tz=BERLIN)


def attempt(given, levels=None, zone="", problems=None):
    """The table, its problems, and its warnings other than that a few hours stand for the year."""
    problems = problems or []
    raw = given if isinstance(given, RawTable) else RawTable(pd.DataFrame(given), "profiles")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_profiles(raw, None if levels is None else pd.Index(levels, dtype=object), zone, problems)
    return table, "\n".join(problems), "\n".join(str(w.message) for w in caught if "whole year" not in str(w.message))


def read(given, levels=None, zone="", warning=""):
    table, problems, warned = attempt(given, levels, zone)
    assert not problems
    assert warning in warned if warning else not warned
    return table


def refusal(given, levels=None, zone=""):
    return attempt(given, levels, zone)[1]


def rising(times=None, **columns):
    """A table whose one profile counts its rows."""
    columns = {key: list(values) for key, values in (columns or {"time": times}).items()}
    return pd.DataFrame({**columns, "wind": np.arange(len(next(iter(columns.values()))), dtype=float)})


def assert_rising(table, names):
    assert list(table.frame.columns) == ["wind"]
    assert list(table.frame.index) == list(names)
    assert table.frame.wind.tolist() == list(range(len(names)))


def local_names(times):
    return [time.isoformat(" ", "minutes") for time in times]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I %p",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H.%M",
        "%d-%m-%Y %H:%M:%S",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y at %I:%M%p",
        "%a %b %d %H:%M:%S %Y",
        "%d%b%Y %H:%M",
        "%H:%M %d/%m/%Y",
        "%d/%m/%Y - %H:%M",
        "%Y-%m-%d %H",
        "%Y%m%d%H",
        "%Y%m%d%H%M",
        "%Y%m%d:%H%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M",
    ],
)
def test_spellings(spelling):
    assert_rising(read(rising(HOURS.strftime(spelling))), NAMES)


SERIALS = (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
DATES = HOURS.strftime("%d/%m/%Y")


@pytest.mark.parametrize(
    "columns",
    [
        {"when": HOURS},
        {"when": HOURS.to_period("h")},
        {"when": HOURS - pd.to_timedelta(np.arange(48) % 2, unit="ms")},
        {"time": SERIALS},
        {"time": [f"{serial:.4f}".replace(".", ",") for serial in SERIALS]},
        {"time": [name.removesuffix(" 00:00") for name in NAMES]},
        {"time": [name.translate(str.maketrans("0123456789", "۰۱۲۳۴۵۶۷۸۹")) for name in NAMES]},
        {"time": [f"{date} {hour + 1:02}:00" for date, hour in zip(DATES, HOURS.hour, strict=True)]},
        {"time": [f"{name}-{(hour + 1) % 24:02}:00" for name, hour in zip(NAMES, HOURS.hour, strict=True)]},
        {"Date": DATES, "Hour": HOURS.hour},
        {"Date": DATES, "Hour Ending": HOURS.hour + 1},
        {"Date": DATES, "Time": HOURS.hour * 100},
        {"Date": DATES, "Time": HOURS.hour / 24},
        {"Date": HOURS.date, "Time": HOURS.time},
        {"Date": HOURS.normalize(), "Time": HOURS - HOURS.normalize()},
        {"Date": np.floor(SERIALS), "Hour": HOURS.hour},
        {"Date": HOURS.strftime("%Y%m%d").astype(int), "Hour": HOURS.hour},
        {"Datum": DATES, "von": HOURS.strftime("%H:%M"), "bis": HOURS.shift(1).strftime("%H:%M")},
        {"Year": HOURS.year, "Month": HOURS.month, "Day": HOURS.day, "Period": HOURS.hour + 1},
        {"Year": HOURS.year, "DOY": HOURS.day_of_year, "Hour": HOURS.hour, "Minute": HOURS.minute},
        {"": range(48), "time": NAMES, "note": ["x"] * 48},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_columns_of_time(columns):
    assert_rising(read(rising(**columns)), NAMES)


def test_frames_by_their_index():
    assert_rising(read(pd.DataFrame({"wind": range(48)}, HOURS)), NAMES)
    assert_rising(read(pd.DataFrame({"wind": range(48)}, HOURS.to_period("h"))), NAMES)
    assert_rising(read(pd.DataFrame({"wind": range(len(AUTUMN))}, AUTUMN)), local_names(AUTUMN))
    assert_rising(read({"wind": range(3)}), "012")
    assert_rising(read(rising(hour=[1, 2, 3])), "123")
    assert read(pd.DataFrame()).levels is None


def test_a_few_hours_stand_for_the_year():
    with pytest.warns(coplan.CoplanWarning, match="these 12 hours stand for the whole year"):
        times = pd.date_range("2021", periods=48, freq="15min")
        levels = read_profiles(RawTable(rising(times), "profiles"), None, "", []).levels
    assert levels.iloc[1].to_dict() == {
        "name": "2021-01-01 00:15",
        "hours": 182.5,
        "period": "year",
        "step_hours": 0.25,
    }


def test_times_without_a_year():
    table = read(rising(Month=HOURS.month, Day=HOURS.day, Hour=HOURS.hour), warning="no year")
    assert_rising(table, [name.replace("2021", "2001") for name in NAMES])


def test_day_and_month_are_told_apart_by_the_series():
    days = pd.date_range("2021-03-04", periods=48, freq="h")
    for spelling in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        assert read(rising(days.strftime(spelling))).frame.index[0] == "2021-03-04 00:00"
    assert "may be 2021-03-04 (day first) or 2021-04-03" in refusal(rising(days[:24].strftime("%d/%m/%Y %H:%M")))
    assert "may be" in refusal(rising(["01/01/2021", "02/01/2021", "03/01/2021"]))
    assert "2021-03-04 05:00 is missing" in refusal(rising(days.delete(5).strftime("%m/%d/%Y %H:%M")))


def test_dates_that_a_spreadsheet_swapped_are_not_sorted():
    days = pd.date_range("2021", periods=365)
    swapped = [day.strftime("%Y-%d-%m" if day.day <= 12 else "%d/%m/%Y") for day in days]
    assert "row 2, column time: 2021-02-01 00:00 is out of order" in refusal(rising(swapped))


def test_rows_are_sorted():
    assert_rising(read(rising(NAMES).sample(frac=1, random_state=0)), NAMES)
    clock = rising(AUTUMN.tz_localize(None))
    assert_rising(read(clock[::-1], zone=BERLIN), local_names(AUTUMN))
    assert "unclear which is which" in refusal(clock.sample(frac=1, random_state=0), zone=BERLIN)


@pytest.mark.parametrize("times", [SPRING, AUTUMN], ids=["spring", "autumn"])
def test_clock_changes(times):
    names, clock, utc = local_names(times), times.tz_localize(None), times.tz_convert("UTC")
    ranges = [f"{time:%d.%m.%Y %H:%M} - {time + pd.Timedelta(hours=1):%d.%m.%Y %H:%M}" for time in clock]
    of_the_day = pd.Series(1, clock.date).groupby(level=0).cumsum()
    for given, zone in [
        (rising(names), ""),
        (rising(times.strftime("%d %b %Y %H:%M %Z")), ""),
        (rising([f"{text} (CET/CEST)" for text in ranges]), ""),
        (rising(**{"MTU (CET/CEST)": ranges}), ""),
        (rising(clock), BERLIN),
        (rising(utc.strftime("%Y-%m-%dT%H:%MZ")), BERLIN),
        (rising(utc.as_unit("s").asi8), BERLIN),
        (rising(utc_time=utc.tz_localize(None), local_time=clock), BERLIN),
        (rising(date=clock.date, hour=clock.hour), BERLIN),
        (rising(date=clock.date, hour=of_the_day), BERLIN),
    ]:
        assert_rising(read(given, zone=zone), names)
    standard = times.tz_convert("Etc/GMT-1").tz_localize(None)
    assert_rising(read(rising(standard), zone=BERLIN, warning="standard time (UTC+01:00)"), names)
    assert "set time_zone" in refusal(rising(clock))
    assert f"{names[40]} is missing" in refusal(rising(clock.delete(40)), zone=BERLIN)


def test_long_steps_meet_the_repeated_hour_once():
    times = pd.date_range("2021-11-06", periods=24, freq="3h", tz="UTC").tz_convert("America/New_York")
    assert_rising(read(rising(times.tz_localize(None)), zone="America/New_York"), local_names(times))


def test_offsets_behind_utc_are_not_ranges():
    names = ["2021-03-14 01:00-05:00", "2021-03-14 03:00-04:00"]
    assert_rising(read(rising(names)), names)


def test_an_empty_row_for_the_skipped_hour():
    given = rising(SPRING.tz_localize(None))
    skipped = pd.DataFrame({"time": [pd.Timestamp("2021-03-28 02:00")], "wind": [np.nan]})
    assert_rising(read(pd.concat([given[:26], skipped, given[26:]]), zone=BERLIN), local_names(SPRING))


def test_steps_of_other_lengths():
    def steps(given, zone=""):
        return read(given, zone=zone).levels.step_hours.tolist()

    assert steps(rising(HOURS[:9:3])) == [3, 3, 3]
    assert steps(rising(["2021-03-26", "2021-03-27", "2021-03-28"]), BERLIN) == [24, 24, 23]
    assert steps(rising(["Jan 2021", "Feb 2021", "Mar 2021"])) == [744, 672, 744]
    assert steps(rising(["2021-01-31", "2021-02-28", "2021-03-31"])) == [744, 672, 744]
    assert steps(rising(date=["2021-01-01"] * 48, period=range(1, 49))) == [0.5] * 48
    assert steps(rising(time=HOURS[[0, 1, 4]], step_hours=[1, 3, 2])) == [1, 3, 2]
    assert "whose step_hours is 2" in refusal(rising(time=HOURS[[0, 1, 4]], step_hours=[1, 2, 2]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (rising(HOURS.delete(5)), "row 6, column time: 2021-01-31 05:00 is missing"),
        (rising(HOURS.delete([5, 6, 7])), "2021-01-31 05:00 to 2021-01-31 07:00 are missing"),
        (rising(HOURS.insert(6, HOURS[5])), "row 7, column time: 2021-01-31 05:00 is repeated from row 6"),
        (rising([*NAMES[:5], "2021-01-31 04:20"]), "is 20 min after 2021-01-31 04:00, but most steps are 1 h"),
        (rising([*NAMES, "Total"]), "row 49, column time: 'Total' is not a timestamp"),
        (rising([*NAMES, ""]), "row 49, column time: is empty"),
        (rising(["2021-02-28", "2021-02-29"]), "row 2, column time: '2021-02-29' is not a day"),
        (rising(["1399/01/01", "1399/01/02"]), "Gregorian"),
        (rising([f"{name} IST" for name in NAMES]), "the zone 'IST' is unclear"),
        (rising([NAMES[0] + "Z", NAMES[1]]), "has no offset"),
        (rising(hour=[1, 2, 4]), "3 is missing"),
        (rising(hour=range(9000)), "over a year"),
        (rising(name=["peak", "base"]), "levels table"),
        ({"time": NAMES[:2], "wind": ["1", ""]}, "row 2, column wind (at 2021-01-31 01:00): is empty"),
        ({"time": NAMES[:2], "wind": ["1", "1_0"]}, "'1_0' is not a number"),
        ({"time": NAMES[:2], "wind": ["1", "1,500"]}, "ambiguous"),
        ({"time": NAMES[:2], "wind": [1, np.inf]}, "is infinite"),
        ({"time": NAMES, "wind": [1] + [None] * 47}, "37 more like these"),
        ({"time": NAMES, "wind": 1, "weekday": "Mon"}, "start its name with note_"),
        (pd.DataFrame([[1, 2]], columns=["wind", "wind "]), "column wind: appears twice"),
    ],
)
def test_faults_name_their_place(given, message):
    assert message in refusal(given)


def test_an_unknown_zone():
    assert "did you mean 'Europe/Berlin'" in refusal(rising(NAMES), zone="Berlin")


@pytest.mark.parametrize("step", ["h", "D"])
@pytest.mark.parametrize("zone", ["", BERLIN])
def test_a_missing_leap_day(step, zone):
    times = pd.date_range("2020-02-25", "2020-03-03", freq=step)
    table = read(rising(times[times.day != 29]), zone=zone, warning="29 February 2020 has no rows")
    assert table.levels.step_hours.nunique() == 1


@pytest.mark.parametrize(("start", "zone"), [("2019-01-01", "America/New_York"), ("2019-07-01", "")])
def test_weather_years(start, zone):
    times = pd.date_range(start, start.replace("2019", "2021"), freq="6h", tz="UTC")
    table, problems, warned = attempt(rising(times), zone=zone)
    assert not problems and "29 February of 2020 is left out" in warned and "starts a further year" in warned
    assert table.weather_years == ("2019", "2020") and table.levels.hours.sum() == 8760
    kept = np.flatnonzero((times.month != 2) | (times.day != 29))[:-1]
    assert [*table.frame["wind@2019"], *table.frame["wind@2020"]] == kept.tolist()
    assert "only a part of a further year" in refusal(rising(times[:-9]))
    assert "has a label after @" in refusal(rising(times).rename(columns={"wind": "wind@dry"}))


def test_one_leap_year_is_whole():
    table = read(rising(pd.date_range("2020", periods=366)))
    assert table.levels.hours.sum() == 8784 and not table.weather_years


def test_rows_meet_the_cases_own_levels():
    assert_rising(read(rising(block=["b", "a", "c"]), ["a", "b"]), "bac")
    assert_rising(read(rising(block=[2, 1]), ["1", "2"]), "21")
    assert_rising(read({"wind": [0, 1]}, ["1", "0x"]), ["1", "0x"])
    assert_rising(read(rising(HOURS.strftime("%m/%d/%Y %I:%M %p")), NAMES[::7]), NAMES)
    assert_rising(read(rising(AUTUMN.tz_convert("UTC")), local_names(AUTUMN)), local_names(AUTUMN))
    assert "may be" in refusal(rising(["01/02/2021", "02/01/2021"]), ["2021-01-02"])
    assert "may be" in refusal(rising(["01/02/2021", "02/01/2021"]))
    assert "no row for the level 'c'" in refusal(rising(name="ab"), list("abc"))
    assert "levels=None" in refusal({"wind": [0, 1]}, list("abc"))
    assert "'a' is repeated from row 1" in refusal(rising(name="aba"), list("ab"))


A, B = NAMES[:2]


@pytest.mark.parametrize(
    ("text", "header"),
    [
        (f",wind\n{A},0.5\n{B},1.25\n", "wind"),
        (f",7\n{A},0.5\n{B},1.25\n", "7"),
        (f"Wind, hourly\nLatitude,45.1\nCreated,2021-05-01\n\nwhen,wind\n{A},0.5\n{B},1.25\n", "wind"),
        (f"sep=;\nWind, 2021;\nZeit;Wind (MW)\n{A};0,5\n{B};1,250\n", "Wind (MW)"),
        (f"time\twind\tnote\n{A}\t0,5\ta;b\n{B}\t1,25\t\n", "wind"),
        (f'"time","wind"\n"{A}","0,5"\n"{B}","1,25"\n', "wind"),
        (f"time,wind\n,MW\n{A},0.5\n{B},1.25\n", "wind"),
        ("Year,Month,Day,Period,7\n2021,1,31,1,0.5\n2021,1,31,2,1.25\n", "7"),
        ("A title\nLatitude;45\nhour;wind\n1;0,5\n2;1,25\n", "wind"),
        ("wind\n0.5\n1.25\n", "wind"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*row of units")
def test_layouts_of_a_file(tmp_path, text, header):
    (tmp_path / "p.csv").write_text(text)
    problems = []
    table, found, _ = attempt(read_profile_file(tmp_path / "p.csv", problems), problems=problems)
    assert not found and table.frame.to_dict("list") == {header: [0.5, 1.25]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{A},0.5\n{B},1\n", "has no header row"),
        ("0.5,1\n0.25,1\n", "has no header row"),
        (f"time;wind\n{A};1.500\n{B};2\n", "p.csv, row 2, column wind (at 2021-01-31 00:00): '1.500' is ambiguous"),
        (f"time,wind\n{A},\n{B},2\n", "p.csv, row 2, column wind"),
        (f"time,wind\n{A},0,5\n{B},1,5\n", "more cells than the header"),
    ],
)
def test_faults_of_a_file(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    problems = []
    assert message in attempt(read_profile_file(tmp_path / "p.csv", problems), problems=problems)[1]


def small_case(**parts):
    plant = {"continuous": 1, "existing": 0.5, "min_new": 0.25, "max_new": np.inf, "cost_per_mwh_profile": "wind"}
    return coplan.Case(
        buses={"name": ["a"]},
        loads={"name": ["town"], "bus": "a", "p_mw": 1, "profile": "wind"},
        generators={"name": ["plant"], "bus": "a", "p_max_mw": 1, "cost_per_mwh": 1, **plant},
        **parts,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", ["case", "case.xlsx"])
@pytest.mark.parametrize("names", [["day", "=<&> _x0041_", "007"], ["1", "2", "3"], local_names(AUTUMN[25:28])])
def test_a_saved_case_reads_back_equal(tmp_path, target, names):
    headers = ["wind", "=A1", "7", "time", "hour", "level", "a;b"]
    profiles = pd.DataFrame(np.random.default_rng(0).random((3, 7)) * 10.0 ** np.arange(-6, 15, 3), names, headers)
    case = small_case(levels={"name": names, "hours": 2920}, profiles=profiles.rename_axis("name"))
    for _ in range(2):
        case.save(tmp_path / target)
    assert list(case.profiles) == headers and coplan.load_case(tmp_path / target) == case


@pytest.mark.filterwarnings("ignore:.*whole year")
def test_a_sheet_with_dates_and_times(tmp_path):
    path = tmp_path / "case.xlsx"
    small_case(profiles=rising(HOURS), time_zone=BERLIN).save(path)
    book = openpyxl.load_workbook(path)
    del book["levels"], book["profiles"]
    sheet = book.create_sheet("Profiles")
    for row in (["Measured in 2021"], [], ["Date", "Time", "wind"]):
        sheet.append(row)
    for number, time in enumerate(HOURS):
        sheet.append([time.date(), time.time(), number])
    book.save(path)
    assert coplan.load_case(path) == small_case(profiles=rising(HOURS), time_zone=BERLIN)
    sheet["C9"] = datetime.date(2021, 5, 1)
    book.save(path)
    with pytest.raises(coplan.InputError, match=r"sheet Profiles, row 9, column wind .*is a date"):
        coplan.load_case(path)


@pytest.mark.filterwarnings("ignore:.*whole year")
def test_profiles_by_their_path(tmp_path):
    rising(HOURS).to_csv(tmp_path / "wind.csv")
    assert small_case(profiles=tmp_path / "wind.csv") == small_case(profiles=rising(HOURS))
    for name, message in [("none.csv", "cannot be read"), ("wind.xlsx", "save its sheet as CSV")]:
        with pytest.raises(coplan.InputError, match=message):
            small_case(profiles=tmp_path / name)
