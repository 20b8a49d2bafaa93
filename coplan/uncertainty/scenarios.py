"""A case's scenarios: the mean, the planner's own table, or reduced Monte Carlo draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.derived import highest_level_factor
from coplan.case.profiles import WEATHER, has_weather
from coplan.case.schema import CARRIERS, TABLES, UNCERTAIN_TABLES, WIND
from coplan.case.settings import UNCERTAINTY, with_defaults
from coplan.case.time_checks import variant, variants
from coplan.errors import InputError, warn
from coplan.uncertainty import reduction, sampling
from coplan.uncertainty.points import two_points

MOST_FOR_KANTOROVICH = 20_000
"""The reduction holds a distance for every pair of draws: 3.2 GB at this size."""
_LEAST_WEIGHT = 1e-12


def scenario_count(case: Case, wanted: int | None) -> int:
    """The most scenarios that `make_scenarios` will give, without drawing any."""
    if listed := len(case.scenarios):
        return min(wanted or listed, listed)
    options = with_defaults(case.uncertainty, UNCERTAINTY)
    return (wanted or options["scenarios"]) if _Inputs(case, options).is_random else 1


def make_scenarios(case: Case, wanted: int | None = None, seed: int | None = None, quiet: bool = False) -> xr.Dataset:
    """The scenarios of a case, with `wanted` and `seed` in place of its own.

    Returns `probability`, and for each of loads, gas_loads, heat_loads and generators a `<dim>_factor`
    on its demand or capacity. The attributes give the `source`, the number of `samples` and the
    `distance_mw` between those and the scenarios kept. `quiet` is for a case whose doubts were raised already.
    """
    options = with_defaults(case.uncertainty, UNCERTAINTY)
    seed = seed_of(case, seed)
    inputs = _Inputs(case, options)
    keep = scenario_count(case, wanted)
    describes_wind = options["wind_mean"] != 1 or options["wind_std"]
    if describes_wind and len(case.generators) and not inputs.is_wind.any() and not quiet:
        warn("[uncertainty] describes wind, but no generator has the carrier `wind`; all run at full availability")
    if wanted is not None and wanted > keep:
        reason = "lists no more" if len(case.scenarios) else "has no [uncertainty] to draw them from"
        warn(f"{wanted} scenarios were asked for, but the case {reason}; planning over {keep}")
    if len(case.scenarios):
        source, names = "table", list(case.scenarios.index)
        factors, weights = inputs.from_table(case.scenarios)
        if keep == 1 < len(names):
            return inputs.dataset((weights @ factors)[None], np.ones(1), ["mean"], "mean", len(names))
    elif keep == 1:
        return inputs.dataset(inputs.mean[None], np.ones(1), ["mean"], "mean", 1)
    else:
        factors, weights = inputs.draw(max(options["samples"], keep), seed)
        source, names = "sampled", []

    samples, distance = len(weights), 0.0
    if keep < samples:
        points = factors[:, : len(inputs.peak_mw)] * inputs.peak_mw
        if options["reduction"] == "cost":
            # Net demand stands in for cost, until a study has a plan to cost the draws with.
            points = points @ np.where(inputs.is_load, 1, -1)[:, None]
        if has_weather(case):
            points = np.hstack([points, _weather_points(case, inputs.peak_mw.max(initial=1))])
        chosen = _reduce(points, weights, keep, options["reduction"], seed)
        if chosen.kept is None:
            factors, names = reduction.cluster_means(factors, weights, chosen.owner), []
        else:
            factors, names = factors[chosen.kept], [names[draw] for draw in chosen.kept] if names else []
        weights, distance = chosen.probability, chosen.distance
    names = names or [f"S{number + 1}" for number in range(len(weights))]
    return inputs.dataset(factors, weights, names, source, samples, distance)


@once_per_case
def mean_of_case(case: Case) -> xr.Dataset:
    """The one scenario that is the mean of a case's own, or of its uncertainty."""
    return make_scenarios(case, 1, quiet=True)


