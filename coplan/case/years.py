"""A case over several years: what each year is worth, what builds cost, and which units serve when.

Builds are counted cumulatively: the new units that a row has got by each year. A case with no years has no such
dimension, and its money is that of one year.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.components import times
from coplan.case.derived import labelled, quietly, row_labels, year_index
from coplan.case.gases import conversions, linepack_constant, weymouth_constant
from coplan.case.labels import with_labels
from coplan.case.profiles import profiles_of_year, varies_by_year, with_plain_profiles
from coplan.case.schema import ASSETS, GROWTH, TABLES

Builds = Mapping[str, xr.DataArray]
"""For each asset table, the new units of every row, by each year."""
_YEAR_COLUMNS = ("earliest_year", "latest_year", "start_year", "retire_year")


@once_per_case
def year_weights(case: Case) -> xr.Dataset:
    """The `span_years` that each year stands for, and the `present_worth` of 1 $ a year over those."""
    years = year_index(case)
    if years.empty:
        return xr.Dataset()
    gaps = np.diff(years)
    span = xr.DataArray(
        case.years.duration.fillna(pd.Series([*gaps, [1, *gaps][-1]], case.years.index)).to_numpy(), [years]
    )
    worth = _discount(case) / _annuity(case.discount_rate, span)
    worth = worth.copy(data=case.years.weight.fillna(pd.Series(worth.to_numpy(), case.years.index)).to_numpy())
    return xr.Dataset({"span_years": span * 1.0, "present_worth": worth})


def _discount(case: Case) -> xr.DataArray:
    years = year_index(case)
    return xr.DataArray((1 + case.discount_rate) ** -(years - years[0]).to_numpy(float), coords=[years])


def _annuity(rate: float, years: Any) -> Any:
    """The payment at the start of each of so many years that is worth 1 $ now."""
    return rate / (1 + rate) / (1 - (1 + rate) ** (-1.0 * years)) if rate else 1 / years


@once_per_case
def annual_cost(case: Case, table: str) -> xr.DataArray:
    """$ a year for each new unit: as given, or its capital cost spread over its lifetime."""
    assets = getattr(case, table)
    spread = assets.capital_cost.to_numpy() * _annuity(case.discount_rate, assets.lifetime_years.to_numpy())
    return _by_year(case, table, np.where(np.isnan(spread), assets.annual_cost.to_numpy(), spread))


@once_per_case
def outlay(case: Case, table: str) -> xr.DataArray:
    """What each new unit takes from the budget of the year in which it is built."""
    assets = getattr(case, table)
    return _by_year(case, table, assets.capital_cost.fillna(assets.annual_cost).to_numpy())


@once_per_case
def serving(case: Case, table: str) -> xr.DataArray:
    """Whether a unit built in `built_year` serves in `year`."""
    years = year_index(case)
    age = (_years(case) - years.to_numpy())[..., None]
    serves = (age >= 0) & ~(age >= getattr(case, table).lifetime_years.to_numpy())
    return with_labels(serves, [years, years.rename("built_year"), row_labels(case, table)])


@once_per_case
def present_cost(case: Case, table: str) -> xr.DataArray:
    """What a unit built in each year adds to the objective."""
    yearly = annual_cost(case, table)
    if case.years.empty:
        return labelled(case, table).capital_cost.fillna(yearly) if case.horizon_end == "sunk" else yearly
    cost = (serving(case, table) * year_weights(case).present_worth).sum("year").rename(built_year="year") * yearly
    whole = labelled(case, table).capital_cost * _discount(case)
    cost = whole.fillna(cost) if case.horizon_end == "sunk" else np.fmin(cost, whole)
    return cost.transpose("year", ...)


def timing_doubts(case: Case) -> Iterator[str]:
    """Where the years cannot do as the assets' columns ask."""
    years = year_index(case).to_numpy()
    for table in ASSETS:
        if (assets := getattr(case, table)).empty:
            continue
        if not len(years):
            if assets.earliest_year.count() or assets.retire_year.count():
                yield f"{table}: the case has no years table, so earliest_year and retire_year have no effect"
            if assets.latest_year.count() or assets.start_year.count():
                yield f"{table}: the case has no years table, so latest_year and start_year have no effect"
            continue
        lives = assets.lifetime_years.where(assets.max_new > 0).to_numpy()
        ends = np.vstack([assets.retire_year, years[:, None] + lives])
        inside = (
            (ends > years[0]) & (ends < years[-1] + float(year_weights(case).span_years[-1])) & ~np.isin(ends, years)
        )
        if inside.any():
            name = assets.index[inside.any(axis=0)][0]
            yield f"{table}: units such as {name!r} may end within a row of years, and serve all of it; add rows"


