"""What all plants share: an output within limits, its ports, and its running cost."""

from typing import Any

import numpy as np

from coplan.case.components import most_units, times, unit_limits
from coplan.case.flows import flow_range_mw
from coplan.case.schema import COMMITTABLE, PLANTS, TABLES
from coplan.model.algebra import Expr, along
from coplan.model.commitment import add_ramps
from coplan.model.quadratic import Range, add_square_cost
from coplan.model.workspace import Workspace


def add_output(work: Workspace, table: str, limits: Range | None = None) -> Expr:
    """Add a plant's output in MW, and connect all its ports. `limits` take the place of one unit's declared ones."""
    main, most = PLANTS[table], work.scales.most_mw(PLANTS[table].carrier)
    output = work.output(table, main.flow, *(limits or flow_range_mw(work.case, work.scenarios, table)), most)
    if table in COMMITTABLE and work.intact is work:
        add_ramps(work, table, output)
    connect_plant(work, table, output)
    return output


def connect_plant(work: Workspace, table: str, flow: Expr) -> None:
    """Add a plant's flow to the balances at all its ports, and watch it for the scale of its carrier."""
    main, case = PLANTS[table], work.case
    most = work.scales.most_mw(main.carrier)
    if main.carrier != "other" or np.any(work.data[table].get("cost_per_mw2h", 0)):
        work.watch(flow, most)
    if main.prefix and work.has("nodes"):
        # The bounds on the flow of gas take it that none goes beyond this.
        for sign, limit in zip(
            (-1, 1), times(np.array(unit_limits(case, table, main)), most_units(case, table)), strict=True
        ):
            work.watch(flow * sign, along(work.index(table), np.where(limit * sign > most, most, np.inf)))
    for port in TABLES[table].ports:
        if port.flow == main.flow:
            work.connect(table, port, flow)
    add_reactive_outputs(work, table)


def add_reactive_outputs(work: Workspace, table: str) -> None:
    """Add the Mvar at each reactive port, if the formulation has any."""
    for port in TABLES[table].ports:
        if port.carrier == "reactive" and work.settings.has_voltages and work.has("buses"):
            limits = flow_range_mw(work.case, work.scenarios, table, port)
            work.connect(table, port, work.output(table, port.flow, *limits, work.scales.most_power_mw))


def _declared_limits(work: Workspace, table: str) -> Range:
    port, rows = PLANTS[table], work.data[table]
    return rows[port.low] if port.low else 0.0, rows[port.high]


def add_running_cost(work: Workspace, table: str, output: Expr, factor: Any = 1.0) -> None:
    """n units that share an output x cost n·a + factor·b·x + c·x²/n, in $/h."""
    rows, service, square = work.data[table], work.running(table), 0
    if rows.cost_per_mw2h.any():
        carrier, (least, most) = PLANTS[table].carrier, _declared_limits(work, table)
        # Even spacing stops at twice the case's demand, so that a placeholder limit such as 9999 wastes no tangent.
        span = 2 * work.scales.typical_mw(carrier)
        low = np.maximum(least, np.fmin(most, 0) - span)
        high, reach = (np.maximum(np.fmin(most, top), low) for top in (span, work.scales.most_mw(carrier)))
        square = add_square_cost(
            work, table, output, service.count, rows.cost_per_mw2h, (low, high), (np.minimum(least, low), reach)
        )
    cost = (
        service.count * work.varied(table, "cost_per_h")
        + output * (work.varied(table, "cost_per_mwh") * factor)
        + square
    )
    work.rates["operating"].append(cost)
