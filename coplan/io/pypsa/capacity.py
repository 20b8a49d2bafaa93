"""PyPSA's nominal capacities as units: one if it is fixed, modules, or continuous units of 1 MW."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.io.pypsa.source import Source

_MOST_MODULES = 10_000


@dataclass(frozen=True)
class Capacity:
    """Over the rows of one table."""

    size: np.ndarray
    """The nominal capacity of one unit."""
    units: pd.DataFrame
    """The columns of a case that count, cost and date the units."""
    is_fixed: np.ndarray


def read_capacity(source: Source, table: str, nominal: str, keep_infinite: np.ndarray | bool = False) -> Capacity:
    """An infinite capacity becomes continuous, free and unlimited, but in the rows that `keep_infinite`."""
    frame = source.static(table)
    given, module, least, most, pinned = (
        frame[nominal + end].to_numpy(float) for end in ("", "_mod", "_min", "_max", "_set")
    )
    extendable = frame[f"{nominal}_extendable"].to_numpy(bool)
    infinite = ~extendable & np.isinf(given) & ~np.asarray(keep_infinite)
    modular, clustered = extendable & (module > 0), ~extendable & (module > 0) & frame.get("committable", False)
    continuous = (extendable & ~modular) | infinite
    size = np.where(continuous, 1.0, np.where(modular | clustered, module, given))
    least, most = (np.where(np.isnan(pinned), limit, pinned) / np.where(extendable, size, 1) for limit in (least, most))
    source.say(table, frame.index, modular & (least > _MOST_MODULES), f"needs over {_MOST_MODULES:,} modules")
    least = np.where(modular, np.ceil(least - 1e-9), least).clip(min=0)
    most = np.where(modular, np.floor(most + 1e-9).clip(max=_MOST_MODULES), most)
    units = pd.DataFrame(
        {
            "existing": np.where(clustered, np.round(given / np.where(clustered, module, 1)), ~extendable & ~infinite),
            "max_new": np.where(extendable, most, np.where(infinite, np.inf, 0)),
            "min_new": np.where(extendable, least, 0),
            # A year whose snapshots outweigh the first's has a higher weight, which its investment does not share.
            "annual_cost": np.where(extendable, _cost(source, table) * _investment_share(source, frame), 0)
            * np.where(extendable, size, 0),
            "continuous": continuous * 1,
        },
        frame.index,
    )
    return Capacity(size, units.assign(**dates(source, frame, extendable | infinite)), ~extendable & ~infinite)


def _cost(source: Source, table: str) -> np.ndarray:
    """The expected cost of one MW over the snapshots, which PyPSA may derive from an overnight cost."""
    rows = source.static(table).index
    if not source.static(table).filter(like="_extendable").to_numpy(bool).any():
        return np.zeros(len(rows))
    cost = source.network.components[table].periodized_cost.sel(name=list(rows))
    if not source.scenarios:
        return cost.to_numpy()
    return cost.transpose("name", "scenario").to_numpy() @ source.network.scenario_weightings.weight.to_numpy(float)


def _investment_share(source: Source, frame: pd.DataFrame) -> np.ndarray:
    active = source.is_active(frame)
    return (source.of_periods("objective").ravel() @ active) / (source.year_weight.ravel() @ active)


def dates(source: Source, frame: pd.DataFrame, is_new: np.ndarray | bool = False) -> dict[str, np.ndarray]:
    """When each row's units come and go. PyPSA sizes a row once, for all the periods in which it is active."""
    if not source.years:
        return {}
    active, years = source.is_active(frame), np.append(source.years, np.nan)
    start, end = years[active.argmax(axis=0)], years[len(active) - active[::-1].argmax(axis=0)]
    when_new = {"earliest_year": start, "latest_year": start, "lifetime_years": end - start}
    when_old = {"start_year": np.where(active[0], np.nan, start), "retire_year": end}
    return {
        **{name: np.where(is_new, value, np.nan) for name, value in when_new.items()},
        **{name: np.where(is_new, np.nan, value) for name, value in when_old.items()},
    }
