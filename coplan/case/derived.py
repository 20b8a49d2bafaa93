"""Quantities that follow from a case's data, the same in every model of it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.components import gain, is_continuous, most_units, power_sources, unit_limits
from coplan.case.labels import coordinates, with_labels
from coplan.case.profiles import column_range, named_profiles, profile_factor, profile_range
from coplan.case.schema import CARRIERS, GROWTH, PLANTS, TABLES
from coplan.case.topology import islands
from coplan.errors import CoplanWarning


@once_per_case
def row_labels(case: Case, table: str) -> pd.Index:
    """The names of a table's rows, as the index of its dimension."""
    return getattr(case, table).index.rename(TABLES[table].dim)


@once_per_case
def labelled(case: Case, table: str) -> xr.Dataset:
    """A table as a Dataset over its dimension. Columns that change with the years have that dimension too."""
    frame, dim = getattr(case, table), TABLES[table].dim
    columns = {key: xr.Variable(dim, column.to_numpy(), fastpath=True) for key, column in frame.items()}
    data = xr.Dataset(columns, coordinates([row_labels(case, table)]))
    if table in GROWTH and len(case.years):
        data = data.assign({key: growth(case, factor) * data[key] for key, factor in GROWTH[table].items()})
    for column in data.variables.values():
        column.values.flags.writeable = False
    return data


def varied(case: Case, scenarios: xr.Dataset, table: str, column: str) -> xr.DataArray:
    """A column times its profiles, over whichever of year, level and scenario it differs in. NaN is no limit."""
    values, factor = labelled(case, table)[column], profile_factor(case, scenarios, table, column)
    if isinstance(factor, float):
        return values
    # A profile at zero switches off even what has no limit.
    return (factor * values).where(values.notnull() | (factor != 0), 0.0).transpose(..., TABLES[table].dim)


@once_per_case
def year_index(case: Case) -> pd.Index:
    """The years as whole numbers; empty for a case of one year."""
    return pd.Index([int(float(name)) for name in case.years.index], name="year", dtype=int)


@once_per_case
def growth(case: Case, factor: str) -> xr.DataArray | float:
    """A column of `years`; plain 1 if that changes nothing."""
    values = case.years[factor].to_numpy()
    return with_labels(values, [year_index(case)]) if (values != 1).any() else 1.0


@once_per_case
def _by_level(case: Case, column: str) -> xr.DataArray | float:
    return labelled(case, "levels")[column] if (case.levels[column] != 1).any() else 1.0


@once_per_case
def _component_factors(case: Case, table: str) -> xr.DataArray | float:
    """The factors in the `table:name` columns of the levels."""
    levels, rows = case.levels, getattr(case, table).index
    if not any(column.startswith(f"{table}:") for column in levels.columns):
        return 1.0
    factors = levels.reindex(columns=[f"{table}:{name}" for name in rows]).to_numpy(float)
    if np.isnan(factors).all():
        return 1.0
    return xr.DataArray(factors, coords=[levels.index.rename("level"), rows.rename(TABLES[table].dim)]).fillna(1.0)


def offer_factor(case: Case) -> xr.DataArray | float:
    """What multiplies the generators' linear and piecewise costs in each level."""
    return _by_level(case, "offer_factor")


def carbon_price_per_t(case: Case) -> xr.DataArray | float:
    """The price of CO2 in $/t."""
    return case.carbon.get("price_per_t", 0.0) * growth(case, "carbon_price")


def bid_per_mwh(case: Case) -> xr.DataArray:
    """What each load would pay for its first MWh; NaN if it does not bid."""
    return labelled(case, "loads").bid_per_mwh * _by_level(case, "bid_factor")


def worth_per_h(case: Case, bought_mw: xr.DataArray) -> xr.DataArray:
    """What so much power is worth to each bidding load, in $/h; 0 for the others."""
    return ((bid_per_mwh(case) - labelled(case, "loads").bid_slope / 2 * bought_mw) * bought_mw).fillna(0)


def firm_demand_mw(case: Case, scenarios: xr.Dataset) -> xr.DataArray:
    """The power that each load takes at any price."""
    loads = labelled(case, "loads")
    return demand_factor(case, scenarios, "power") * loads.p_min_mw.where(loads.bid_per_mwh.notnull(), loads.p_mw)


