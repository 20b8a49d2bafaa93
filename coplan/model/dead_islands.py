"""Buses that only a candidate can energise. Until it is built, their shunts and charging draw nothing."""

import numpy as np
import pandas as pd

from coplan.case.derived import energised_buses, islands
from coplan.model.algebra import along, pick
from coplan.model.workspace import Workspace

_ENDS = {"lines": ("from_bus", "to_bus"), "links": ("from_bus", "to_bus"), "generators": ("bus",)}


def relieve_dead_islands(work: Workspace, reactive: bool) -> None:
    """Let an injection cancel what such a bus would draw, while nothing that reaches its island is in service."""
    case, index = work.case, work.index("buses")
    units = {table: work.service[table].always.to_numpy() for table in filter(work.has, _ENDS)}
    buses, firm = case.buses, case.lines[units.get("lines", np.zeros(0)) > 0]
    circuits = (case.lines.existing + case.lines.max_new) * case.lines.b_pu.abs() / case.lines.tap.clip(upper=1) ** 2
    charging = sum(circuits.groupby(case.lines[end]).sum().reindex(index, fill_value=0) for end in _ENDS["lines"])
    most_mw = buses.shunt_mw * (buses.v_min_pu**2 if reactive else 1)
    most_mvar = (buses.shunt_mvar.abs() + charging * case.base_mva / 2) * buses.v_max_pu**2 * reactive
    needed = ~energised_buses(case, units) & ((most_mw != 0) | (most_mvar != 0)).to_numpy()
    if not needed.any():
        return
    island, mask = along(index, islands(index, firm.from_bus, firm.to_bus)), along(index, needed)
    dead = work.variable("island_dead", pd.RangeIndex(int(island.max()) + 1, name="island"), 0, 1)
    for table in units:
        service = work.service[table]
        for end in _ENDS[table] if service.may_be_off.any() else ():
            reached = pick(dead, "island", pick(island, "bus", work.where(table, end)))
            work.require(f"island_reached_by_{table}_{end}", reached + service.on <= 1, service.may_be_off)
    share, share_range = pick(dead, "island", island), (mask * 0, mask * 1)
    mw, mvar = along(index, most_mw * energised_buses(case)), along(index, most_mvar)
    work.inject(
        "power", work.scaled_variable("dead_mw", index, (mw.clip(max=0), mw.clip(min=0)), share, share_range, mask)
    )
    if reactive:
        work.inject("reactive", work.scaled_variable("dead_mvar", index, (-mvar, mvar), share, share_range, mask))
