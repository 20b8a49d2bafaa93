"""Columns that vary with the level, the year and the scenario, as their profiles say."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.labels import with_labels
from coplan.case.schema import TABLES
from coplan.case.time_checks import variant, variants

WEATHER = "weather"
"""The dimension of the case's own scenarios, where profiles differ between them. A study's scenarios then have a
`weather_share` of each: all of one, or for their mean a part of every one."""


@once_per_case
def _by_level(case: Case) -> pd.DataFrame:
    return case.profiles.reindex(case.levels.index)


@once_per_case
def named_profiles(case: Case, table: str, column: str) -> np.ndarray | None:
    """The profile of each row's `column`, or an empty name; None if no row has one."""
    field, rows = TABLES[table].fields.get(column), getattr(case, table)
    if field is None or field.profile not in rows or not (rows[field.profile] != "").any():
        return None
    return rows[field.profile].to_numpy()


def _labels(columns: Any) -> set[str]:
    return {label for column in columns for label in column.split("@")[1:]}


@once_per_case
def has_weather(case: Case) -> bool:
    """Whether any profile differs between the case's scenarios."""
    return bool(_labels(_by_level(case).columns) & set(case.scenarios.index))


@once_per_case
def _factors(case: Case, table: str, column: str) -> xr.DataArray | float:
    """Over level and row, and over year and weather where it differs between them."""
    if (names := named_profiles(case, table, column)) is None:
        return 1.0
    profiles = _by_level(case)
    known = variants(list(profiles.columns))
    labels = _labels(column for name in set(names) - {""} for column in known[name])
    years, weather = (index if labels & set(index) else [None] for index in (case.years.index, case.scenarios.index))
    wanted = [[[variant(profiles.columns, name, y, w) or "" for name in names] for w in weather] for y in years]
    # The position -1 of a row with no profile picks the column of ones.
    at = profiles.columns.get_indexer(np.ravel(wanted)).reshape(np.shape(wanted))
    values = np.column_stack([profiles.to_numpy(), np.ones(len(profiles))])[:, at].transpose(1, 0, 2, 3)
    indexes = [
        pd.Index([int(float(str(year))) for year in years], name="year") if years[0] is not None else None,
        profiles.index.rename("level"),
        pd.Index(weather, name=WEATHER, dtype=object) if weather[0] is not None else None,
        getattr(case, table).index.rename(TABLES[table].dim),
    ]
    kept = [index for index in indexes if index is not None]
    return with_labels(values.reshape([len(index) for index in kept]), kept)


def profile_factor(case: Case, scenarios: xr.Dataset, table: str, column: str) -> xr.DataArray | float:
    """What multiplies a column in each snapshot; plain 1 if no row has a profile for it."""
    factors = _factors(case, table, column)
    if isinstance(factors, float) or WEATHER not in factors.dims:
        return factors
    return factors.dot(scenarios.weather_share).transpose(..., TABLES[table].dim)


@once_per_case
def profile_range(case: Case, table: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that multiplies a column, over level and row, in any year and scenario."""
    shape = len(case.levels), len(getattr(case, table))
    if (names := named_profiles(case, table, column)) is None:
        return (np.broadcast_to(1.0, shape),) * 2
    profiles = _by_level(case)
    known, ones = variants(list(profiles.columns)), np.ones((len(profiles), 1))
    values = {name: profiles[known[name]].to_numpy() if name else ones for name in set(names)}
    least, most = (np.column_stack([end(values[name], axis=1) for name in names]) for end in (np.min, np.max))
    return least, most


def column_range(case: Case, table: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each row's column ever is, growth aside; NaN where it is empty."""
    values = getattr(case, table)[column].to_numpy(float)
    if named_profiles(case, table, column) is None:
        return values, values
    least, most = profile_range(case, table, column)
    ends = values * np.stack([least.min(axis=0), most.max(axis=0)])
    return ends.min(axis=0), ends.max(axis=0)


def profiles_of_year(case: Case, year: str) -> pd.DataFrame:
    """The profiles as they are in one year."""
    profiles, columns = case.profiles, {}
    for name in variants(list(profiles.columns)):
        for scenario in (None, *(case.scenarios.index if has_weather(case) else ())):
            found = variant(profiles.columns, name, year, scenario)
            if found is not None and (scenario is None or scenario in found.split("@")[1:]):
                columns[name if scenario is None else f"{name}@{scenario}"] = found
    return profiles[list(columns.values())].set_axis(pd.Index(list(columns), dtype=object), axis="columns")


def with_plain_profiles(case: Case) -> dict[str, pd.DataFrame]:
    """The part to replace, if any, so that the case holds without its years or its scenarios, for sizing alone."""
    profiles = case.profiles
    lacking = {name: columns for name, columns in variants(list(profiles.columns)).items() if name not in columns}
    plain = {name: profiles[columns].max(axis=1) for name, columns in lacking.items()}
    return {"profiles": pd.concat([profiles, pd.DataFrame(plain)], axis=1)} if plain else {}


def varies_by_year(case: Case) -> bool:
    """Whether any profile differs between the years."""
    return bool(_labels(_by_level(case).columns) & set(case.years.index))
