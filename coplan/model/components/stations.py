"""Compressors and valves: branches that set a pressure ratio, whatever their flow."""

import numpy as np
import xarray as xr

from coplan.model.algebra import Expr, finite, pick
from coplan.model.gas.limits import GasLimits, connect_branch
from coplan.model.two_way import keep_to_one_way
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `compressor_mw` or `valve_mw`."""
    connect_branch(work, table, _add_flow(work, table, work.shared["gas_limits"], work.shared["pressure_squared"]))


def _add_flow(work: Workspace, table: str, limits: GasLimits, squared: Expr | None) -> Expr:
    """The stations' flow in MW. Without `squared` pressures, flow alone is limited."""
    stations, service = work.data[table], work.service[table]
    dim, (least, most) = str(service.rows.name), limits.unit_range(table)
    closable = stations.can_close > 0 if table == "valves" else service.most < 0
    flow = work.output(table, f"{dim}_mw", least.where(~closable, least.clip(max=0)), most, np.inf)
    backward = work.variable(f"{dim}_backward_mw", service.rows, lower=0, mask=least < 0)
    work.require(f"{dim}_backward_mw", flow + backward >= 0, least < 0)
    if table == "compressors":
        fuel = (flow + backward) * stations.fuel_fraction
        fuel_backward = backward * (stations.fuel_fraction * (stations.direction == "either"))
        work.inject("gas", -fuel, work.where(table, "from_node"))
        work.inject("gas", -fuel_backward, work.where(table, "to_node"))
        work.outputs["compressor_fuel_mw"] = fuel + fuel_backward
        there_and_back = stations.fuel_fraction * (1 + (stations.direction == "either")) * (least < 0)
        if squared is None and there_and_back.any():
            work.require("compressor_backward_max", backward <= service.count * -least, least < 0)
            work.require("compressor_forward_max", flow + backward <= service.count * most.clip(min=0), least < 0)
            keep_to_one_way(work, table, flow, backward, (most.clip(min=0), -least), there_and_back)
    if squared is None:
        if (forced := closable & (least > 0) & (service.most > 0)).any():
            closed = work.choice("valve_closed", service.rows, forced)
            work.require("valve_forward_flow", flow <= (1 - closed) * (most * service.most), forced)
            work.require("valve_least_flow", flow >= service.count * least - closed * (least * service.most), forced)
        return flow

    passive = (stations.ratio_min == 1) & (stations.ratio_max == 1) & (stations.get("fuel_fraction", 0) == 0)
    # With no gas able to pass backward, the reverse mode still matters: it allows other pressures.
    two_modes = (stations.direction != "forward") & ~(stations.min_flow_mw >= 0) & ~passive & (service.most > 0)
    closable = closable & (service.most > 0)
    reverse = work.choice(f"{dim}_reversed", service.rows, two_modes)
    closed = work.choice(f"{dim}_closed", service.rows, closable)
    work.outputs |= {f"{dim}_reversed": reverse, **({"valve_closed": closed} if table == "valves" else {})}
    ahead = service.on - reverse - closed
    work.require(f"{dim}_one_mode", ahead >= 0, two_modes | closable)
    switched = two_modes | closable
    work.require(f"{dim}_forward_flow", flow + backward * two_modes <= ahead * (most * service.most), switched)
    may_return = reverse + ahead * passive
    work.require(f"{dim}_backward_flow", backward <= may_return * (-least * service.most), switched & (least < 0))
    spare = (1 - ahead) * (least * service.most)
    work.require(f"{dim}_least_flow", flow >= service.count * least - spare, closable & (least > 0))

    start, end = work.where(table, "from_node"), work.where(table, "to_node")
    ratios = stations.ratio_min, stations.ratio_max.fillna(np.inf)
    _hold_ratio(work, f"{dim}_ratio", limits, squared, (start, end), ratios, ahead, service.most > 0)
    ratios_back = [ratio.where(stations.direction == "either", 1) for ratio in ratios]
    _hold_ratio(work, f"{dim}_reverse_ratio", limits, squared, (end, start), ratios_back, reverse, two_modes)
    return flow


def _hold_ratio(
    work: Workspace,
    name: str,
    limits: GasLimits,
    squared: Expr,
    ends: tuple[xr.DataArray, xr.DataArray],
    ratios: tuple[xr.DataArray, xr.DataArray] | list[xr.DataArray],
    active: Expr,
    mask: xr.DataArray,
) -> None:
    """Keep outlet over inlet pressure within `ratios` while `active` is 1; the nodes' limits bound it otherwise."""
    if not mask.any():
        return
    inlet, outlet = (pick(squared, "node", at) for at in ends)
    low, high = ([pick(limit, "node", at) for at in ends] for limit in (limits.low, limits.high))
    least, most = ratios[0] ** 2, finite(ratios[1] ** 2)
    shortfall, excess = (least * high[0] - low[1]).clip(min=0), (high[1] - most * low[0]).clip(min=0)
    work.require(f"{name}_min", inlet * least - outlet <= (1 - active) * shortfall, mask & (shortfall > 0))
    work.require(f"{name}_max", outlet - inlet * most <= (1 - active) * excess, mask & (excess > 0) & (most > 0))