@once_per_case
def most_builds(case: Case, table: str) -> xr.DataArray:
    """The most new units that each row may have by each year."""
    assets = getattr(case, table)
    return _by_year(case, table, times(assets.max_new.to_numpy(), ~(_years(case) < assets.earliest_year.to_numpy())))


@once_per_case
def least_builds(case: Case, table: str) -> xr.DataArray:
    """The new units that each row must have by each year."""
    return np.minimum(most_builds(case, table), getattr(case, table).min_new.to_numpy())


@once_per_case
def too_late(case: Case, table: str) -> xr.DataArray:
    """Whether each year is after a row's `latest_year`."""
    return _by_year(case, table, _years(case) > getattr(case, table).latest_year.to_numpy())


@once_per_case
def old_units(case: Case, table: str) -> xr.DataArray:
    """The existing units that are there already, and have not retired."""
    assets = getattr(case, table)
    gone = (_years(case) >= assets.retire_year.to_numpy()) | (_years(case) < assets.start_year.to_numpy())
    return _by_year(case, table, assets.existing.to_numpy() * ~gone)


@once_per_case
def most_in_service(case: Case, table: str) -> xr.DataArray:
    """The most units that each row can have in each year, under any plan."""
    most = most_builds(case, table)
    if len(year_index(case)):
        may_build = ((most > 0) & ~too_late(case, table)).rename(year="built_year")
        most = most.where((serving(case, table) & may_build).any("built_year"), 0)
    return old_units(case, table) + most


def _years(case: Case) -> Any:
    """The years as a column; NaN, which is neither before nor after any, if the case has none."""
    return np.nan if year_index(case).empty else year_index(case).to_numpy()[:, None]


def _by_year(case: Case, table: str, values: np.ndarray) -> xr.DataArray:
    return with_labels(values, [year_index(case), row_labels(case, table)][-values.ndim :])


def built_in(builds: xr.DataArray) -> xr.DataArray:
    """The units built in each year, from those built by it."""
    return builds - builds.shift(year=1, fill_value=0) if "year" in builds.dims else builds


def units_in_service(case: Case, table: str, builds: xr.DataArray) -> xr.DataArray:
    """Old and new units together."""
    new = builds.transpose(..., TABLES[table].dim).to_numpy()
    if len(year_index(case)):
        new = (np.diff(new, axis=0, prepend=0) * serving(case, table).to_numpy()).sum(axis=1)
    return _by_year(case, table, old_units(case, table).to_numpy() + new - converted_units(case, table, builds))


def converted_units(case: Case, table: str, builds: xr.DataArray) -> Any:
    """The old units that each pipe has given up to another gas. They stay converted, however long they serve there."""
    if table != "pipes" or not conversions(case).any():
        return 0
    return np.minimum(builds.transpose(..., "pipe").to_numpy() @ conversions(case), old_units(case, table).to_numpy())


