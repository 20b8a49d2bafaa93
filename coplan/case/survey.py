"""What can be seen without a solver: islands, and plain shortages of capacity."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.derived import possible
from coplan.case.schema import GAS_LINKS, POWER_LINKS, WIND
from coplan.case.topology import islands
from coplan.case.years import peak_case

_NAMES_SHOWN = 8
_ROUNDING_MW = 1e-6


@dataclass(frozen=True)
class Finding:
    """Something that a planner should know. If it is `fatal`, no plan can exist."""

    text: str
    fatal: bool = False


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short if there are many."""
    names = list(names)
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def survey(case: Case) -> list[Finding]:
    """Islands, and parts whose mean demand exceeds all that could supply them with every candidate built."""
    case = peak_case(case)
    generators, wells, heaters = case.generators, case.wells, case.heaters
    # The planner's own scenarios may give wind farms any availability.
    availability = (
        1.0 if len(case.scenarios) or case.uncertainty.get("wind_std") else case.uncertainty.get("wind_mean", 1.0)
    )
    most_power = generators.p_max_mw * np.where(generators.carrier.astype(str).str.lower() == WIND, availability, 1.0)
    buses = _parts(case, case.buses.index, POWER_LINKS, "bus")
    nodes = _parts(case, case.nodes.index, GAS_LINKS, "node")
    alone = pd.Series(range(len(buses)), index=buses.index)
    loads = case.loads.assign(p_mw=case.loads.p_mw.where(case.loads.bid_per_mwh.isna(), case.loads.p_min_mw))
    return [
        *_islands("power", "buses", buses),
        *_islands("gas", "nodes", nodes),
        *_shortages(case, "power", "bus", buses, loads, "p_mw", generators, most_power),
        *_shortages(case, "gas", "node", nodes, case.gas_loads, "demand_mw", wells, wells.max_mw),
        *_shortages(case, "heat", "bus", alone, case.heat_loads, "demand_mw", heaters, heaters.max_mw),
    ]


def _parts(case: Case, points: pd.Index, tables: Iterable[str], end: str) -> pd.Series:
    links = [possible(getattr(case, table)) for table in tables]
    starts, ends = (
        pd.Series([name for frame in links for name in frame[f"{side}_{end}"]], dtype=object) for side in ("from", "to")
    )
    return pd.Series(islands(points, starts, ends) if len(points) else [], index=points, dtype=int)


def _islands(carrier: str, plural: str, part: pd.Series) -> Iterator[Finding]:
    if part.nunique() > 1:
        apart = part.index[part != part.mode().iloc[0]]
        yield Finding(
            f"the {carrier} network is in {part.nunique()} islands even with every candidate built; "
            f"{plural} apart from the largest: {listing(apart)}"
        )


def _shortages(
    case: Case,
    carrier: str,
    place: str,
    part: pd.Series,
    loads: pd.DataFrame,
    column: str,
    sources: pd.DataFrame,
    most: pd.Series,
) -> Iterator[Finding]:
    def by_part(amount: pd.Series, at: pd.Series) -> pd.Series:
        return amount.groupby(part[at].to_numpy()).sum().reindex(part.unique(), fill_value=0.0)

    units = sources.existing + sources.max_new
    demand = by_part(loads[column], loads[place])
    supply = by_part((most.fillna(np.inf).clip(lower=0) * units).fillna(0), sources[place])
    level, factor = case.levels.factor.idxmax(), case.levels.factor.max()
    priced = f"{carrier}_per_mwh" in case.lost_load
    for number in demand.index[demand * factor > supply + _ROUNDING_MW]:
        needed = demand[number] * factor
        where = "the network" if part.nunique() == 1 < len(part) else f"{place} {listing(part.index[part == number])}"
        remedy = (
            "it will be shed"
            if priced
            else f"add supply or a connection, or price it with [lost_load] {carrier}_per_mwh"
        )
        yield Finding(
            f"{carrier}: {where} needs {needed:,.1f} MW at level {level} and can have at most "
            f"{supply[number]:,.1f} MW, so {needed - supply[number]:,.1f} MW is unserved; {remedy}",
            fatal=not priced and not len(case.scenarios) and not any(":" in key for key in case.levels),
        )