def two_point_scenarios(case: Case) -> xr.Dataset:
    """Two scenarios for each uncertain load, wind farm and offer, which adds `offer_factor`; or the case's own."""
    options = with_defaults(case.uncertainty, UNCERTAINTY)
    inputs, generators, together = _Inputs(case, options), case.generators, options["load_correlation"]
    size, loads = len(inputs.mean), inputs.is_load & (inputs.peak_mw > 0)
    priced = (generators[["cost_per_mwh", "cost_per_mw2h"]] != 0).any(axis=1)
    priced |= generators.index.isin(case.cost_points.generator)
    offering = np.append(np.zeros(size), priced & ~(generators.p_max_mw <= 0))
    independent = (
        loads * options["load_std"] * np.sqrt(1 - together)
        + inputs.is_wind * options["wind_mean"] * options["wind_std"]
    )
    # A row for each independent input: how one deviation of it moves every factor. The last is common to the loads.
    common = np.append(loads * options["load_std"] * np.sqrt(together), np.zeros(len(generators)))
    moves = np.vstack(
        [np.diag(np.append(independent, np.zeros(len(generators))) + offering * options["offer_std"]), common]
    )
    uncertain = moves.any(axis=1)
    if len(case.scenarios) or not uncertain.any():
        return make_scenarios(case)
    skewness = np.zeros(len(moves))
    skewness[:size][inputs.is_wind] = sampling.weibull_skewness(options["wind_std"])
    scores, weights = two_points(skewness[uncertain])
    factors = np.append(inputs.mean, np.ones(len(generators))) + scores @ moves[uncertain]
    if (factors < 0).any():
        warn(f"with {uncertain.sum()} uncertain inputs, some two-point estimates fall below zero and are raised to it")
    factors = factors.clip(0, np.append(np.where(inputs.is_wind, 1, np.inf), np.full(len(generators), np.inf)))
    names = [f"P{number + 1}" for number in range(len(weights))]
    scenarios = inputs.dataset(factors[:, :size], weights, names, "two-point", len(weights))
    return scenarios.assign(offer_factor=(("scenario", "generator"), factors[:, size:]))


def seed_of(case: Case, seed: int | None) -> int:
    """The seed of a study: its setting, or else that of the case's `[uncertainty]`."""
    return with_defaults(case.uncertainty, UNCERTAINTY)["seed"] if seed is None else seed


def mean_scenario(scenarios: xr.Dataset) -> xr.Dataset:
    """One scenario, with the expected value of every factor."""
    factors = scenarios.drop_vars("probability")
    mean = factors.map(lambda factor: factor.dot(scenarios.probability))
    mean = mean.expand_dims(scenario=pd.Index(["mean"], dtype=object)).assign(probability=("scenario", [1.0]))
    return mean.assign_attrs(source="mean", samples=scenarios.sizes["scenario"], distance_mw=0.0)


def _weather_points(case: Case, size_mw: float) -> np.ndarray:
    """For each of the case's scenarios, the mean and the extremes of every profile, as shares of `size_mw`."""
    profiles, first_year = case.profiles, case.years.index[0] if len(case.years) else None
    figures = [
        [
            profiles[variant(profiles.columns, name, first_year, scenario)].agg(["mean", "min", "max"])
            / (profiles[columns].abs().max(axis=None) or 1.0)
            for name, columns in variants(list(profiles.columns)).items()
        ]
        for scenario in case.scenarios.index
    ]
    return np.reshape(figures, (len(figures), -1)) * size_mw


def _reduce(points: np.ndarray, weights: np.ndarray, keep: int, method: str, seed: int) -> reduction.Reduction:
    points = points[:, np.ptp(points, axis=0) > 0] if np.ptp(points, axis=0).any() else np.zeros((len(points), 1))
    if method == "kmeans" or (method == "adaptive" and len(points) > MOST_FOR_KANTOROVICH):
        return reduction.kmeans(points, weights, keep, seed)
    if len(points) > MOST_FOR_KANTOROVICH:
        raise InputError(
            f"[uncertainty] samples: {len(points):,} is over the {MOST_FOR_KANTOROVICH:,} that {method} reduction "
            'can hold; draw fewer, or set reduction = "kmeans"'
        )
    if method == "cost":
        return reduction.costliest(points[:, 0], weights, keep)
    return (reduction.backward if method == "backward" else reduction.forward)(points, weights, keep)


def peak_mw(case: Case) -> np.ndarray:
    """The size of each load and generator, in the order of their factors."""
    return _Inputs(case, with_defaults(case.uncertainty, UNCERTAINTY)).peak_mw


