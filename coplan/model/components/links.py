"""DC lines, whose flow is set freely and loses a share in either direction."""

import numpy as np
import xarray as xr

from coplan.case.derived import reverses_with_loss
from coplan.case.flows import flow_range_mw
from coplan.model.algebra import Expr, along
from coplan.model.plants import add_reactive_outputs
from coplan.model.two_way import keep_to_one_way
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `link_mw`, the flow that each DC line takes at its sending end; negative if that is its `to_bus`."""
    links, count = work.data["links"], work.service["links"].count
    limits = flow_range_mw(work.case, work.scenarios, table)
    flow = work.output("links", "link_mw", *limits, work.scales.most_power_mw)
    lost_backward = _add_backward_flow(work, flow, *limits) * links.loss_fraction
    work.inject("power", -flow - lost_backward, work.where("links", "from_bus"))
    arriving = flow * (1 - links.loss_fraction) - lost_backward - count * links.loss_mw
    work.inject("power", arriving, work.where("links", "to_bus"))
    work.rates["operating"].append(flow * work.varied(table, "cost_per_mwh"))
    add_reactive_outputs(work, table)


def _add_backward_flow(work: Workspace, flow: Expr, least: xr.DataArray, most: xr.DataArray) -> Expr:
    """What each lossy link sends backward."""
    links, service = work.data["links"], work.service["links"]
    two_way = along(service.rows, reverses_with_loss(work.case.links))
    if not two_way.any():
        return flow * 0
    ahead, back = (limit.where(limit < np.inf, work.scales.most_power_mw).clip(min=0) for limit in (most, -least))
    units = service.least, service.most
    backward = work.scaled_variable("link_backward_mw", service.rows, (0.0, back), service.count, units, two_way)
    forward = flow + backward
    work.require("link_forward_min", forward >= 0, two_way)
    work.require("link_forward_max", forward <= service.count * ahead, two_way)
    for sign, limit in ((1, links.p_max_mw), (-1, links.p_min_mw)):
        work.watch(flow * sign, xr.where(two_way & limit.isnull(), work.scales.most_power_mw, np.inf))
    keep_to_one_way(work, "links", flow, backward, (ahead, back), 2 * links.loss_fraction * two_way)
    return backward
