"""Generators, DC lines, wells and heaters: their output, their fuel and their running cost."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import cost_pieces, growth, offer_factor, output_range_mw, reverses_with_loss
from coplan.model.algebra import Expr, along, finite, further_points, pick, tangent
from coplan.model.islands import find_slack
from coplan.model.scales import Scales
from coplan.model.two_way import keep_to_one_way
from coplan.model.workspace import Workspace

Range = tuple[Any, Any]
"""The least and the most, as labelled arrays."""


def add_generators(work: Workspace, scales: Scales, reactive: bool) -> None:
    """Add `generator_mw`, and with `reactive` also `generator_mvar`."""
    generators, at = work.data["generators"], work.where("generators", "bus")
    if work.settings.dispatch == "scheduled":
        power = _add_scheduled_output(work, scales)
    else:
        power = work.output(
            "generators", "generator_mw", *output_range_mw(work.case, work.scenarios), scales.most_power_mw
        )
    work.watch(power, scales.most_power_mw)
    work.inject("power", power, at)
    if reactive:
        limits = generators.q_min_mvar, generators.q_max_mvar
        work.inject("reactive", work.output("generators", "generator_mvar", *limits, scales.most_power_mw), at)
    work.inject("gas", power * -finite(1 / generators.efficiency), work.where("generators", "gas_node"))
    limits = generators.p_min_mw, generators.p_max_mw
    _add_running_cost(work, "generators", power, limits, scales.typical_power_mw, scales.most_power_mw)
    if work.has("cost_points"):
        _add_piecewise_cost(work, power)


def _add_scheduled_output(work: Workspace, scales: Scales) -> Expr:
    """`generator_mw` as scheduled, but for each island's slack."""
    slack, service = find_slack(work), work.service["generators"]
    least, most = output_range_mw(work.case, work.scenarios, slack.surely | slack.depends)
    power = work.output("generators", "generator_mw", least, most, scales.most_power_mw)
    schedule, top = output_range_mw(work.case, work.scenarios, slack.surely)
    if (depends := slack.depends & (schedule == top)).any():
        change = power - service.count * schedule
        fall, rise = schedule - least, (most.clip(max=scales.most_power_mw) - schedule).clip(min=0)
        work.require("generator_schedule_min", -change <= slack.indicator * (fall * service.ever), depends)
        work.require("generator_schedule_max", change <= slack.indicator * (rise * service.ever), depends)
    return power


def _add_piecewise_cost(work: Workspace, power: Expr) -> None:
    pieces, service = cost_pieces(work.case.cost_points), work.service["generators"]
    index = pieces.index.rename("cost_point")
    owner = along(index, service.rows.get_indexer(pieces.generator))
    cost = work.variable(
        "generator_piecewise_cost",
        service.rows,
        mask=along(service.rows, service.rows.isin(pieces.generator)),
    )
    line = pick(power, "generator", owner) * along(index, pieces.slope)
    line = line + pick(service.count, "generator", owner) * along(index, pieces.intercept)
    work.require("generator_piecewise_cost", pick(cost, "generator", owner) >= line)
    work.rates["operating"].append(cost.sum("generator") * (growth(work.case, "power_price") * offer_factor(work.case)))


def add_links(work: Workspace, scales: Scales, reactive: bool) -> None:
    """Add `link_mw`, the flow that each DC line takes at its sending end; negative if that is its `to_bus`."""
    links, count = work.data["links"], work.service["links"].count
    flow = work.output("links", "link_mw", links.p_min_mw, links.p_max_mw, scales.most_power_mw)
    lost_backward = _add_backward_flow(work, scales, flow) * links.loss_fraction
    work.inject("power", -flow - lost_backward, work.where("links", "from_bus"))
    arriving = flow * (1 - links.loss_fraction) - lost_backward - count * links.loss_mw
    work.inject("power", arriving, work.where("links", "to_bus"))
    work.rates["operating"].append((flow * links.cost_per_mwh).sum("link"))
    for end in ("from", "to") if reactive else ():
        mvar = work.output("links", f"link_{end}_mvar", links[f"q_{end}_min_mvar"], links[f"q_{end}_max_mvar"], np.inf)
        work.inject("reactive", mvar, work.where("links", f"{end}_bus"))


