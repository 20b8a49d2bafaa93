"""How far a solution is from the physics, recomputed from its voltages and pressures with no solver."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import places_at, ports_of
from coplan.case.derived import energised_buses, shifter_lines
from coplan.case.flows import varied_gain
from coplan.case.gases import weymouth_constant
from coplan.case.schema import COMPONENTS
from coplan.physics.gas import pressure_base_bar


def residuals_pu(case: Case, scenarios: xr.Dataset, state: xr.Dataset, gas_base_mw: float) -> np.ndarray:
    """The largest mismatch of an AC balance, a gas balance or Weymouth's equation, over (level, scenario)."""
    shape = (state.sizes["level"], state.sizes["scenario"])

    def values(name: str, size: int) -> np.ndarray:
        return state[name].to_numpy() if name in state else np.zeros((*shape, size))

    def summed(amount: np.ndarray, at: pd.Series, places: pd.Index) -> np.ndarray:
        totals = np.zeros((len(places) + 1, *shape), dtype=amount.dtype)
        np.add.at(totals, places.get_indexer(at), np.moveaxis(amount, -1, 0))
        return np.moveaxis(totals[:-1], 0, -1)

    def at_ports(carrier: str) -> list[tuple[np.ndarray, Any]]:
        """What every component injects, but for lines and the losses of branches."""
        ports = ports_of(carrier, [table for table in COMPONENTS if table != "lines"])
        injected = (
            (
                state[port.flow] * _in_levels(varied_gain(case, scenarios, table, port), state),
                places_at(case, table, port),
            )
            for table, port in ports
            if port.flow in state
        )
        return [(amount.to_numpy(), places) for amount, places in injected]

    mismatches: list = [np.zeros((*shape, 1))]
    if "voltage_pu" in state:
        buses, lines, links, live = case.buses, case.lines, case.links, energised_buses(case, {})
        voltage = state.voltage_pu.to_numpy() * np.exp(1j * np.deg2rad(state.angle_deg.to_numpy()))
        start, end = buses.index.get_indexer(lines.from_bus), buses.index.get_indexer(lines.to_bus)
        shift = lines.shift_deg.to_numpy() + values("shifter_deg", len(case.shifters)) @ shifter_lines(case)
        near = voltage[..., start] * np.exp(-1j * np.deg2rad(shift)) * (1 / lines.tap.to_numpy())
        far, half = voltage[..., end], 0.5j * lines.b_pu.to_numpy()
        current = (near - far) / (lines.r_pu + 1j * lines.x_pu).to_numpy()
        units = state.line_units.to_numpy().round(6) if "line_units" in state else lines.existing.to_numpy()
        circuits, sent = units * live[start] * case.base_mva, values("link_mw", len(links))
        lost = abs(sent) * links.loss_fraction.to_numpy()
        injections = [
            (-near * np.conj(current + half * near) * circuits, lines.from_bus),
            (-far * np.conj(half * far - current) * circuits, lines.to_bus),
            (-lost * (sent < 0), links.from_bus),
            (-lost * (sent > 0) - (links.loss_mw * links.existing).to_numpy(), links.to_bus),
            *at_ports("power"),
            *((1j * mvar, at) for mvar, at in at_ports("reactive")),
        ]
        shunts = np.abs(voltage) ** 2 * (1j * buses.shunt_mvar - buses.shunt_mw).to_numpy() * live
        mismatches.append((shunts + sum(summed(*entry, buses.index) for entry in injections)) / case.base_mva)
    if len(case.nodes):
        nodes, pipes, compressors = case.nodes, case.pipes, case.compressors
        fuel, pumped = values("compressor_fuel_mw", len(compressors)), values("compressor_mw", len(compressors))
        packed = values("pipe_inflow_mw", len(pipes)) - values("pipe_outflow_mw", len(pipes))
        injections = [
            (-packed / 2, pipes.from_node),
            (-packed / 2, pipes.to_node),
            *at_ports("gas"),
            (-fuel * (pumped >= 0), compressors.from_node),
            (-fuel * (pumped < 0), compressors.to_node),
        ]
        mismatches.append(sum(summed(*entry, nodes.index) for entry in injections) / gas_base_mw)
    if "pressure_bar" in state:
        squared = state.pressure_bar.to_numpy() ** 2
        drop = (
            squared[..., nodes.index.get_indexer(pipes.from_node)]
            - squared[..., nodes.index.get_indexer(pipes.to_node)]
        )
        drive = values("pipe_mw", len(pipes)) / (weymouth_constant(case) * pipes.existing.clip(lower=1)).to_numpy()
        mismatches.append(
            (drop - drive * np.abs(drive)) * (pipes.existing.to_numpy() > 0) / pressure_base_bar(nodes) ** 2
        )
    return np.abs(np.concatenate(mismatches, axis=-1)).max(axis=-1)


def _in_levels(values: xr.DataArray, state: xr.Dataset) -> xr.DataArray:
    return values.sel(level=state.level) if "level" in values.dims else values
