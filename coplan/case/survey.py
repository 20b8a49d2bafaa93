"""What can be seen without a solver: islands, plain shortages of capacity, and missing costs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.components import injection_range, is_continuous, places_at, ports_of
from coplan.case.derived import possible
from coplan.case.profiles import profile_range
from coplan.case.schema import ASSETS, CARRIERS, GAS_BRANCHES, POWER_BRANCHES, WIND
from coplan.case.topology import islands
from coplan.case.words import listing
from coplan.case.years import peak_case

IN_A_WORKBOOK = "(in a workbook, a row such as lost_load.power_per_mwh on the sheet case)"
_ROUNDING_MW = 1e-6
_RUNNING_COSTS = ["cost_per_h", "cost_per_mwh", "cost_per_mw2h", "start_cost", "stop_cost"]


@dataclass(frozen=True)
class Finding:
    """Something that a planner should know. If it is `fatal`, no plan can exist."""

    text: str
    fatal: bool = False


def survey(case: Case, linepack: bool = False) -> list[Finding]:
    """Islands, and parts whose mean demand exceeds all that could supply them with every candidate built."""
    case = peak_case(case)
    buses = _parts(case, case.buses.index, POWER_BRANCHES, "bus")
    nodes = _parts(case, case.nodes.index, GAS_BRANCHES, "node")
    parts = {"power": buses, "gas": nodes, "heat": pd.Series(range(len(buses)), index=buses.index)}
    parts["other"] = pd.Series(range(len(case.points)), index=case.points.index, dtype=int)
    # With linepack, a peak of gas demand may exceed the supply.
    shortages = (
        finding
        for carrier, part in parts.items()
        if carrier != "gas" or not linepack
        for finding in _shortages(case, carrier, part)
    )
    return [*_islands("power", "buses", buses), *_islands("gas", "nodes", nodes), *shortages]


def missing_costs(case: Case, objective: str | None = None) -> list[Finding]:
    """Generators that run for nothing, and candidates that are only half filled in."""
    return [*_free_generation(case, objective), *_half_filled_candidates(case)]


def _half_filled_candidates(case: Case) -> Iterator[Finding]:
    """Free candidates count only beside priced ones. Free continuous capacity is a usual way to say "no limit"."""
    tables = {table: rows for table in ASSETS if len(rows := getattr(case, table))}
    priced = {table: rows[["annual_cost", "capital_cost"]].any(axis=1) for table, rows in tables.items()}
    invests = any((priced[table] & (rows.max_new > 0)).any() for table, rows in tables.items())
    for table, rows in tables.items():
        if (unused := priced[table] & (rows.existing == 0) & (rows.max_new == 0)).any():
            yield Finding(f"{table}: {listing(rows.index[unused])}: has a cost but no max_new, so it is never built")
        if invests and (free := ~priced[table] & (rows.max_new > rows.min_new) & ~is_continuous(case, table)).any():
            yield Finding(f"{table}: {listing(rows.index[free])}: is built for nothing; give it an annual_cost")


def _free_generation(case: Case, objective: str | None) -> list[Finding]:
    """A finding if total cost is minimised, and yet the generators between which dispatch chooses are all free.

    `objective` takes the place of the case's own. Free generators with priced candidates of other kinds are the
    classic study of transmission expansion, and get none.
    """
    plants = possible(case.generators)
    pays_for_co2 = case.carbon.get("price_per_t") and plants.co2_t_per_mwh.any()
    has_costs = plants[_RUNNING_COSTS].any(axis=None) or plants.gas_node.ne("").any() or len(case.cost_points)
    if (objective or case.study.get("objective", "total")) != "total" or has_costs or pays_for_co2:
        return []
    follows_weather = plants.profile.ne("") | plants.carrier.str.lower().eq(WIND)
    dispatchable = plants[~follows_weather & plants.p_min_mw.ne(plants.p_max_mw)]
    candidates = (rows[rows.max_new > 0] for rows in (getattr(case, table) for table in ASSETS))
    invests = any(rows[["annual_cost", "capital_cost"]].any(axis=None) for rows in candidates)
    if len(dispatchable) < 2 or (invests and not dispatchable.max_new.any()):
        return []
    text = (
        f"no generator has a running cost or a fuel, so the output of {listing(dispatchable.index)} is free and their "
        "dispatch arbitrary; fill in cost_per_mwh, or if investment alone counts, set objective = investment"
    )
    return [Finding(text)]


def _availability(case: Case, plants: pd.DataFrame) -> np.ndarray | float:
    # The planner's own scenarios may give wind farms any availability.
    if "carrier" not in plants or len(case.scenarios) or case.uncertainty.get("wind_std"):
        return 1.0
    return np.where(plants.carrier.astype(str).str.lower() == WIND, case.uncertainty.get("wind_mean", 1.0), 1.0)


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


def _shortages(case: Case, carrier: str, part: pd.Series) -> Iterator[Finding]:
    def by_part(amount: np.ndarray, at: pd.Series | np.ndarray) -> pd.Series:
        amounts = pd.Series(amount, dtype=float).groupby(part.reindex(at).to_numpy()).sum()
        return amounts.reindex(part.unique(), fill_value=0.0)

    loads, place = getattr(case, CARRIERS[carrier].table), CARRIERS[carrier].place
    firm = loads[CARRIERS[carrier].column]
    firm = firm.where(loads.bid_per_mwh.isna(), loads.p_min_mw) if "bid_per_mwh" in loads else firm
    # Where a profile differs between years or scenarios, its least is certain to be asked for.
    least, most = profile_range(case, CARRIERS[carrier].table, CARRIERS[carrier].column)
    by_level = np.where(firm > 0, least, most) * firm.to_numpy() * case.levels.factor.to_numpy()[:, None]
    peak = np.lexsort([-case.levels.factor.to_numpy(), -by_level.sum(axis=1)])[0]
    demand, supply = by_part(by_level[peak], loads[place]), pd.Series(0.0, part.unique())
    for table, port in ports_of(carrier):
        plants = getattr(case, table)
        available = _availability(case, plants)
        supply += by_part(
            np.where(available > 0, injection_range(case, table, port)[1], 0) * available, places_at(case, table, port)
        )
    level = case.levels.index[peak]
    priced = f"{carrier}_per_mwh" in case.lost_load
    for number in demand.index[demand > supply + _ROUNDING_MW]:
        needed = demand[number]
        where = "the network" if part.nunique() == 1 < len(part) else f"{place} {listing(part.index[part == number])}"
        remedy = (
            "it will be shed"
            if priced
            else f"add supply or a connection, or price it with [lost_load] {carrier}_per_mwh {IN_A_WORKBOOK}"
        )
        yield Finding(
            f"{carrier}: {where} needs {needed:,.1f} MW at level {level} and can have at most "
            f"{supply[number]:,.1f} MW, so {needed - supply[number]:,.1f} MW is unserved; {remedy}",
            fatal=not priced and not len(case.scenarios) and not any(":" in key for key in case.levels),
        )
