"""DC power flow, and the transport model that drops its angles."""

import numpy as np
import xarray as xr

from coplan.case.derived import energised_buses
from coplan.model.algebra import Expr, along
from coplan.model.angles import add_angles
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace


def add_dc(work: Workspace, scales: Scales) -> None:
    """Flow is the angle across a line over its reactance times its tap, as in MATPOWER."""
    lines, states, base = work.data["lines"], work.service["lines"].states, work.case.base_mva
    rating = circuit_limit_pu(work, scales)
    limit = states.of_row(rating).where(
        states.of_row(lines.rating_mva.notnull()) | (states.share_range[0] == 0), np.inf
    )
    flow = work.scaled_variable("circuit_pu", states.index, (-limit, limit), states.share, states.share_range)
    reactance = lines.x_pu * lines.tap
    add_angles(work, states.to_row(flow) * reactance, rating * abs(reactance))
    carry(work, states.to_row(flow * states.units) * base)


def add_transport(work: Workspace, scales: Scales) -> None:
    """Flow is free within the ratings."""
    rating = work.data["lines"].rating_mva
    _connect(work, work.output("lines", "line_mw", -rating, rating, scales.most_power_mw))


def add_constant_shunts(work: Workspace) -> None:
    """Without voltages, a shunt draws what it would at 1 p.u."""
    work.inject("power", -work.data["buses"].shunt_mw * energised(work))


def energised(work: Workspace) -> xr.DataArray:
    """Buses that a source of power can reach."""
    return along(work.index("buses"), energised_buses(work.case))


def circuit_limit_pu(work: Workspace, scales: Scales) -> xr.DataArray:
    """A finite bound on the flow of one circuit: its rating, or else all the power in the case."""
    return work.data["lines"].rating_mva.fillna(scales.most_power_mw) / work.case.base_mva


def carry(work: Workspace, flow_mw: Expr) -> Expr:
    """Add `line_mw`, equal to `flow_mw`, to the balances at both ends."""
    flow = work.variable("line_mw", work.index("lines"))
    work.require("line_flow", flow == flow_mw)
    work.outputs["line_mw"] = flow
    _connect(work, flow)
    return flow


def _connect(work: Workspace, flow: Expr) -> None:
    work.inject("power", -flow, work.where("lines", "from_bus"))
    work.inject("power", flow, work.where("lines", "to_bus"))
