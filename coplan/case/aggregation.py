"""Fewer hours: representative days or weeks, or consecutive segments of varying length.

Both come from Ward's clustering of all that varies in time, with the extremes kept apart. For segments only
neighbours may merge; see Pineda and Morales, IEEE Transactions on Power Systems 33 (2018).
"""

import numpy as np
import pandas as pd
from scipy import sparse

from coplan.case.case import Case, once_per_case
from coplan.case.components import most_units
from coplan.case.derived import highest_level_factor, quietly
from coplan.case.periods import periods_of
from coplan.case.profiles import named_profiles, profile_range
from coplan.case.schema import CARRIERS, COMMITTABLE, COMPONENTS, TABLES
from coplan.case.settings import FEWER_HOURS, Settings
from coplan.case.time_checks import variants
from coplan.errors import InputError

_HOURS = {"days": 24, "weeks": 168}
_FIXED = ["hours", "period", "step_hours"]
_SAME_LENGTH = 0.01
_RESCALINGS, _SWEEPS = 20, 8
_QUANTILES = np.linspace(0, 0.9, 10)


def with_fewer_hours(case: Case, settings: Settings) -> Case:
    """The case on the `days`, `weeks` or `segments` that the settings ask for; itself if it has no more than those."""
    for kind in FEWER_HOURS:
        if count := getattr(settings, kind):
            if len(periods_of(case).names) > 1 or (case.levels.period == "").any():
                raise InputError(
                    f"setting {kind}: needs levels that follow each other in one period, such as those of profiles "
                    "with timestamps; give all levels the same period, or leave it out"
                )
            parts = _segments(case, count) if kind == "segments" else _representative_periods(case, kind, count)
            return quietly(case, **parts, maintenance=None, study=dict.fromkeys(FEWER_HOURS)) if parts else case
    return case


def _series(case: Case) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The levels' own factors, and the profiles."""
    levels = case.levels
    return levels.drop(columns=_FIXED).select_dtypes("number").fillna(1.0), case.profiles.reindex(levels.index)


def _demand_mw(case: Case) -> dict[str, np.ndarray]:
    return {
        carrier: highest_level_factor(case, carrier).to_numpy() @ getattr(case, where.table)[where.column].to_numpy()
        for carrier, where in CARRIERS.items()
    }


def _features(case: Case) -> np.ndarray:
    """Over level and series: each from 0 to 1, times the root of the MW that follow it."""
    factors, profiles = _series(case)
    peak = max(sum(_demand_mw(case).values()).max(), 1.0)  # type: ignore[union-attr]
    sizes: dict[str, float] = {}
    for table, declared in TABLES.items():
        for field in declared.columns:
            if (names := named_profiles(case, table, field.name)) is not None:
                # What is no power, such as a price, counts as a tenth of the demand.
                mw = (
                    abs(getattr(case, table)[field.name].fillna(peak))
                    if field.unit == "MW"
                    else np.full(len(names), peak / 10)
                )
                units = (
                    most_units(case, table).clip(max=1e9)
                    if field.profile == "profile" and "max_new" in declared.fields
                    else 1
                )
                for name, size in zip(names, mw * units, strict=True):
                    sizes[name] = min(sizes.get(name, 0.0) + size, peak)
    of_profiles = {
        column: sizes.get(name, 0) / len(its)
        for name, its in variants(list(profiles.columns)).items()
        for column in its
    }
    weights = np.array(
        [*(peak if ":" not in name else peak / 10 for name in factors), *map(of_profiles.get, profiles.columns)]
    )
    values = np.hstack([factors, profiles])
    spread = np.ptp(values, axis=0)
    return (values - values.min(axis=0)) / np.where(spread > 0, spread, 1) * np.sqrt(weights.astype(float))


def _stresses(case: Case) -> list[np.ndarray]:
    """Over the levels, what is hard to serve where it is high, the weightiest first."""
    demand, residual = _demand_mw(case), residual_demand_mw(case)
    power = demand.pop("power")
    stresses = [power, *([residual] if (residual != power).any() else []), *demand.values()]
    if len(fired := case.generators.query("gas_node != ''")) and np.ptp(demand["gas"]) > 0:
        # A cold, calm day may be the hardest for the gas network, though neither demand has its peak then.
        stresses.append(demand["gas"] + residual.clip(min=0) / fired.efficiency.mean())
    return [stress for stress in stresses if np.ptp(stress) > 0]


