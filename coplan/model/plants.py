"""Generators, DC lines, wells and heaters: their output, their fuel and their running cost."""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import cost_pieces, growth, offer_factor, output_range_mw
from coplan.model.algebra import Expr, along, finite, pick, tangent
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace


def add_generators(work: Workspace, scales: Scales, reactive: bool) -> None:
    """Add `generator_mw`, and with `reactive` also `generator_mvar`."""
    generators, at = work.data["generators"], work.where("generators", "bus")
    least, most = output_range_mw(work.case, work.scenarios, work.settings.dispatch == "scheduled")
    power = work.output("generators", "generator_mw", least, most, scales.most_power_mw)
    work.inject("power", power, at)
    if reactive:
        limits = generators.q_min_mvar, generators.q_max_mvar
        work.inject("reactive", work.output("generators", "generator_mvar", *limits, scales.most_power_mw), at)
    work.inject("gas", power * -finite(1 / generators.efficiency), work.where("generators", "gas_node"))
    top = _useful_top(generators.p_max_mw, generators.p_min_mw, scales.typical_power_mw)
    _add_running_cost(work, "generators", power, generators.p_min_mw, top)
    if work.has("cost_points"):
        _add_piecewise_cost(work, power)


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
    """Add `link_mw`, the flow that each DC line takes at its start."""
    links, count = work.data["links"], work.service["links"].count
    flow = work.output("links", "link_mw", links.p_min_mw, links.p_max_mw, scales.most_power_mw)
    work.inject("power", -flow, work.where("links", "from_bus"))
    work.inject("power", flow * (1 - links.loss_fraction) - count * links.loss_mw, work.where("links", "to_bus"))
    work.rates["operating"].append((flow * links.cost_per_mwh).sum("link"))
    for end in ("from", "to") if reactive else ():
        mvar = work.output("links", f"link_{end}_mvar", links[f"q_{end}_min_mvar"], links[f"q_{end}_max_mvar"], np.inf)
        work.inject("reactive", mvar, work.where("links", f"{end}_bus"))


def add_wells(work: Workspace, scales: Scales) -> None:
    """Add `well_mw`."""
    wells = work.data["wells"]
    gas = work.output("wells", "well_mw", wells.min_mw, wells.max_mw, scales.most_gas_mw)
    work.inject("gas", gas, work.where("wells", "node"))
    _add_running_cost(work, "wells", gas, wells.min_mw, _useful_top(wells.max_mw, wells.min_mw, scales.typical_gas_mw))


def add_heaters(work: Workspace, scales: Scales) -> None:
    """Add `heater_mw`, the heat that each gives."""
    heaters, bus, node = work.data["heaters"], work.where("heaters", "bus"), work.where("heaters", "gas_node")
    heat = work.output("heaters", "heater_mw", 0.0, heaters.max_mw, scales.most_heat_mw)
    work.inject("heat", heat, bus)
    work.inject("power", heat / -heaters.efficiency, bus.where(node < 0, -1))
    work.inject("gas", heat / -heaters.efficiency, node)


def _useful_top(high: xr.DataArray, low: xr.DataArray, typical_mw: float) -> xr.DataArray:
    """Tangents stop at twice the case's demand, so that a placeholder limit such as 9999 wastes none."""
    return high.fillna(np.inf).clip(max=2 * typical_mw).clip(min=low)


def _add_running_cost(work: Workspace, table: str, output: Expr, low: xr.DataArray, high: xr.DataArray) -> None:
    """n units that share an output x cost n·a + b·x + c·x²/n."""
    assets, service = work.data[table], work.service[table]
    linear = assets.cost_per_mwh * (offer_factor(work.case) if table == "generators" else 1.0)
    square = add_square_cost(work, table, output, service.count, assets.cost_per_mw2h, low, high)
    work.rates["operating"].append(
        (service.count * assets.cost_per_h + output * linear + square).sum(service.rows.name)
    )


def add_square_cost(
    work: Workspace, table: str, output: Expr, count: Expr, factor: xr.DataArray, low: xr.DataArray, high: xr.DataArray
) -> Expr:
    """A lower estimate of factor × output² / count, by tangents between one unit's `low` and `high`."""
    rows, curved = work.index(table), factor > 0
    if not curved.any():
        return 0
    name, size = f"{rows.name}_curve_cost", work.settings.tangents * work.corrections.cost_tangents
    steps = along(pd.RangeIndex(size, name="tangent"), np.linspace(0, 1, size) if size > 1 else [0.5])
    curve = work.variable(name, rows, lower=0, mask=curved)
    work.require(name, curve >= tangent(output, count, low + (high - low) * steps) * factor, curved)
    if table in work.corrections.cost_points:
        centres, offsets = work.corrections.cost_points[table]
        points = centres + (high - low) * offsets
        useful = curved & (points > low + 1e-6) & (abs(points - high) > 1e-6) & ((points < high) | (offsets == 0))
        work.require(f"{name}_added", curve >= tangent(output, count, points) * factor, useful)
    return curve
