"""GasModels' matgas files, in SI units or per unit."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import TABLES
from coplan.case.survey import listing
from coplan.errors import InputError, warn
from coplan.io.mfile import MFile, identifiers

_ENDS = "id fr_junction to_junction"
_PIPE = f"{_ENDS} diameter length friction_factor p_min p_max status"
_COMPRESSOR = (
    f"{_ENDS} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max outlet_p_min outlet_p_max "
    "status"
)
_COLUMNS = {
    "junction": ("id p_min p_max", "p_nominal junction_type status pipeline_name edi_id lat lon"),
    "pipe": (f"{_ENDS} diameter length friction_factor", "p_min p_max status is_bidirectional"),
    "ne_pipe": (f"{_PIPE} construction_cost", "is_bidirectional"),
    "compressor": (_COMPRESSOR, "operating_cost directionality"),
    "ne_compressor": (f"{_COMPRESSOR} construction_cost", "operating_cost directionality"),
    "short_pipe": (_ENDS, "status is_bidirectional"),
    "resistor": (f"{_ENDS} drag diameter", "status is_bidirectional"),
    "loss_resistor": (_ENDS, "p_loss status is_bidirectional"),
    "regulator": (f"{_ENDS} reduction_factor_min reduction_factor_max", "flow_min flow_max status"),
    "valve": (_ENDS, "status"),
    "receipt": ("id junction_id injection_min injection_max injection_nominal", "is_dispatchable status offer_price"),
    "delivery": ("id junction_id withdrawal_min withdrawal_max withdrawal_nominal", "is_dispatchable status bid_price"),
    "transfer": ("id junction_id withdrawal_min withdrawal_max withdrawal_nominal", "is_dispatchable status"),
}
"""The columns that each table needs, and those that it may have, in the format's order."""
_EXTENDED = ("flow_direction", "flow_min", "flow_max", "is_bidirectional")
_PA_PER_BAR = 1e5
_NO_FLOW_LIMIT_KG_S = 1e7
_NO_POWER_LIMIT_W = 1e9
_AIR_KG_M3 = 1.225
_HEATING_VALUE_MJ_M3 = 40.0


