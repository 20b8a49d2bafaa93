"""Checks of profiles, of the columns that name them, and of the sequence of periods."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from coplan.case import cells
from coplan.case.fields import Field, suggestion
from coplan.case.operation_checks import Tables
from coplan.case.raw import RawTable
from coplan.case.schema import LOADS, TABLES
from coplan.errors import warn

_SIGNED = ("p_min_mw", "p_max_mw", "min_mw", "max_mw", "min_fill", "max_fill")
_IMPLAUSIBLE_AVAILABILITY, _IMPLAUSIBLE_DEMAND = 1.5, 10
_NO_PROFILES = "the case has none: add that table, or name a CSV file after the case, as in grid.xlsx hours.csv"


def variant(columns: pd.Index, profile: str, year: str | None, scenario: str | None) -> str | None:
    """The column that holds a profile in a year and scenario: the most specific that there is."""
    for labels in ((year, scenario), (scenario, year), (scenario,), (year,), ()):
        if None not in labels and (name := "@".join([profile, *map(str, labels)])) in columns:
            return name
    return None


def variants(columns: Sequence[str]) -> dict[str, list[str]]:
    """The columns of each profile."""
    found: dict[str, list[str]] = {}
    for column in columns:
        found.setdefault(column.partition("@")[0], []).append(column)
    return found


def check_time(tables: Tables, sources: Mapping[str, RawTable], changed: set[str], problems: list[str]) -> None:
    """Add faults to `problems`, and respell the names of profiles as their columns are spelt."""
    profiles, levels = tables["profiles"], tables["levels"]
    if changed & {"profiles", "levels", "years", "scenarios"} and len(profiles):
        problems += _profile_faults(tables, sources["profiles"].place)
    known = variants(list(profiles.columns))
    for table, rows in tables.items():
        for field in TABLES[table].columns if len(rows) and changed & {table, "profiles"} else ():
            if field.profile in rows and (rows[field.profile] != "").any():
                problems += _reference_faults(table, rows, field, profiles, known, sources[table])
    if len(sequence := tables["sequence"]) and changed & {"sequence", "levels"}:
        periods = levels.period.where(levels.period != "", levels.index).unique()
        for row in np.flatnonzero(~sequence.period.isin(periods) & (sequence.period != ""))[:20]:
            name = sequence.period.iloc[row]
            problems.append(
                f"{sources['sequence'].at(row, 'period')}: {name!r} is no period; {suggestion(name, periods)}"
            )
        if len(missing := np.setdiff1d(periods, sequence.period)):
            problems.append(f"{sources['sequence'].place}: lacks the period {missing[0]!r}; list each at least once")
    alone = levels.index[levels.period == ""]
    for row in np.flatnonzero(levels.period.isin(alone) & (levels.period != ""))[:1]:
        place = sources["levels"].at(row, "period")
        problems.append(f"{place}: is also the name of a level that stands alone; rename one of them")


def _profile_faults(tables: Tables, place: str) -> Iterator[str]:
    profiles, years, scenarios = tables["profiles"], tables["years"].index, tables["scenarios"].index
    if len(missing := tables["levels"].index.difference(profiles.index, sort=False)):
        yield f"{place}: has no row for the level {missing[0]!r}; add one, or replace the profiles with the levels"
    for column in profiles.columns:
        for label in column.split("@")[1:]:
            if label in years and label in scenarios:
                yield f"{place}, column {column}: {label} is both a year and a scenario; rename the scenario"
            elif label not in years and label not in scenarios:
                warn(f"{place}, column {column}: is not used, as no year or scenario is called {label!r}")
    for profile, columns in variants(list(profiles.columns)).items():
        for year in (years if len(years) else [None]) if profile not in columns else ():
            for scenario in scenarios if len(scenarios) else [None]:
                if variant(profiles.columns, profile, year, scenario) is None:
                    wanted = "@".join(filter(None, [profile, year, scenario]))
                    yield f"{place}: has no column for {wanted}; add it, or a plain {profile} for all the others"
                    return


def _reference_faults(
    table: str, rows: pd.DataFrame, field: Field, profiles: pd.DataFrame, known: dict[str, list[str]], raw: RawTable
) -> Iterator[str]:
    by_key = {cells.match_key(name): name for name in known}
    names = [name if name in known else by_key.get(cells.match_key(name), name) for name in rows[field.profile]]
    rows[field.profile] = pd.Series(names, rows.index, dtype=object)
    for row, (name, value) in enumerate(zip(names, rows[field.name], strict=True)):
        place = raw.at(row, field.profile)
        if name and name not in known:
            yield f"{place}: {name!r} is not a column of profiles; {suggestion(name, known) if known else _NO_PROFILES}"
        elif name and len(profiles):
            factors = profiles[known[name]].to_numpy()
            if (value == 0 and table != "lines") or (np.isnan(value) and field.profile != "profile"):
                warn(f"{place}: has no effect, as it multiplies {field.name}; set that to 1 to use it as it is")
            elif np.isnan(value):
                warn(f"{place}: has no effect but where it is 0, as it multiplies {field.name}, which is empty")
            elif fault := _range_fault(table, field, value, factors):
                worst = profiles.index[np.flatnonzero(fault[0].any(axis=1))[0]]
                yield f"{place}: at {worst}, {name!r} {fault[1]}"
            elif (table, field.profile) == ("generators", "profile") and (
                factors.min() < 0 or (factors.max() > _IMPLAUSIBLE_AVAILABILITY and value != 1)
            ):
                warn(
                    f"{place}: {name!r} runs from {factors.min():g} to {factors.max():g}, and multiplies "
                    f"{field.name}; if it is in MW or percent, divide it, or set {field.name} to 1"
                )
            elif table in LOADS and field.profile == "profile" and factors.max() > _IMPLAUSIBLE_DEMAND and value > 1:
                warn(
                    f"{place}: {name!r} runs up to {factors.max():g}, and multiplies {field.name}; if it is in MW or "
                    f"percent, divide it by its peak, or set {field.name} to this load's share of it"
                )


def _range_fault(table: str, field: Field, value: float, factors: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Where a profile takes a column out of its range, and what to say of it."""
    if table in LOADS and (factors < 0).any():
        return factors < 0, "is negative; enter what is injected as a second load, with a negative demand"
    if (table == "converters" and field.name.startswith("efficiency")) and (factors < 0).any():
        return factors < 0, f"is negative; give {field.name} the sign, and keep the profile at 0 or more"
    if table == "links" and field.name == "p_min_mw" and (factors < 0).any():
        return factors < 0, "is negative; give p_min_mw the sign, and keep the profile at 0 or more"
    wrong = field.out_of_range(factors * value) & (field.name not in _SIGNED or field.low == 0)
    return (wrong, f"takes {field.name} out of its range; the product must be {field.range}") if wrong.any() else None
