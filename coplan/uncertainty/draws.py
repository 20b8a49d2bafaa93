"""All the draws that a case's scenarios were kept of, and fresh ones that no plan has seen."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from coplan.case.case import Case
from coplan.case.derived import quietly
from coplan.case.profiles import has_weather, with_plain_profiles
from coplan.case.schema import COMPONENTS, TABLES, UNCERTAIN_TABLES
from coplan.uncertainty.scenarios import make_scenarios, peak_mw, scenario_count

OTHER_SEEDS = 1_000_003
"""Added to a study's seed, it gives draws that the study has not seen."""
_FACTORS = [f"{TABLES[table].dim}_factor" for table in UNCERTAIN_TABLES]


def all_draws(case: Case, scenarios: xr.Dataset, seed: int | None) -> xr.Dataset | None:
    """The draws, or rows of the case's own table, that `scenarios` stand for. None for the mean, or all there are."""
    if scenarios.attrs["source"] == "mean" or scenarios.sizes["scenario"] >= scenarios.attrs["samples"]:
        return None
    draws = make_scenarios(case, scenarios.attrs["samples"], seed, quiet=True)
    return draws if len(case.scenarios) else _named(draws, "draw")


def fresh_draws(case: Case, count: int, seed: int) -> xr.Dataset | None:
    """Equally likely draws from the case's `[uncertainty]`; None if that describes nothing random."""
    sampled = {"uncertainty": {"samples": count, "weighting": "equal"}, "scenarios": None}
    plain = quietly(case, **sampled, **with_plain_profiles(case))
    if scenario_count(plain, count) == 1:
        return None
    draws = _named(make_scenarios(plain, count, seed, quiet=True), "draw")
    if not has_weather(case):
        return draws
    listed = make_scenarios(case, quiet=True)
    chosen = np.random.default_rng(seed).choice(listed.sizes["scenario"], count, p=listed.probability.to_numpy())
    return draws.assign(weather_share=listed.weather_share.isel(scenario=chosen).assign_coords(scenario=draws.scenario))


def _named(draws: xr.Dataset, word: str) -> xr.Dataset:
    """With names of their own, so that no constraint takes a draw for one of a plan's scenarios."""
    return draws.assign_coords(
        scenario=pd.Index([f"{word} {n + 1}" for n in range(draws.sizes["scenario"])], dtype=object)
    )


def factors_of(scenarios: xr.Dataset) -> np.ndarray:
    """Every factor, over scenario and load or generator."""
    return np.hstack([scenarios[name].transpose("scenario", ...).to_numpy() for name in _FACTORS])


def with_factors(like: xr.Dataset, factors: np.ndarray) -> xr.Dataset:
    """Equally likely scenarios with these `factors`, for the same components as `like`."""
    count = len(factors)
    scenarios = like.isel(scenario=np.zeros(count, dtype=int)).assign(
        probability=("scenario", np.full(count, 1 / count))
    )
    parts = np.split(factors, np.cumsum([like[name].shape[-1] for name in _FACTORS])[:-1], axis=1)
    return _named(scenarios.assign({n: (like[n].dims, part) for n, part in zip(_FACTORS, parts, strict=True)}), "probe")


def places_of_factors(case: Case) -> pd.DataFrame:
    """The `table` and the `place` of each factor's component."""
    return pd.concat(
        pd.DataFrame({"table": table, "place": getattr(case, table)[COMPONENTS[table].place].to_numpy()})
        for table in UNCERTAIN_TABLES
    ).reset_index(drop=True)


def net_demand_mw(case: Case, scenarios: xr.Dataset) -> np.ndarray:
    """Over scenario and table, the demand at the peak; for generators, minus their capacity."""
    table, mw = places_of_factors(case).table.to_numpy(), factors_of(scenarios) * peak_mw(case)
    return np.stack(
        [mw[:, table == name].sum(axis=1) * (-1 if name == "generators" else 1) for name in UNCERTAIN_TABLES], 1
    )


def telling_order(case: Case, draws: xr.Dataset, kept: xr.Dataset) -> np.ndarray:
    """The draws in the order in which to try them: in turns one that is kept, and one that is extreme."""
    mw, net = factors_of(draws) * peak_mw(case), net_demand_mw(case, draws)
    typical = cdist(factors_of(kept) * peak_mw(case), mw).argmin(axis=1)
    is_load = (places_of_factors(case).table != "generators").to_numpy()
    harm = np.hstack([net, np.where(is_load, mw, -mw), -net.sum(axis=1, keepdims=True)])
    spread = np.ptp(harm, axis=0)
    extreme = harm.argmax(axis=0)[np.argsort(-spread, kind="stable")[: np.count_nonzero(spread)]]
    turns = np.argsort(np.concatenate([np.arange(len(typical)), np.arange(len(extreme))]), kind="stable")
    return pd.unique(np.concatenate([np.concatenate([typical, extreme])[turns], np.arange(len(mw))]))