def flow_range(links: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Least and most MW through one unit of each pipe, compressor or valve, infinite where unlimited."""
    most = links.max_flow_mw.fillna(np.inf)
    least = np.maximum(links.min_flow_mw.fillna(-np.inf), -most)
    return least.where(links.direction != "forward", least.clip(lower=0)), most


def demand_mw(case: Case, scenarios: xr.Dataset, carrier: str) -> xr.DataArray:
    """One carrier's demand, over level, scenario and load."""
    where = CARRIERS[carrier]
    return demand_factor(case, scenarios, carrier) * labelled(case, where.table)[where.column]


def demand_factor(case: Case, scenarios: xr.Dataset, carrier: str) -> xr.DataArray:
    """What multiplies each load of one carrier, over level, scenario and load."""
    table, column = CARRIERS[carrier].table, CARRIERS[carrier].column
    factor = level_factor(case, table) * profile_factor(case, scenarios, table, column)
    return (factor * scenarios[f"{TABLES[table].dim}_factor"]).transpose("level", "scenario", ..., TABLES[table].dim)


@once_per_case
def highest_level_factor(case: Case, carrier: str) -> xr.DataArray:
    """The `level_factor` of each load of a carrier times its profile, in the year and weather where that is highest."""
    where = CARRIERS[carrier]
    return level_factor(case, where.table) * profile_range(case, where.table, where.column)[1]


@once_per_case
def level_factor(case: Case, table: str) -> xr.DataArray:
    """What the levels multiply each load of a table by, over level and load."""
    levels, rows = row_labels(case, "levels"), row_labels(case, table)
    factor = np.outer(case.levels.factor, np.ones(len(rows)))
    return with_labels(factor, [levels, rows]) * _component_factors(case, table)


def output_range_mw(case: Case, scenarios: xr.Dataset, slack: Any = None) -> tuple[xr.DataArray, xr.DataArray]:
    """Least and most output of one unit of each generator, by scenario; infinite where unlimited.

    Given which generators are `slack`, all others keep to their schedule as far as they can, unless they are marked
    `covers_losses`.
    """
    generators = labelled(case, "generators")
    available = scenarios.generator_factor * _component_factors(case, "generators")
    most = (varied(case, scenarios, "generators", "p_max_mw") * available).fillna(np.inf).where(available > 0, 0)
    least = least_output(case, "generators", varied(case, scenarios, "generators", "p_min_mw"), most)
    if slack is None:
        return least, most
    schedule = (
        varied(case, scenarios, "generators", "schedule_mw").where((generators.covers_losses == 0) & ~slack)
        * labelled(case, "levels").factor
    )
    schedule = np.minimum(np.maximum(schedule, least), most)
    return schedule.fillna(least), schedule.fillna(most)


def least_output(case: Case, table: str, least: xr.DataArray, most: xr.DataArray) -> xr.DataArray:
    """A unit gives no more than is available, whatever its least output; unless it can be switched off instead."""
    lowered, rows = least.clip(max=most), labelled(case, table)
    if "committable" not in rows or not rows.committable.any():
        return lowered
    return lowered.where(rows.committable == 0, least)


def loss_conductance(lines: pd.DataFrame) -> pd.Series:
    """G in p.u., with which one circuit of a DC model loses G·Δθ²."""
    return lines.r_pu.clip(lower=0) / (lines.r_pu**2 + lines.x_pu**2) / lines.tap


def emergency_rating(lines: pd.DataFrame) -> pd.Series:
    """One circuit's MVA after an outage; NaN where it has no limit."""
    return lines.emergency_mva.fillna(lines.rating_mva)


@once_per_case
def has_variable_rating(case: Case) -> np.ndarray:
    """The lines that have upratings, or a profile for their rating."""
    profiles = named_profiles(case, "lines", "rating_mva")
    return case.lines.index.isin(case.upratings.line) | (False if profiles is None else profiles != "")


def uprating_mva(case: Case, units: xr.DataArray) -> xr.DataArray:
    """What so many `units` of each uprating add to one circuit of each line."""
    added = (units * labelled(case, "upratings").rating_mva).transpose(..., "uprating")
    on_line = case.upratings.line.to_numpy()[:, None] == case.lines.index.to_numpy()
    indexes = [*(added.indexes[dim] for dim in added.dims[:-1]), row_labels(case, "lines")]
    return with_labels(np.where(on_line, added.to_numpy()[..., None], 0.0).sum(axis=-2), indexes)


def circuit_rating_mva(case: Case, scenarios: xr.Dataset, rating: pd.Series, uprated: xr.DataArray) -> xr.DataArray:
    """One circuit's limit in each snapshot, from its own `rating` and the units of upratings in service."""
    whole = uprating_mva(case, uprated) + rating.to_numpy()
    return (whole * profile_factor(case, scenarios, "lines", "rating_mva")).transpose(..., "line")


@once_per_case
def highest_rating_mva(case: Case) -> xr.DataArray:
    """One circuit's rating with every uprating, when its profile is highest; NaN where it has no limit."""
    units = with_labels(most_units(case, "upratings"), [row_labels(case, "upratings")])
    rating = uprating_mva(case, units) + case.lines.rating_mva.to_numpy()
    return rating.where(np.isfinite(rating)) * profile_range(case, "lines", "rating_mva")[1].max(axis=0)


def reverses_with_loss(links: pd.DataFrame) -> pd.Series:
    """The DC lines that lose a share of a flow which may run backward."""
    return (links.loss_fraction != 0) & ~(links.p_min_mw >= 0)


def possible(assets: pd.DataFrame) -> pd.DataFrame:
    """The rows that have, or may get, a unit."""
    return assets[assets.existing + assets.max_new + assets.get("continuous", 0) > 0]


def cost_pieces(points: pd.DataFrame) -> pd.DataFrame:
    """The lines between consecutive cost points: `generator`, `slope` in $/MWh and `intercept` in $/h."""
    ordered = points.sort_values(["generator", "p_mw"])
    steps = ordered.groupby("generator")[["p_mw", "cost_per_h"]].diff()
    slope = steps.cost_per_h / steps.p_mw
    pieces = ordered[["generator"]].assign(slope=slope, intercept=ordered.cost_per_h - slope * ordered.p_mw)
    return pieces[steps.p_mw.notna()]


def energised_buses(case: Case, units: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
    """Whether a source of power reaches each bus, with `units` in service by table, or else every candidate."""

    def in_service(table: str) -> np.ndarray:
        if units is not None and table in units:
            return np.asarray(units[table]) > 0
        count = most_units(case, table) if units is None else getattr(case, table).existing.to_numpy()
        return (count > 0) | is_continuous(case, table)

    buses, loads, lines = case.buses.index, case.loads, case.lines[in_service("lines")]
    island, sources = islands(buses, lines.from_bus, lines.to_bus), list(loads.bus[loads.p_mw < 0])
    for table, _, places in power_sources(case):
        sources += [bus for bus in places[in_service(table)] if bus]
    return np.isin(island, island[buses.get_indexer(sources)])


@once_per_case
def running_prices(case: Case, output_mw: float = 0.0) -> np.ndarray:
    """The sizes, in $/MWh, of those marginal costs and bids of a case that are not zero. They show its currency.

    Quadratic costs are taken at `output_mw`, or at the base power if that is more.
    """
    prices, carbon = [case.links.cost_per_mwh, case.loads.bid_per_mwh], case.carbon.get("price_per_t", 0.0)
    for table, port in PLANTS.items():
        costs = getattr(case, table).reindex(columns=["cost_per_mwh", "cost_per_mw2h", "co2_t_per_mwh"], fill_value=0.0)
        linear, square, co2 = costs.to_numpy(float).T
        if "cost_per_mwh" in TABLES[table].fields:
            linear = np.abs(column_range(case, table, "cost_per_mwh")).max(axis=0)
        most = np.minimum(abs(unit_limits(case, table, port)[1]), max(output_mw, case.base_mva))
        prices.append(abs(linear) + 2 * square * most + co2 * carbon)
    prices += [cost_pieces(case.cost_points).slope] if len(case.cost_points) else []
    sizes = np.abs(np.concatenate(prices))
    return sizes[sizes > 0]


def least_price(case: Case) -> float:
    """A price in $/MWh that is small for this case: a tenth of its lowest that is not zero, or else 1."""
    prices = np.array([*running_prices(case), *case.lost_load.values()])
    return float(prices[prices > 0].min() / 10) if prices.any() else 1.0


def with_lost_load_priced(case: Case) -> Case:
    """The case with a price on any lost load that has none, so that no demand makes it infeasible.

    That is 10,000 $/MWh, or ten times the highest marginal cost if that is more.
    """
    years, efficiency = case.years, 1 / _most_input_per_output(case)
    demand = nominal_demand_mw(case) * years[list(CARRIERS)].to_numpy().max(initial=1)
    factor = case.levels.offer_factor.to_numpy().max(initial=1) * years.filter(like="_price").to_numpy().max(initial=1)
    price = max(10_000.0, 10 * running_prices(case, demand).max(initial=0) * factor / efficiency)
    return quietly(case, lost_load={**{f"{carrier}_per_mwh": price for carrier in CARRIERS}, **case.lost_load})


def nominal_demand_mw(case: Case) -> float:
    """The sizes of all loads of all carriers together, each at the highest of the levels and of its profile."""
    sizes = (np.abs(column_range(case, where.table, where.column)).max(axis=0) for where in CARRIERS.values())
    return float(sum(size.sum() for size in sizes) * case.levels.factor.max())


def _most_input_per_output(case: Case) -> float:
    gains = [gain(case, table, port) for table in PLANTS for port in TABLES[table].ports]
    efficiency = case.converters.efficiency.to_numpy()
    return float(-np.concatenate([*gains, -1 / efficiency[efficiency > 0]]).min(initial=-1))


def quietly(case: Case, **parts: Any) -> Case:
    """`case.replace`, with no warning: any doubt about the data was raised when the case was made."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CoplanWarning)
        return case.replace(**parts)


def shifter_lines(case: Case) -> np.ndarray:
    """1 where a phase shifter stands in a line, over (shifter, line)."""
    return 1.0 * (case.lines.index.get_indexer(case.shifters.line)[:, None] == np.arange(len(case.lines)))