def _add_backward_flow(work: Workspace, scales: Scales, flow: Expr) -> Expr:
    """What each lossy link sends backward."""
    links, service = work.data["links"], work.service["links"]
    two_way = along(service.rows, reverses_with_loss(work.case.links))
    if not two_way.any():
        return flow * 0
    ahead, back = (limit.fillna(scales.most_power_mw).clip(min=0) for limit in (links.p_max_mw, -links.p_min_mw))
    units = service.least, service.most
    backward = work.scaled_variable("link_backward_mw", service.rows, (0.0, back), service.count, units, two_way)
    forward = flow + backward
    work.require("link_forward_min", forward >= 0, two_way)
    work.require("link_forward_max", forward <= service.count * ahead, two_way)
    for sign, limit in ((1, links.p_max_mw), (-1, links.p_min_mw)):
        work.watch(flow * sign, xr.where(two_way & limit.isnull(), scales.most_power_mw, np.inf))
    keep_to_one_way(work, "links", flow, backward, (ahead, back), 2 * links.loss_fraction * two_way)
    return backward


def add_wells(work: Workspace, scales: Scales) -> None:
    """Add `well_mw`."""
    wells = work.data["wells"]
    gas = work.output("wells", "well_mw", wells.min_mw, wells.max_mw, scales.most_gas_mw)
    work.inject("gas", gas, work.where("wells", "node"))
    work.watch(gas, scales.most_gas_mw)
    _add_running_cost(work, "wells", gas, (wells.min_mw, wells.max_mw), scales.typical_gas_mw, scales.most_gas_mw)


def add_heaters(work: Workspace, scales: Scales) -> None:
    """Add `heater_mw`, the heat that each gives."""
    heaters, bus, node = work.data["heaters"], work.where("heaters", "bus"), work.where("heaters", "gas_node")
    heat = work.output("heaters", "heater_mw", 0.0, heaters.max_mw, scales.most_heat_mw)
    work.inject("heat", heat, bus)
    work.inject("power", heat / -heaters.efficiency, bus.where(node < 0, -1))
    work.inject("gas", heat / -heaters.efficiency, node)


def _add_running_cost(
    work: Workspace, table: str, output: Expr, limits: Range, typical_mw: float, most_mw: float
) -> None:
    """n units that share an output x cost n·a + b·x + c·x²/n."""
    assets, service, square = work.data[table], work.service[table], 0
    linear = assets.cost_per_mwh * (offer_factor(work.case) if table == "generators" else 1.0)
    if assets.cost_per_mw2h.any():
        # Even spacing stops at twice the case's demand, so that a placeholder limit such as 9999 wastes no tangent.
        low = np.maximum(limits[0], np.fmin(limits[1], 0) - 2 * typical_mw)
        high, reach = (np.maximum(np.fmin(limits[1], top), low) for top in (2 * typical_mw, most_mw))
        square = add_square_cost(
            work, table, output, service.count, assets.cost_per_mw2h, (low, high), (limits[0], reach)
        )
    work.rates["operating"].append(
        (service.count * assets.cost_per_h + output * linear + square).sum(service.rows.name)
    )


def add_square_cost(
    work: Workspace, table: str, output: Expr, count: Expr, factor: xr.DataArray, spread: Range, reach: Range
) -> Expr:
    """A lower estimate of factor × output² / count.

    Its tangents are evenly spaced over the `spread` of one unit's output, and go on from there to cover its `reach`.
    """
    rows, curved, (low, high) = work.index(table), factor > 0, spread
    if not curved.any():
        return 0
    name, size = f"{rows.name}_curve_cost", work.settings.tangents * work.corrections.cost_tangents
    steps = along(pd.RangeIndex(size, name="tangent"), np.linspace(0, 1, size) if size > 1 else [0.5])
    curve = work.variable(name, rows, lower=0, mask=curved)
    work.require(name, curve >= tangent(output, count, low + (high - low) * steps) * factor, curved)
    # Far below `low`, the variable's own bound of zero is tangent enough.
    lowest = np.maximum(reach[0], low / 16)
    for side, start, (near, far), sign in (
        ("above", high, (high, reach[1]), 1),
        ("below", low, (lowest, low), -1),
        ("consuming", low, (-low, -reach[0]), 1),
    ):
        if len(further := further_points(near * curved, far, size)):
            index = pd.RangeIndex(len(further), name="tangent")
            useful = curved & (near > 0) & (near * along(index, further / further[0]) < far)
            points = start * along(index, further**sign)
            work.require(f"{name}_{side}", curve >= tangent(output, count, points) * factor, useful)
    if table in work.corrections.cost_points:
        centres, offsets = work.corrections.cost_points[table]
        points = centres + (high - low) * offsets
        useful = curved & (points > low + 1e-6) & (abs(points - high) > 1e-6) & ((points < high) | (offsets == 0))
        work.require(f"{name}_added", curve >= tangent(output, count, points) * factor, useful)
    work.squares.append((curve, output, count, factor))
    return curve
