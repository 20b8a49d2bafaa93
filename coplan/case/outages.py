"""The outages that a study plans against: those that `security` implies, and the case's own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.components import gain, is_continuous, places_at, ports_of, times, unit_limits
from coplan.case.derived import possible
from coplan.case.schema import GAS_BRANCHES, PLANTS, POWER_BRANCHES, TABLES
from coplan.case.settings import Settings
from coplan.case.topology import islands
from coplan.case.years import old_units
from coplan.errors import InputError, warn

_FAILING = {
    "lines": POWER_BRANCHES,
    "all": tuple(name for name, table in TABLES.items() if table.in_n_minus_1),
}
_NETWORKS = {"buses": ("bus", POWER_BRANCHES, "power"), "nodes": ("node", GAS_BRANCHES, "gas")}

Loss = tuple[str, str, float]
"""Table, row and units. Those are infinite where a row of continuous capacity fails as a whole."""


@dataclass(frozen=True)
class Outage:
    """Units that fail together."""

    name: str
    losses: frozenset[Loss]
    probability: float | None
    """The share of time that it lasts. None forbids lost load."""
    preventive: bool
    """Whether the dispatch must stay as it was."""
    hours: float | None = None
    """How long it lasts, if that is stated."""

    def lost(self, table: str, rows: pd.Index) -> np.ndarray:
        """The units that each of a table's `rows` loses."""
        lost = np.zeros(len(rows))
        for kind, name, units in self.losses:
            if kind == table:
                lost[rows.get_loc(name)] += units
        return lost

    def touches(self, *tables: str) -> bool:
        """Whether it takes anything from these tables."""
        return any(table in tables for table, _, _ in self.losses)


@dataclass(frozen=True)
class Contingency:
    """An outage in one level, and in all of that level's years and scenarios."""

    outage: Outage
    level: str

    @property
    def label(self) -> str:
        """Its name where it stands as a level of its own."""
        return f"{self.level} without {self.outage.name}"


def outages_of(case: Case, settings: Settings) -> list[Outage]:
    """Every outage of a study. One that the case lists takes the place of the same automatic one."""
    if settings.security == "none":
        return []
    if settings.security == "listed" and case.contingencies.empty:
        raise InputError("setting security: the case lists no contingencies; add that table, or use lines or all")

    def outage(name: str, losses: frozenset[Loss], probability: float = np.nan, hours: float = np.nan) -> Outage:
        preventive = all(table == "lines" for table, _, _ in losses) and not settings.corrective
        # A dispatch that stays as it was draws on no reserve, however long the outage lasts.
        length = None if preventive or np.isnan(hours) else hours
        return Outage(name, losses, None if np.isnan(probability) else probability, preventive, length)

    listed = [outage(*given) for given in _listed(case)]
    if any(listing.probability for listing in listed) and not case.lost_load:
        raise InputError("contingencies, column probability: needs a price for lost load; set one under [lost_load]")
    names, known = {each.name for each in listed}, {each.losses for each in listed}
    automatic = []
    for table in _FAILING.get(settings.security, ()):
        for row, units in _largest_unit(possible(getattr(case, table))).items():
            name, losses = f"{TABLES[table].dim} {row}", frozenset({(table, row, units)})
            if losses not in known and units > 0:
                automatic.append(outage(f"{name} (one unit)" if name in names else name, losses))
    _refuse_part_of_continuous(case, listed + automatic)
    return listed + automatic


def _refuse_part_of_continuous(case: Case, outages: list[Outage]) -> None:
    """What is left after losing a fixed amount of an undecided capacity is not linear in that capacity."""
    for outage in outages:
        for table, name, units in outage.losses:
            if is_continuous(case, table).any() and np.isfinite(units):
                row, firm = getattr(case, table).loc[name], old_units(case, table).sel({TABLES[table].dim: name}).min()
                if row.continuous and units > firm:
                    raise InputError(
                        f"{table}, row {name}: continuous capacity can fail only as a whole, or by what exists of it "
                        f"already; leave out its largest_unit_mw and the units of the outage {outage.name!r}"
                    )


def timed_outages(case: Case) -> set[str]:
    """The names of the listed outages that have a stated length."""
    rows = case.contingencies.dropna(subset="duration_hours")
    return set(rows.event.where(rows.event != "", rows.index))


def _listed(case: Case) -> Iterator[tuple[str, frozenset[Loss], float, float]]:
    rows = case.contingencies
    for name in rows.index[(rows.event == "") & rows.index.isin(rows.event)]:
        warn(f"contingencies: row {name!r} fails together with the event of that name; to part them, rename one")
    for event, members in rows.groupby(rows.event.where(rows.event != "", rows.index), sort=False):
        units: dict[tuple[str, str], float] = {}
        for table, asset, given in zip(members["table"], members.asset, members.units, strict=True):
            lost = _largest_unit(getattr(case, table))[asset] if np.isnan(given) else given
            units[table, asset] = units.get((table, asset), 0.0) + lost
        yield (
            event,
            frozenset((*key, lost) for key, lost in units.items()),
            members.probability.max(),
            members.duration_hours.max(),
        )


def _largest_unit(assets: pd.DataFrame) -> pd.Series:
    """What one failure takes from each row, in units: 1, less for a plant of several machines, or all."""
    whole = pd.Series(np.where(assets.get("continuous", 0), np.inf, 1.0), assets.index)
    if "largest_unit_mw" not in assets:
        return whole
    part = assets.largest_unit_mw / assets.p_max_mw.fillna(np.inf).where(lambda mw: mw > 0)
    return part.clip(upper=whole).fillna(whole)


def islanded(case: Case, outage: Outage) -> list[str]:
    """The buses and nodes that an outage parts from the bulk of their island: its largest part, or best supplied."""
    names = []
    for places, (word, tables, carrier) in _NETWORKS.items():
        if outage.touches(*tables):
            index = getattr(case, places).index
            capacity = np.zeros(len(index))
            for table, port in ports_of(carrier, PLANTS, "out"):
                at = index.get_indexer(places_at(case, table, port))
                most = times(unit_limits(case, table, port)[1], getattr(case, table).existing * gain(case, table, port))
                np.add.at(capacity, at[at >= 0], most[at >= 0])
            parts = pd.DataFrame({"before": _parts(case, None, places), "after": _parts(case, outage, places)})
            parts = parts.assign(name=index, supply=capacity)
            merit = parts.groupby(["before", "after"]).agg(
                size=("name", "size"), supply=("supply", "sum"), name=("name", "min")
            )
            ranked = merit.sort_values(list(merit), ascending=[False, False, True]).reset_index()
            names += [f"{word} {name}" for name in index[~parts.after.isin(ranked.drop_duplicates("before").after)]]
    return names


def _parts(case: Case, outage: Outage | None, places: str) -> np.ndarray:
    end, tables, _ = _NETWORKS[places]
    starts, ends = [], []
    for table in tables:
        links = getattr(case, table)
        links = links[links.existing > (0 if outage is None else outage.lost(table, links.index))]
        starts += list(links[f"from_{end}"])
        ends += list(links[f"to_{end}"])
    index = getattr(case, places).index
    return islands(index, pd.Series(starts, dtype=object), pd.Series(ends, dtype=object)) if len(index) else np.zeros(0)
