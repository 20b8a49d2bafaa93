"""A row's units as PyPSA's capacities: a fixed one, and an extendable one for each year in which it may be built."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from coplan.case import years
from coplan.case.components import is_continuous, times
from coplan.case.schema import TABLES
from coplan.io.pypsa.write_target import EVERYWHERE, Target, ever, grid

MOST_SINGLE_CANDIDATES = 100
"""Beyond this many, a row's candidates stay together as modules."""


@dataclass(frozen=True)
class Blocks:
    """Groups of one table's units that come and go together. Each is a row in PyPSA. All arrays are over blocks."""

    table: str
    row: np.ndarray
    """The position of its row in the case."""
    name: np.ndarray
    is_new: np.ndarray
    is_whole: np.ndarray
    least: np.ndarray
    most: np.ndarray
    """Its units. They are equal unless it is new."""
    cost: np.ndarray
    """What each new unit adds to the objective, in $."""
    active: np.ndarray
    """Over (year, block)."""

    def take(self, chosen: np.ndarray) -> "Blocks":
        """Some of the blocks, by mask or position."""
        return replace(self, **{field.name: getattr(self, field.name)[..., chosen] for field in fields(self)[1:]})

    def count(self, rows: int) -> np.ndarray:
        """How many blocks each row of the table has."""
        return np.bincount(self.row, minlength=rows)

    @property
    def old_units(self) -> np.ndarray:
        """The existing units in service, as a grid."""
        return (np.where(self.is_new, 0, self.most) * self.active)[:, None, None]


def blocks_of(target: Target, table: str, singly: Any = False) -> Blocks:
    """The blocks of a table. Whole units of the rows `singly` are a block each."""
    case, rows = target.case, getattr(target.case, table)
    shape, whole = (target.shape[0], len(rows)), ~is_continuous(case, table)
    old, least, most, late, cost = (
        np.broadcast_to(function(case, table).to_numpy(), shape)
        for function in (years.old_units, years.least_builds, years.most_builds, years.too_late, years.present_cost)
    )
    open_year = (most > 0) & ~late
    first = open_year & (open_year.cumsum(axis=0) == 1)
    open_year = first | (open_year & (least < most))
    serving = years.serving(case, table).to_numpy() if len(target.years) else np.ones((1, *shape), dtype=bool)
    existing, (year, new) = np.flatnonzero(ever(old > 0)), np.nonzero(open_year)
    row, units = np.append(existing, new), old.max(axis=0)[existing]
    suffix = np.array(
        [""] * len(existing) + [f" {target.years[at]}" if len(target.years) else " new" for at in year], dtype=object
    )
    alone = np.bincount(row, minlength=len(rows))[row] == 1
    blocks = Blocks(
        table,
        row,
        rows.index.to_numpy(object)[row] + np.where(alone, "", suffix),
        np.arange(len(row)) >= len(existing),
        whole[row],
        np.append(units, (least * first)[year, new]),
        np.append(units, most[year, new]),
        np.append(np.zeros(len(existing)), cost[year, new]),
        np.hstack([old[:, existing] > 0, serving[:, year, new]]),
    )
    return _apart(blocks.take(np.argsort(row, kind="stable")), whole & singly)


def _apart(blocks: Blocks, singly: np.ndarray) -> Blocks:
    split = singly[blocks.row] & (blocks.most > 1) & (~blocks.is_new | (blocks.most <= MOST_SINGLE_CANDIDATES))
    copies = np.where(split, blocks.most, 1).astype(int)
    at = np.repeat(np.arange(len(copies)), copies)
    rank, units, split = np.arange(len(at)) - (copies.cumsum() - copies)[at], blocks.take(at), split[at]
    return replace(
        units,
        name=units.name + np.where(split, " unit " + (rank + 1).astype(str).astype(object), ""),
        least=np.where(split, rank < units.least, units.least),
        most=np.where(split, 1.0, units.most),
    )


def dates(target: Target, blocks: Blocks) -> dict[str, np.ndarray]:
    """The attributes that make each block active in its years."""
    if not len(target.years):
        return {}
    start = target.years[blocks.active.argmax(axis=0)]
    end = np.append(target.years, np.inf)[len(blocks.active) - blocks.active[::-1].argmax(axis=0)]
    return {"build_year": start, "lifetime": end - start}


def capacity(
    target: Target, blocks: Blocks, nominal: str, size: np.ndarray, carrier: Any, cost_per_h: Any = 0.0
) -> dict[str, Any]:
    """The attributes that size, cost and date the blocks, given one unit's `size` and its cost while in service."""
    new, cost_per_h = blocks.is_new, grid(cost_per_h)
    target.add_fixed_cost(cost_per_h * blocks.old_units)
    upkeep = (cost_per_h * target.weight * blocks.active[:, None, None]).sum(axis=EVERYWHERE)
    return {
        nominal: np.where(new, 0.0, size * blocks.most),
        f"{nominal}_extendable": new,
        f"{nominal}_min": times(size * new, blocks.least),
        f"{nominal}_max": np.where(new, times(size, blocks.most), np.inf),
        f"{nominal}_mod": size * (new & blocks.is_whole),
        "capital_cost": new * (blocks.cost + upkeep) / (target.worth @ blocks.active) / size,
        "carrier": _limit_all_years(target, blocks, size, np.broadcast_to(carrier, len(new)).astype(object)),
        **dates(target, blocks),
    }


