"""GasModels' matgas files, in SI units or per unit."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import TABLES
from coplan.case.words import listing
from coplan.errors import InputError, warn
from coplan.io.matgas_file import PA_PER_BAR, Matgas
from coplan.io.mfile import identifiers

_NO_FLOW_LIMIT_KG_S = 1e7
_NO_POWER_LIMIT_W = 1e9
_GRAVITY_M_S2 = 9.81
_STEEP = 0.01
"""The share by which the weight of its gas may change a pipe's pressure, for the pipe to be taken as level."""
_EITHER, _FORWARD, _BYPASS = 0, 1, 2


def _links(gas: Matgas, name: str) -> pd.DataFrame:
    """A table of links with units, direction and flow limits."""
    frame = gas.connected(name)
    forward = (frame.flow_direction == 1) | (frame.is_bidirectional == 0)
    # Only a link that acts alike in both directions may be turned round.
    reversible = pd.Series(name != "regulator", index=frame.index)
    if name.endswith("compressor"):
        mode = frame.directionality.fillna(_EITHER)
        if (unknown := ~mode.isin([_EITHER, _FORWARD, _BYPASS])).any():
            place = f"{gas.file.name}, {name}, line {frame.index[unknown][0]}"
            raise InputError(f"{place}: has an unknown directionality; give 0, 1 or 2")
        forward, reversible = forward | (mode == _FORWARD), mode == _EITHER
    low = frame.flow_min.where(frame.flow_min * gas.kg_s > -_NO_FLOW_LIMIT_KG_S, -np.inf) * gas.mw
    high = frame.flow_max.where(frame.flow_max * gas.kg_s < _NO_FLOW_LIMIT_KG_S, np.inf) * gas.mw
    low, high = low.where(~forward, low.clip(lower=0)), high.where(frame.flow_direction != -1, high.clip(upper=0))
    # max_flow_mw limits both ways, so the larger limit must be the forward one.
    turned, widened = (-low > high) & reversible, (-low > high) & ~reversible
    frame = frame.assign(
        from_node=frame.from_node.where(~turned, frame.to_node), to_node=frame.to_node.where(~turned, frame.from_node)
    )
    low, high = low.where(~turned, -high), high.where(~turned & ~widened, -low)
    if widened.any():
        warn(f"{gas.file.name}: the forward flow of {listing(frame.name[widened])} gets its larger, reverse limit")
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
    pipes = _stack([_links(gas, name) for name in ("pipe", "ne_pipe")])
    _check_climbs(gas, pipes[pipes.on > 0])
    resistors = _links(gas, "resistor")
    # A resistor is a pipe whose friction factor × length / diameter is its drag.
    pipes = pipes.assign(drag=pipes.friction_factor * pipes.length * gas.metre / pipes.diameter)
    pipes = _stack([pipes.assign(length_km=pipes.length * gas.metre / 1e3), resistors])
    area = np.pi * pipes.diameter**2 / 4
    k = area / (gas.sound_m_s * pipes.drag.where(pipes.drag > 0) ** 0.5) * PA_PER_BAR * gas.mj_kg
    pipes = pipes.assign(k_mw_per_bar=k, diameter_mm=pipes.diameter * 1e3)

    compressors = _stack([_links(gas, name) for name in ("compressor", "ne_compressor")])
    bypassed = (compressors.directionality == _BYPASS) & (compressors.direction != "forward")
    compressors = compressors.assign(
        ratio_min=compressors.c_ratio_min,
        ratio_max=compressors.c_ratio_max,
        direction=np.where(bypassed, "bypass", compressors.direction),
    )
    regulators = _links(gas, "regulator")
    regulators = regulators.assign(
        ratio_min=regulators.reduction_factor_min,
        ratio_max=regulators.reduction_factor_max,
        direction=np.where(regulators.direction == "forward", "forward", "bypass"),
    )
    short = [_links(gas, name) for name in ("short_pipe", "loss_resistor")] + [pipes[pipes.drag == 0]]
    valves = _stack([_links(gas, "valve"), regulators, *(frame.assign(can_close=0) for frame in short)])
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