def _peak_demand_mw(case: Case, carrier: str) -> pd.Series:
    """Each load in its own peak level of the first year."""
    where, first_year = CARRIERS[carrier], case.years[carrier].iloc[0] if len(case.years) else 1.0
    factor = highest_level_factor(case, carrier).to_numpy().max(axis=0) * (first_year or 1.0)
    return getattr(case, where.table)[where.column].abs() * factor


class _Inputs:
    """Every load and generator of a case, as the columns of one matrix of factors."""

    def __init__(self, case: Case, options: Mapping[str, Any]) -> None:
        self.options = options
        self.weather = case.scenarios.index.rename(WEATHER)[: None if has_weather(case) else 0]
        """The matrix of a table's scenarios has a further column for each of these, with its share."""
        generators = case.generators
        sizes = {c.table: _peak_demand_mw(case, name) for name, c in CARRIERS.items()}
        sizes["generators"] = (generators.p_max_mw.abs() * (generators.existing + generators.max_new)).fillna(0)
        sizes["generators"] = sizes["generators"].replace(np.inf, sizes["loads"].sum())
        self.names = {table: size.index for table, size in sizes.items()}
        self.table = np.repeat(list(sizes), [len(size) for size in sizes.values()])
        self.peak_mw = np.concatenate([size.to_numpy(float) for size in sizes.values()])
        self.is_load = self.table != "generators"
        self.is_wind = np.zeros(len(self.table), dtype=bool)
        self.is_wind[~self.is_load] = [carrier.lower() == WIND for carrier in generators.carrier]
        self.mean = np.where(self.is_wind, options["wind_mean"], 1.0)
        self.is_random = (options["load_std"] and self.is_load.any()) or (options["wind_std"] and self.is_wind.any())

    def draw(self, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        options = self.options
        # Dealing draws by size, then name, makes them independent of the order of rows.
        names = np.concatenate([index.to_numpy(str) for index in self.names.values()])
        order = np.lexsort((names, self.peak_mw, self.table))
        loads, farms = order[self.is_load[order]], order[self.is_wind[order]]
        load_rng, wind_rng = np.random.default_rng(seed).spawn(2)
        factors = np.ones((samples, len(names)))
        factors[:, loads], load_density = sampling.normal_factors(
            load_rng, samples, len(loads), options["load_std"], options["load_correlation"]
        )
        factors[:, farms], wind_density = sampling.weibull_availability(
            wind_rng, samples, len(farms), options["wind_mean"], options["wind_std"]
        )
        log_weight = load_density + wind_density if options["weighting"] == "density" else np.zeros(samples)
        weights = np.maximum(np.exp(log_weight - log_weight.max()), _LEAST_WEIGHT)
        return factors, weights / weights.sum()

    def from_table(self, scenarios: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        factors = np.ones((len(scenarios), len(self.table)))
        for name, carrier in CARRIERS.items():
            factors[:, self.table == carrier.table] = scenarios[[name]].to_numpy()
        factors[:, self.is_wind] = scenarios[["wind"]].fillna(self.options["wind_mean"]).to_numpy()
        columns = [f"{table}:{name}" for table, index in self.names.items() for name in index]
        given = scenarios.reindex(columns=columns).to_numpy(float)
        weights = scenarios.probability.fillna(1.0).to_numpy()
        shares = np.eye(len(scenarios), len(self.weather))
        return np.hstack([np.where(np.isnan(given), factors, given), shares]), weights / weights.sum()

    def dataset(
        self,
        factors: np.ndarray,
        probability: np.ndarray,
        names: Sequence[str],
        source: str,
        samples: int,
        distance_mw: float = 0.0,
    ) -> xr.Dataset:
        scenarios = xr.Dataset(
            {"probability": ("scenario", probability)},
            coords={"scenario": pd.Index(names, dtype=object)},
            attrs={"source": source, "samples": samples, "distance_mw": distance_mw},
        )
        for table in UNCERTAIN_TABLES:
            dim = TABLES[table].dim
            scenarios.coords[dim] = self.names[table].rename(dim)
            scenarios[f"{dim}_factor"] = (("scenario", dim), factors[:, np.flatnonzero(self.table == table)])
        if len(self.weather):
            scenarios["weather_share"] = xr.DataArray(factors[:, len(self.table) :], [scenarios.scenario, self.weather])
        return scenarios