def planned_case(case: Case, builds: Builds, year: int | None = None) -> Case:
    """The case of one year, by default the last, with the plan's units in service and no longer on offer.

    Upratings have become part of their lines' ratings.
    """
    at = {} if case.years.empty else {"year": year_index(case)[-1] if year is None else year}
    tables = _grown(case, case.years.iloc[year_index(case).get_loc(at["year"])]) if at else {}
    for table, built in builds.items():
        if built.size and (at or built.any()):
            assets = tables.get(table, getattr(case, table))
            units, left = units_in_service(case, table, built).sel(at), assets.max_new - built.sel(at).to_numpy()
            tables[table] = assets.assign(existing=units.to_numpy().clip(min=0), max_new=left.clip(lower=0), min_new=0)
    if at:
        for table in ASSETS:
            if len(assets := tables.get(table, getattr(case, table))):
                tables[table] = assets.assign(**dict.fromkeys(_YEAR_COLUMNS, np.nan))
        tables |= _rules_of_year(case, at["year"])
    if len(upratings := tables.get("upratings", case.upratings)):
        lines = tables.get("lines", case.lines)
        added = (upratings.existing * upratings.rating_mva).groupby(upratings.line).sum()
        added = added.reindex(lines.index, fill_value=0.0)
        tables["lines"] = lines.assign(rating_mva=lines.rating_mva + added, emergency_mva=lines.emergency_mva + added)
        tables["upratings"] = upratings.assign(existing=0)
    if "pipes" in tables and conversions(case).any():
        tables["pipes"] = _after_conversions(case, tables["pipes"])
    if len(stores := tables.get("stores", case.stores)):
        there = most_in_service(case, "stores").sel(at).to_numpy() > 0
        initial = stores.initial_mwh * (there & (stores.existing + stores.continuous > 0))
        tables["stores"] = stores.assign(initial_mwh=initial, inflow_mw=stores.inflow_mw * there)
    return quietly(case, **tables, years=None)


def _after_conversions(case: Case, pipes: pd.DataFrame) -> pd.DataFrame:
    """The planned `pipes`, in which a conversion that is made, or has nothing left to convert, is a plain pipe."""
    left = pipes.converts.map(pipes.existing)
    plain = (pipes.converts != "") & ((pipes.existing > 0) | (left == 0))
    constants = {"k_mw_per_bar": weymouth_constant(case), "linepack_mwh_per_bar": linepack_constant(case)}
    changes = {"converts": "", "max_new": 0, **constants}
    return pipes.assign(**{column: pipes[column].where(~plain, value) for column, value in changes.items()})


def _rules_of_year(case: Case, year: int) -> dict[str, pd.DataFrame]:
    """The profiles, shares and limits of one year, as those of a case with no years."""
    shares, limits, terms, parts = case.shares, case.limits, case.limit_terms, {}
    if varies_by_year(case):
        parts["profiles"] = profiles_of_year(case, case.years.index[year_index(case).get_loc(year)])
    if len(shares):
        parts["shares"] = shares[~(shares.earliest_year > year)].assign(earliest_year=np.nan)
    if len(limits):
        limits = limits[(limits.in_year.fillna(year) == year) & (limits.over == "year")].assign(in_year=np.nan)
        parts |= {"limits": limits, "limit_terms": terms[terms.limit.isin(limits.index)]}
    return parts


@once_per_case
def peak_case(case: Case) -> Case:
    """A one-year case with every demand and capacity at its highest."""
    if case.years.empty:
        return case
    parts = _grown(case, case.years.max(numeric_only=True)) | with_plain_profiles(case)
    return quietly(case, **parts, years=None, limits=None, limit_terms=None)


def _grown(case: Case, factors: pd.Series) -> dict[str, Any]:
    """The parts of a case that a year's factors change."""
    tables = {}
    for table, columns in GROWTH.items():
        if len(frame := getattr(case, table)):
            tables[table] = frame.assign(**{key: frame[key] * float(factors[by]) for key, by in columns.items()})
    growing = {"price_per_t": "carbon_price", "cap_t": "carbon_cap"}
    return {**tables, "carbon": {key: value * float(factors[growing[key]]) for key, value in case.carbon.items()}}


def by_year(case: Case, builds: Builds, function: Callable[[Case, dict], Any]) -> Any:
    """Call `function` with each year's planned case and its selector, and join what it returns along `year`."""
    if case.years.empty:
        return function(planned_case(case, builds), {})
    parts = [function(planned_case(case, builds, year), {"year": year}) for year in year_index(case)]
    if any(part is None for part in parts):
        return None
    return xr.concat([part.drop_vars("year", errors="ignore") for part in parts], year_index(case), join="exact")