@once_per_case
def residual_demand_mw(case: Case) -> np.ndarray:
    """Over the levels, the demand for power less what variable plants may give, if that is no more in a year."""
    demand, generators = _demand_mw(case)["power"], case.generators
    own = case.levels.reindex(columns=[f"generators:{name}" for name in generators.index]).fillna(1.0).to_numpy(float)
    available = profile_range(case, "generators", COMPONENTS["generators"].high)[0] * own
    capacity = (generators.p_max_mw.fillna(0) * most_units(case, "generators").clip(max=1e9)).to_numpy()
    supply = available @ (capacity.clip(0, max(demand.max(), 0)) * (np.ptp(available, axis=0) > 0))
    return demand - supply * min(1, max(demand.sum(), 0) / supply.sum()) if supply.any() else demand


def _clusters(points: np.ndarray, count: int, connectivity: sparse.sparray | None = None) -> np.ndarray:
    from sklearn.cluster import AgglomerativeClustering  # slow to import

    if len(points) == 1:
        return np.zeros(1, dtype=int)
    return AgglomerativeClustering(count, connectivity=connectivity).fit_predict(points)


def _segments(case: Case, count: int) -> dict[str, pd.DataFrame | None]:
    levels = case.levels
    if count >= len(levels):
        return {}
    extremes = pd.unique(np.array([stress.argmax() for stress in _stresses(case)], dtype=int))[: (count - 1) // 4]
    chain = sparse.csr_array(sparse.eye_array(len(levels), k=1) + sparse.eye_array(len(levels), k=-1))
    opens = np.diff(_clusters(_features(case), count - 2 * len(extremes), chain), prepend=-1) != 0
    opens[np.append(extremes, extremes + 1) % len(levels)] = True
    segment, names = opens.cumsum(), levels.index[opens]

    def mean(series: pd.DataFrame) -> pd.DataFrame:
        weights = levels.hours / levels.hours.groupby(segment).transform("sum")
        averaged = series.mul(weights, axis=0).groupby(segment).sum()
        # Rounding must not take a constant off its value, or a share out of its range.
        return averaged.clip(series.min(), series.max(), axis=1).set_axis(names)

    factors, profiles = _series(case)
    lengths = levels[["hours", "step_hours"]].groupby(segment).sum().set_axis(names)
    fewer = pd.concat([lengths, mean(factors)], axis=1).assign(period=levels.period.iloc[0])
    return {"levels": fewer, "profiles": mean(profiles) if len(profiles.columns) else None}


def _representative_periods(case: Case, kind: str, count: int) -> dict[str, pd.DataFrame | None]:
    levels, step = case.levels, case.levels.step_hours.to_numpy()
    length = round(_HOURS[kind] / step[0])
    if not np.allclose(step * length, _HOURS[kind]):
        raise InputError(f"setting {kind}: needs equal steps that divide {_HOURS[kind]} hours; use segments instead")
    whole = len(levels) // length
    if count >= whole:
        return {}
    stores, runs = case.stores, levels.hours.sum() / step.sum()
    handing_on = (stores.cycle == "horizon") | ((stores.cycle == "year") & stores.initial_mwh.notna())
    if handing_on.any() and abs(runs - 1) > _SAME_LENGTH:
        raise InputError(
            f"setting {kind}: the levels pass {runs:,.3g} times a year, and store {stores.index[handing_on][0]!r} "
            "carries energy from one pass to the next; give a whole year of levels, or use segments"
        )
    extremes, stand_in = _choose(case, length, whole, count)
    # Any levels after the last whole day or week stand for themselves.
    number = np.arange(len(levels)) // length
    stand_in = np.append(stand_in, whole)
    stands_for = stand_in[number] * length + np.arange(len(levels)) % length
    kept, names = np.unique(stands_for), np.array([f"{kind[:-1]} {n + 1}" for n in range(whole + 1)], dtype=object)
    hours = levels.hours.groupby(stands_for).sum().to_numpy()
    free = ~np.isin(number[kept], extremes)

    def keeping_means(series: pd.DataFrame) -> pd.DataFrame:
        """The typical periods' values are scaled, within the range of the year, so that each mean stays as it was."""
        values, wanted = series.iloc[kept].to_numpy(copy=True), levels.hours.to_numpy() @ series.to_numpy()
        least, most = series.min().to_numpy(), series.max().to_numpy()
        for _ in range(_RESCALINGS):
            above = hours[free] @ (values[free] - least)
            factor = np.divide(above + wanted - hours @ values, above, out=np.ones_like(above), where=above > 0)
            values[free] = (least + (values[free] - least) * factor).clip(least, most)
        return pd.DataFrame(values, levels.index[kept], series.columns)

    factors, profiles = _series(case)
    parts = {
        "levels": keeping_means(factors).assign(hours=hours, period=names[number[kept]], step_hours=step[kept]),
        "profiles": keeping_means(profiles) if len(profiles.columns) else None,
        "sequence": pd.DataFrame({"name": names[np.unique(number)], "period": names[stand_in[np.unique(number)]]}),
    }
    for table in COMMITTABLE:
        parts[table] = getattr(case, table).assign(initial_hours=np.nan, initial_mw=np.nan)
    lasting = ~(stores.energy_mwh <= stores.discharge_mw * _HOURS[kind] / 2) | stores.index.isin(case.reservoirs.store)
    outlasts = (stores.cycle == "period") & (lasting | stores.initial_mwh.notna() | (stores.inflow_mw != 0))
    return {**parts, "stores": stores.assign(cycle=stores.cycle.where(~outlasts, "year"))}


def _choose(case: Case, length: int, whole: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of `whole` periods of a `length`, those that are extreme, and the one that stands for each."""
    by_period = [stress[: whole * length].reshape(whole, length) for stress in _stresses(case)]
    hardest = [stress.max(axis=1).argmax() for stress in by_period] + [
        stress.sum(axis=1).argmax() for stress in by_period
    ]
    extremes = pd.unique(np.array(hardest, dtype=int))[: (count + 1) // 3]
    points, rest = _features(case)[: whole * length].reshape(whole, -1), np.setdiff1d(np.arange(whole), extremes)
    cluster, stand_in = _clusters(points[rest], count - len(extremes)), np.arange(whole)
    clusters = [rest[cluster == number] for number in np.unique(cluster)]
    central = [own[((points[own] - points[own].mean(axis=0)) ** 2).sum(axis=1).argmin()] for own in clusters]
    for members, chosen in zip(clusters, _matching(_totals(case, length, whole), clusters, central), strict=True):
        stand_in[members] = chosen
    return extremes, stand_in


def _totals(case: Case, length: int, whole: int) -> np.ndarray:
    """Over periods, the sums that the year's cost depends on: of each series, and of each stress above some levels."""

    def by_period(values: np.ndarray) -> np.ndarray:
        weighted = values * case.levels.hours.to_numpy()[:, None]
        return weighted[: whole * length].reshape(whole, length, -1).sum(axis=1)

    demand, features = _demand_mw(case)["power"], _features(case)
    # A plan may have any share of wind and solar, up to that of the residual demand.
    stresses = [*_stresses(case), (demand + residual_demand_mw(case)) / 2]
    above = [(stress[:, None] - np.quantile(stress, _QUANTILES)).clip(min=0) for stress in stresses]
    return by_period(np.hstack([features * features.max(axis=0, initial=0), *above]))


def _matching(totals: np.ndarray, clusters: list[np.ndarray], chosen: list[int]) -> list[int]:
    """A member of each cluster, so that together they come closest to the `totals` of all. It starts from `chosen`.

    Central members are smoother than the rest, which flatters wind and solar. Matching the duration curves undoes that.
    """
    errors = [len(members) * totals[members] - totals[members].sum(axis=0) for members in clusters]
    at = [members.tolist().index(member) for members, member in zip(clusters, chosen, strict=True)]
    for _ in range(_SWEEPS):
        for number, own in enumerate(errors):
            others = sum(each[position] for each, position in zip(errors, at, strict=True)) - own[at[number]]
            misfit = ((others + own) ** 2).sum(axis=1)
            at[number] = int(misfit.argmin()) if misfit.min() < misfit[at[number]] * (1 - 1e-9) else at[number]
    return [members[position] for members, position in zip(clusters, at, strict=True)]