class Matgas:
    """A file's tables, and its units."""

    def __init__(self, file: MFile) -> None:
        self.file = file
        if file.scalars.get("units", "si").lower() != "si":
            raise InputError(f"{file.name}, units: {file.scalars['units']!r} is not read; convert the file to 'si'")
        per_unit = file.scalars.get("is_per_unit", "0") not in ("0", "0.0", "false")
        pascal, self.kg_s, self.metre = (
            file.positive(f"base_{x}") if per_unit else 1.0 for x in ("pressure", "flow", "length")
        )
        self.bar = pascal / _PA_PER_BAR
        gravity = file.positive("gas_specific_gravity", 0.6)
        density = file.positive("standard_density", _AIR_KG_M3 * gravity)
        if "energy_factor" in file.scalars:
            self.mj_kg = 1e-6 / (file.positive("energy_factor") * density * self.kg_s)
        else:
            self.mj_kg = _HEATING_VALUE_MJ_M3 / density
            warn(f"{file.name}: has no energy_factor, so gas is taken to hold {self.mj_kg:.4g} MJ/kg (40 MJ/m³)")
        self.mw = self.kg_s * self.mj_kg
        if "sound_speed" in file.scalars:
            self.sound_m_s = file.positive("sound_speed")
        else:
            specific = file.positive("R", 8.314) / file.positive("gas_molar_mass", 0.02896 * gravity)
            self.sound_m_s = (file.positive("compressibility_factor") * specific * file.positive("temperature")) ** 0.5
        self.junctions = self.table("junction")

    def table(self, name: str) -> pd.DataFrame:
        """A table with every column of the format, and those of its `_data` extension."""
        table, extension = self.file.table(name), self.file.table(f"{name}_data")
        needed, optional = (part.split() for part in _COLUMNS[name])
        names = table.names if set(needed) <= set(table.names) else needed + optional
        known = list(dict.fromkeys([*needed, *optional, *_EXTENDED]))
        text = [column for column in names if column not in known or column in ("pipeline_name", "edi_id")]
        frame = table.read(names, max(map(names.index, needed)) + 1, text).reindex(columns=known)
        if extension.rows:
            if len(extension.rows) != len(frame) or not extension.declared:
                raise InputError(f"{extension.place}: needs a %column_names% line, and one row for each {name}")
            extra = extension.read(extension.names, 0, [column for column in extension.names if column not in known])
            frame = frame.assign(**{column: extra[column].to_numpy() for column in extra.columns if column in known})
        return frame.assign(name=identifiers(frame.id, f"{name} "), on=(frame.status.fillna(1) > 0) * 1)

    def connected(self, name: str) -> pd.DataFrame:
        """A table with its nodes named, less the elements on junctions that are out of service."""
        frame = self.table(name)
        ends = {"fr_junction": "from_node", "to_junction": "to_node", "junction_id": "node"}
        ends = {theirs: ours for theirs, ours in ends.items() if theirs in frame}
        frame = frame[~frame[list(ends)].isin(list(self.junctions.id[self.junctions.on == 0])).any(axis=1)]
        return frame.assign(**{ours: identifiers(frame[theirs]) for theirs, ours in ends.items()})

    def links(self, name: str, reversible: bool) -> pd.DataFrame:
        """A table of links with units, direction and flow limits. `reversible` ones may be turned round."""
        frame = self.connected(name)
        forward = (frame.flow_direction == 1) | (frame.is_bidirectional == 0)
        low = frame.flow_min.where(frame.flow_min * self.kg_s > -_NO_FLOW_LIMIT_KG_S, -np.inf) * self.mw
        high = frame.flow_max.where(frame.flow_max * self.kg_s < _NO_FLOW_LIMIT_KG_S, np.inf) * self.mw
        low, high = low.where(~forward, low.clip(lower=0)), high.where(frame.flow_direction != -1, high.clip(upper=0))
        # max_flow_mw limits both ways, so the larger limit must be the forward one.
        turned = -low > high
        if reversible:
            ends = {
                "from_node": frame.from_node.where(~turned, frame.to_node),
                "to_node": frame.to_node.where(~turned, frame.from_node),
            }
            frame, low, high = frame.assign(**ends), low.where(~turned, -high), high.where(~turned, -low)
        elif turned.any():
            warn(f"{self.file.name}: the forward flow of {listing(frame.name[turned])} gets its larger, reverse limit")
            high = high.where(~turned, -low)
        new = name.startswith("ne_")
        return frame.assign(
            direction=np.where(low >= 0, "forward", "either"),
            min_flow_mw=low.where((low != 0) & (low != -high)),
            max_flow_mw=high,
            existing=frame.on * (not new),
            max_new=frame.on * new,
            annual_cost=frame.construction_cost if new else 0.0,
        )


def gas_frames(gas: Matgas) -> dict[str, pd.DataFrame]:
    """The gas tables of a case, indexed by line. Elements are named by table and id, such as `pipe 7`."""
    file, junctions = gas.file, gas.junctions[gas.junctions.on > 0]
    held = junctions.junction_type == 1
    nodes = junctions.assign(
        name=identifiers(junctions.id),
        p_min_bar=junctions.p_min.where(~held, junctions.p_nominal).clip(lower=0) * gas.bar,
        p_max_bar=junctions.p_max.where(~held, junctions.p_nominal) * gas.bar,
    )
    pipes = _stack([gas.links(name, reversible=True) for name in ("pipe", "ne_pipe")])
    resistors = gas.links("resistor", reversible=True)
    # A resistor is a pipe whose friction factor × length / diameter is its drag.
    pipes = pipes.assign(drag=pipes.friction_factor * pipes.length * gas.metre / pipes.diameter)
    pipes = _stack([pipes.assign(length_km=pipes.length * gas.metre / 1e3), resistors])
    area = np.pi * pipes.diameter**2 / 4
    k = area / (gas.sound_m_s * pipes.drag.where(pipes.drag > 0) ** 0.5) * _PA_PER_BAR * gas.mj_kg
    pipes = pipes.assign(k_mw_per_bar=k, diameter_mm=pipes.diameter * 1e3)

    compressors = _stack([gas.links(name, reversible=False) for name in ("compressor", "ne_compressor")])
    modes = (
        compressors.directionality.map({1: "forward", 2: "bypass"})
        .astype(object)
        .where(compressors.directionality > 0, "either")
    )
    compressors = compressors.assign(
        ratio_min=compressors.c_ratio_min,
        ratio_max=compressors.c_ratio_max,
        direction=modes.where(compressors.direction != "forward", "forward"),
    )
    regulators = gas.links("regulator", reversible=False)
    regulators = regulators.assign(
        ratio_min=regulators.reduction_factor_min,
        ratio_max=regulators.reduction_factor_max,
        direction=np.where(regulators.direction == "forward", "forward", "bypass"),
    )
    short = [gas.links(name, reversible=True) for name in ("short_pipe", "loss_resistor")] + [pipes[pipes.drag == 0]]
    valves = _stack([gas.links("valve", reversible=True), regulators, *(frame.assign(can_close=0) for frame in short)])
    _warn_of_omissions(gas, pipes, compressors)
    wells, loads = _supply_and_demand(gas)
    frames = {"nodes": nodes, "pipes": pipes[pipes.drag != 0], "compressors": compressors, "valves": valves}
    if pipes.max_new.any() or compressors.max_new.any():
        warn(f"{file.name}: each construction_cost is taken as an annual_cost, as it stands")
    return {**frames, "wells": wells, "gas_loads": loads}


