"""Levels in periods: which level comes before which, and how the periods follow each other through the year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.case.case import Case, once_per_case
from coplan.case.schema import COMMITTABLE


@dataclass(frozen=True)
class Periods:
    """A level with no period is a period of its own. All but `names` are over the levels, and hold positions."""

    names: pd.Index
    number: np.ndarray
    """Each level's period."""
    previous: np.ndarray
    """The level before it, cyclically within its period."""
    is_first: np.ndarray
    is_last: np.ndarray
    start_hours: np.ndarray
    """The time from the start of its period to its own."""

    @property
    def following(self) -> np.ndarray:
        """The level after each, cyclically within its period."""
        return np.argsort(self.previous)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each period of values that are over the levels."""
        return np.bincount(self.number, values)


@once_per_case
def periods_of(case: Case) -> Periods:
    """The periods of a case."""
    levels = case.levels
    number, names = pd.factorize(levels.period.where(levels.period != "", levels.index).to_numpy())
    position = pd.Series(np.arange(len(levels))).groupby(number)
    first, last = (position.transform(end).to_numpy() == position.obj.to_numpy() for end in ("first", "last"))
    previous = position.shift().fillna(position.transform("last")).to_numpy(int)
    start = (levels.step_hours.groupby(number).cumsum() - levels.step_hours).to_numpy()
    return Periods(pd.Index(names, name="period", dtype=object), number, previous, first, last, start)


@once_per_case
def sequence_of(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The stages of the year in order: the period of each, and how often it runs there without a break."""
    periods, levels = periods_of(case), case.levels
    if case.sequence.empty:
        repeats = periods.total(levels.hours.to_numpy()) / periods.total(levels.step_hours.to_numpy())
        return np.arange(len(periods.names)), repeats
    order = periods.names.get_indexer(case.sequence.period)
    starts = np.flatnonzero(np.diff(order, prepend=-1))
    return order[starts], np.diff(starts, append=len(order)).astype(float)


def has_ramps(plants: pd.DataFrame) -> pd.Series:
    """The rows whose output is limited by that of the level before."""
    return plants.filter(regex=r"^(ramp_(up|down)_mw_per_h|(start|stop)_(min|max)_mw)$").notna().any(axis=1)


@once_per_case
def what_links_levels(case: Case, linepack: bool) -> tuple[str, ...]:
    """Which of `stores`, `ramps`, `commitment` and `linepack` a study has."""
    plants = [rows for table in COMMITTABLE if len(rows := getattr(case, table))]
    found = {
        "stores": len(case.stores) > 0,
        "ramps": any(has_ramps(rows).any() for rows in plants),
        "commitment": any(rows.committable.any() for rows in plants),
        "linepack": linepack,
    }
    return tuple(name for name, present in found.items() if present)


def holds_reserve(case: Case, linepack: bool) -> bool:
    """Whether redispatch after an outage depends on the dispatch before it: on stored energy, or on what is running."""
    return bool({"stores", "commitment", "linepack"} & set(what_links_levels(case, linepack)))