def _check_climbs(gas: Matgas, pipes: pd.DataFrame) -> None:
    """Refuse steep pipes, and warn of the others that climb: a case's pipes are level."""
    metres = gas.junctions.drop_duplicates("id").set_index("id").elevation * gas.metre
    climb = np.abs(metres.reindex(pipes.to_junction).to_numpy() - metres.reindex(pipes.fr_junction).to_numpy())
    # At rest, pressure falls by a factor of e over this height.
    scale_m = gas.sound_m_s**2 / _GRAVITY_M_S2
    most_m = -np.log1p(-_STEEP) * scale_m
    if (steep := climb > most_m).any():
        raise InputError(
            f"{gas.file.name}, line {line}: {name} climbs or falls {height:,.0f} m in elevation, which changes its "
            f"pressure by {-np.expm1(-height / scale_m):.1%}; pipes are modelled as level, which is accepted up to "
            f"{_STEEP:.0%} ({most_m:,.0f} m); remove the elevation column to plan it as level all the same"
            for line, name, height in zip(pipes.index[steep], pipes.name[steep], climb[steep], strict=True)
        )
    if (span_m := metres.max() - metres.min()) > 0:
        climbing = f" ({listing(pipes.name[climb > 0])})" if (climb > 0).any() else ""
        warn(
            f"{gas.file.name}: left out: elevation{climbing}; over the network's {span_m:,.4g} m, "
            f"it changes pressures by up to {-np.expm1(-span_m / scale_m):.2%}"
        )


def _transfers(gas: Matgas) -> pd.DataFrame:
    """Each transfer with one price, as `bid_price`: its bid where it withdraws, and its offer where it injects."""
    frame = gas.connected("transfer")
    bid, offer = frame.bid_price.fillna(frame.offer_price), frame.offer_price.fillna(frame.bid_price)
    two_way = (frame.is_dispatchable > 0) & (frame.withdrawal_min < 0) & (frame.withdrawal_max > 0)
    # As two wells, one that bids more than it offers would earn money by trading with itself.
    if (crossed := two_way & (bid > offer)).any():
        names = listing(frame.name[crossed])
        warn(f"{gas.file.name}: the offer_price of {names} is below its bid_price, which is taken for both directions")
    split = two_way & (bid < offer)
    withdrawals = frame.assign(
        bid_price=bid.where(frame.withdrawal_max > 0, offer), withdrawal_min=frame.withdrawal_min.mask(split, 0.0)
    )
    injections = frame.assign(name=frame.name + " injection", bid_price=offer, withdrawal_max=0.0)
    return _stack([withdrawals, injections[split]])


def _supply_and_demand(gas: Matgas) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Receipts are wells, fixed deliveries loads, and dispatchable ones wells of negative output."""
    receipts = gas.connected("receipt")
    free = receipts.is_dispatchable > 0
    receipts = receipts.assign(
        min_mw=receipts.injection_min.where(free, receipts.injection_nominal) * gas.mw,
        max_mw=receipts.injection_max.where(free, receipts.injection_nominal) * gas.mw,
        cost_per_mwh=gas.per_mwh(receipts.offer_price),
    )
    taken = _stack([gas.connected("delivery"), _transfers(gas)])
    taken = taken.assign(
        demand_mw=taken.withdrawal_nominal * gas.mw,
        min_mw=taken.withdrawal_max * -gas.mw,
        max_mw=taken.withdrawal_min * -gas.mw + 0.0,
        cost_per_mwh=gas.per_mwh(taken.bid_price),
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

    regulators = gas.tables["regulator"]
    tighter_limits = [
        *pipes.name[tighter(pipes, "fr_junction", "") | tighter(pipes, "to_junction", "")],
        *compressors.name[
            tighter(compressors, "fr_junction", "inlet_") | tighter(compressors, "to_junction", "outlet_")
        ],
    ]
    omissions = {
        "pressure limits tighter than those of the junctions": tighter_limits,
        "the power limit": list(compressors.name[compressors.power_max * gas.kg_s < _NO_POWER_LIMIT_W]),
        "the running cost": list(compressors.name[compressors.operating_cost > 0]),
        "the fixed pressure loss": list(gas.tables["loss_resistor"].name),
        "the directionality": list(regulators.name[regulators.directionality.fillna(_EITHER) != _EITHER]),
    }
    for what, names in omissions.items():
        if names:
            warn(f"{file.name}: left out: {what} of {listing(names)}")
