"""DC lines, pipes, compressors and valves, as PyPSA's links."""

from typing import Any

import numpy as np

from coplan.case.derived import flow_range
from coplan.case.flows import flow_range_mw
from coplan.case.ports import PREFIXES
from coplan.case.schema import BRANCHES, TABLES
from coplan.io.pypsa.write_capacity import (
    Blocks,
    add_shared_capacity,
    blocks_of,
    bounded,
    capacity,
    flow_limits,
    unit_size,
)
from coplan.io.pypsa.write_target import Target, ever, grid

Way = tuple[Any, Any]
"""The MW that a branch takes at its sending end, and gives at the other, for each MW of flow in one direction."""


def add_dc_lines(target: Target) -> None:
    """The table `links`. The fixed loss of those that exist is a load."""
    links = target.case.links
    low, high = map(grid, flow_range_mw(target.case, target.scenarios, "links"))
    way = 1.0, 1 - links.loss_fraction.to_numpy()
    blocks = _add_links(target, "links", low, high, way, way, target.column("links", "cost_per_mwh"))
    loss, bus = links.loss_mw.to_numpy()[blocks.row], target.at("bus:", links.to_bus)[blocks.row]
    target.add(
        "Load", blocks.name + " loss", "link", ~blocks.is_new & (loss != 0), bus=bus, p_set=blocks.old_units * loss
    )
    target.say("links", blocks.row[blocks.is_new & (loss != 0)], "the loss_mw of new units is left out")


def add_gas_branches(target: Target, table: str) -> None:
    """Pipes, compressors or valves, as under `gas = transport`."""
    rows = getattr(target.case, table)
    low, high = map(grid, flow_range(rows))
    if "can_close" in rows:
        closable = (rows.can_close > 0).to_numpy()
        target.say(table, closable & ever(low > 0), "min_flow_mw is left out, as it holds only while they are open")
        low = np.where(closable, low.clip(max=0), low)
    fuel = rows.fuel_fraction.to_numpy() if "fuel_fraction" in rows else np.zeros(len(rows))
    ways = (1 + fuel, 1.0), (1 + fuel * (rows.direction == "either").to_numpy(), 1.0)
    _add_links(target, table, low, high, *ways, grid(np.zeros(len(rows))))


def _add_links(
    target: Target, table: str, low: np.ndarray, high: np.ndarray, ahead: Way, back: Way, cost: np.ndarray
) -> Blocks:
    """One link for each block, or two where PyPSA's would gain in reverse what it loses going forward."""
    rows, kind, carrier = getattr(target.case, table), TABLES[table].dim, BRANCHES[table].carrier
    start, end = (target.at(f"{PREFIXES[carrier]}:", rows[port.place]) for port in TABLES[table].ports[:2])
    word, ones = "DC" if table == "links" else kind, np.ones(len(rows))
    blocks = blocks_of(target, table)
    paired = (ahead[0] != ahead[1]) & ever(low < 0)
    what = "written as two one-way links, which may run at once; that pays only where energy has a negative price"
    target.say(table, blocks.row[paired[blocks.row]], what)
    shared = paired[blocks.row] & blocks.is_new
    target.say(table, blocks.row[shared & ever((low > 0) | (high < 0))[blocks.row]], "new units have no least flow")
    offers, apart, ways = blocks.take(shared), blocks.take(~shared), {}
    limits, offered = (bounded(target, some, carrier, low, high) for some in (apart, offers))
    for ending, sign, buses, (taken, given) in (("", 1, (start, end), ahead), (" reverse", -1, (end, start), back)):
        link = {"bus0": buses[0], "bus1": buses[1], "efficiency": given / taken * ones}
        link["marginal_cost"] = sign * cost / taken + 0.0
        each_offer = (sign * offered[sign > 0]).clip(min=0)
        most = np.zeros((*each_offer.shape[:-1], len(rows)))
        most[..., offers.row] = each_offer
        ways[f" new{ending}"] = most * taken, link

        chosen = paired[apart.row] | (sign > 0)
        own, floor = apart.take(chosen), np.where(paired[apart.row], 0, -np.inf)[chosen]
        ends = [np.maximum(sign * each[..., chosen], floor) * (taken * ones)[own.row] for each in limits[::sign]]
        size = unit_size(*ends)
        sizing = flow_limits(capacity(target, own, "p_nom", size, word), ends[0], ends[1], size)
        target.add("Link", own.name + ending, kind, **sizing, **{key: at[..., own.row] for key, at in link.items()})
    add_shared_capacity(target, offers, np.full(len(rows), word), ways)
    return blocks