def _limit_all_years(target: Target, blocks: Blocks, size: np.ndarray, carrier: np.ndarray) -> np.ndarray:
    """Keep the builds of all years within `max_new`. PyPSA sums by carrier, so such a row gets one of its own."""
    rows = getattr(target.case, blocks.table)
    offered = np.bincount(blocks.row, np.where(blocks.is_new, blocks.most, 0), len(rows))
    limited, loose = np.flatnonzero(offered > rows.max_new.to_numpy() * (1 + 1e-9)), []
    if target.shape[1] > 1:
        target.say(blocks.table, limited, "beside scenarios, max_new holds for each year's builds, not for their sum")
        return carrier
    for row in limited:
        own, name = blocks.is_new & (blocks.row == row), rows.index[row]
        carrier[own] = word = target.claim("Carrier", [f"{carrier[own][0]} {name}"], TABLES[blocks.table].dim)[0]
        together = blocks.active[:, own].all(axis=1)
        loose += [] if together.any() else [row]
        periods = target.years[together][-1:] if together.any() else target.years
        target.add(
            "GlobalConstraint",
            [f"{name} max_new {year}" for year in periods],
            TABLES[blocks.table].dim,
            type="tech_capacity_expansion_limit",
            carrier_attribute=word,
            sense="<=",
            constant=rows.max_new.iloc[row] * size[own][0],
            investment_period=periods,
        )
    target.say(blocks.table, loose, "max_new limits the new units in service, so those that end may be replaced")
    return carrier


def unit_size(*limits: np.ndarray) -> np.ndarray:
    """A nominal capacity for each row: the largest finite size of its limits, or else 1."""
    size = np.max([np.where(np.isfinite(limit), abs(limit), 0).max(axis=EVERYWHERE) for limit in map(grid, limits)], 0)
    return np.where(size > 0, size, 1.0)


def bounded(
    target: Target, blocks: Blocks, carrier: str, low: np.ndarray, high: np.ndarray, switched: Any = False
) -> tuple[np.ndarray, np.ndarray]:
    """One unit's limits for each block, given those of the rows. What is built or `switched` needs finite ones."""
    low, high = low[..., blocks.row], high[..., blocks.row]
    needy = (blocks.is_new | switched) & ever(np.isinf(high - low))
    most = target.scales.most_mw(carrier) if needy.any() else np.inf
    what = f"a unit needs a limit to be built or switched, and gets {most:,.0f} MW"
    target.say(blocks.table, blocks.row[needy], what)
    reach = np.where(needy, most, np.inf)
    return np.where(np.isinf(low), np.minimum(-reach, high), low), np.where(
        np.isinf(high), np.maximum(reach, low), high
    )


def flow_limits(
    attributes: dict[str, Any], low: np.ndarray, high: np.ndarray, size: np.ndarray, keep_finite: Any = False
) -> dict[str, Any]:
    """`attributes` with the limits per unit. A capacity that is all or nothing is infinite, as is usual in PyPSA."""
    finite = [ever(np.isfinite(limit) & (limit != 0)) for limit in (low, high)]
    endless = ever(np.isinf(high - low)) & ~(finite[0] | finite[1] | keep_finite)
    low, high = (np.where(endless, np.sign(limit), limit / size) + 0.0 for limit in (low, high))
    return attributes | {"p_nom": np.where(endless, np.inf, attributes["p_nom"]), "p_min_pu": low, "p_max_pu": high}


def add_shared_capacity(
    target: Target, blocks: Blocks, carrier: np.ndarray, ways: dict[str, tuple[np.ndarray, dict[str, Any]]]
) -> None:
    """Add new blocks whose units serve several links at once, as PyPSA cannot tie the capacities of two links.

    The links have no limit, but draw on a bus that the blocks supply. `ways` holds, by the ending of each link's name,
    the most MW that it takes for one unit, and its attributes. They and `carrier` are over the table's rows.
    """
    if not len(blocks.row):
        return
    names, kind = getattr(target.case, blocks.table).index.to_numpy(object), TABLES[blocks.table].dim
    shared, size = blocks.count(len(names)) > 0, unit_size(*(most for most, _ in ways.values()))
    bus = np.full(len(names), "", dtype=object)
    bus[shared] = target.add("Bus", names + " capacity", kind, shared, carrier="capacity")
    sizing = capacity(target, blocks, "p_nom", size[blocks.row], "capacity")
    target.add("Generator", blocks.name + " capacity", kind, bus=bus[blocks.row], **sizing)
    for ending, (most, attributes) in ways.items():
        drawn = {"bus2": bus, "efficiency2": -size / np.where(most > 0, most, size), "p_max_pu": 1.0 * (most > 0)}
        target.add("Link", names + ending, kind, shared, p_nom=np.inf, carrier=carrier, **drawn, **attributes)


def carrier_words(target: Target, table: str) -> np.ndarray:
    """The carrier of each row: its own word, or else what it is."""
    rows = getattr(target.case, table)
    words = rows.carrier.to_numpy(object) if "carrier" in rows else np.full(len(rows), "", dtype=object)
    return np.where(words == "", TABLES[table].dim, words)