def gas_parts(gas: Matgas, frames: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """The tables and name of a `Case`."""
    parts = {
        name: gas.file.raw(name, frame[frame.columns.intersection(TABLES[name].fields)])
        for name, frame in frames.items()
    }
    return {"name": gas.file.name.removesuffix(".m"), **parts}


def _stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The frames one after another. Columns that are empty throughout are put back afterwards, as floats."""
    names = list(dict.fromkeys(column for frame in frames for column in frame.columns))
    filled = [frame.dropna(axis=1, how="all") for frame in frames if len(frame)]
    return (pd.concat(filled) if filled else frames[0]).reindex(columns=names)


def _supply_and_demand(gas: Matgas) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Receipts are wells, fixed deliveries loads, and dispatchable ones wells of negative output."""
    receipts = gas.connected("receipt")
    free = receipts.is_dispatchable > 0
    receipts = receipts.assign(
        min_mw=receipts.injection_min.where(free, receipts.injection_nominal) * gas.mw,
        max_mw=receipts.injection_max.where(free, receipts.injection_nominal) * gas.mw,
        cost_per_mwh=receipts.offer_price * 3600 / gas.mj_kg,
    )
    taken = _stack([gas.connected("delivery"), gas.connected("transfer")])
    taken = taken.assign(
        demand_mw=taken.withdrawal_nominal * gas.mw,
        min_mw=taken.withdrawal_max * -gas.mw,
        max_mw=taken.withdrawal_min * -gas.mw + 0.0,
        cost_per_mwh=taken.bid_price * 3600 / gas.mj_kg,
    )
    wells = _stack([receipts, taken[taken.is_dispatchable > 0]])
    most = _NO_FLOW_LIMIT_KG_S * gas.mj_kg
    wells = wells.assign(
        existing=wells.on, max_mw=wells.max_mw.where(wells.max_mw < most), min_mw=wells.min_mw.clip(lower=-most)
    )
    return wells, taken[~(taken.is_dispatchable > 0) & (taken.on > 0)]


def _warn_of_omissions(gas: Matgas, pipes: pd.DataFrame, compressors: pd.DataFrame) -> None:
    file, limits = gas.file, gas.junctions.drop_duplicates("id").set_index("id")

    def tighter(frame: pd.DataFrame, end: str, prefix: str) -> np.ndarray:
        node = limits.reindex(frame[end])
        low, high = frame[f"{prefix}p_min"].to_numpy(), frame[f"{prefix}p_max"].to_numpy()
        return (low > node.p_min.to_numpy() * (1 + 1e-6)) | (high < node.p_max.to_numpy() * (1 - 1e-6))

    own_limits = [
        *pipes.name[tighter(pipes, "fr_junction", "") | tighter(pipes, "to_junction", "")],
        *compressors.name[
            tighter(compressors, "fr_junction", "inlet_") | tighter(compressors, "to_junction", "outlet_")
        ],
    ]
    omissions = {
        "pressure limits tighter than those of the junctions": own_limits,
        "the power limit": list(compressors.name[compressors.power_max < _NO_POWER_LIMIT_W]),
        "the running cost": list(compressors.name[compressors.operating_cost > 0]),
        "the fixed pressure loss": list(gas.table("loss_resistor").name),
    }
    for what, names in omissions.items():
        if names:
            warn(f"{file.name}: left out: {what} of {listing(names)}")
    if unread := [
        name for name, table in file.tables.items() if table.rows and name.removesuffix("_data") not in _COLUMNS
    ]:
        warn(f"{file.name}: {listing(unread)} is not read")
