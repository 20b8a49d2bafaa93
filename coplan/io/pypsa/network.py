"""PyPSA's buses, loads, lines and transformers."""

import networkx as nx
import numpy as np
import pandas as pd

from coplan.case.topology import islands
from coplan.io.pypsa.capacity import Capacity, dates, read_capacity
from coplan.io.pypsa.source import Source

BASE_MVA = 100.0
PASSIVE = ("lines", "transformers")
_NO_REACTANCE = 1e-6
"""Of the median reactance: what a line with none gets."""


def read_buses(source: Source) -> dict[str, pd.DataFrame]:
    """The buses with power, and the others as points."""
    buses, shunts = source.static("buses"), source.static("shunt_impedances")
    placed, power = (buses.x != 0).any() or (buses.y != 0).any(), source.is_power(buses.index)
    where = pd.DataFrame({"lon": buses.x if placed else np.nan, "lat": buses.y if placed else np.nan}, buses.index)
    electric = where.assign(
        base_kv=buses.v_nom,
        v_min_pu=buses.v_mag_pu_min.where(buses.v_mag_pu_min > 0),
        v_max_pu=buses.v_mag_pu_max.where(np.isfinite(buses.v_mag_pu_max)),
        shunt_mvar=shunts.b_pu.groupby(shunts.bus).sum().reindex(buses.index),
    )
    return {"buses": electric[power], "points": where.assign(carrier=buses.carrier)[~power]}


def read_loads(source: Source) -> dict[str, pd.DataFrame]:
    """The loads at buses and at points."""
    frame = source.static("loads")
    power, reactive = (source.series("loads", name) * -frame.sign.to_numpy(float) for name in ("p_set", "q_set"))
    source.say("loads", frame.index, np.isnan(power), "p_set has gaps, which are taken as 0")
    power, reactive = np.nan_to_num(power), np.nan_to_num(reactive)
    # A load's profile cannot be negative, so one that changes sign is split in two.
    mixed = (power < 0).any(axis=(0, 1, 2)) & (power > 0).any(axis=(0, 1, 2))
    names, buses = frame.index.append(frame.index[mixed] + " injection"), pd.concat([frame.bus, frame.bus[mixed]])
    parts = np.concatenate([np.where(mixed, power.clip(min=0), power), power[..., mixed].clip(max=0)], axis=-1)
    rows = pd.DataFrame({"bus": buses.to_numpy(), **source.column(names, "p_mw", parts, profile="profile")}, names)
    share = np.where(rows.p_mw != 0, parts.mean(axis=(0, 1, 2)) / rows.p_mw.where(rows.p_mw != 0), 1)
    mvar, on_bus = np.append(reactive.mean(axis=(0, 1, 2)), np.zeros(mixed.sum())) / share, source.is_power(buses)
    varies = ~np.isclose(reactive, reactive[0, 0, 0]).all(axis=(0, 1, 2))
    source.say("loads", frame.index, varies, "q_set varies; it follows p_set, with the same mean")
    points = rows.rename(columns={"bus": "point", "p_mw": "demand_mw"})
    return {"loads": rows.assign(q_mvar=mvar)[on_bus], "point_loads": points[~on_bus]}


def read_lines(source: Source, table: str) -> tuple[dict[str, pd.DataFrame], Capacity]:
    """An extendable line has no rating of its own, and an uprating for all of it."""
    frame, capacity = source.static(table), read_capacity(source, table, "s_nom", keep_infinite=True)
    every = source.every_row(table)
    source.say(
        table,
        every.index,
        ~every.active.astype(bool),
        "inactive, so left out; PyPSA 1.2 would still tie its ends' angles",
    )
    tap = frame.tap_ratio.where(frame.tap_side == 0, 1 / frame.tap_ratio) if "tap_ratio" in frame else 1.0
    direct, usable = (
        ~_is_ac(source, frame.bus0),
        source.column(frame.index, "rating_mva", source.series(table, "s_max_pu")),
    )
    each = np.where(usable["rating_mva"] > 0, usable["rating_mva"], 0) * np.where(
        usable["rating_mva"] > 0, capacity.size, 0
    )
    closed = capacity.is_fixed & (each == 0)
    source.say(table, frame.index, closed, "has no capacity, so carries nothing and ties its ends' angles; set s_nom")
    lines = pd.DataFrame(
        {
            "from_bus": frame.bus0,
            "to_bus": frame.bus1,
            "r_pu": frame.r_pu_eff.where(~direct, 0.0) / tap * BASE_MVA,
            "x_pu": frame.x_pu_eff.where(~direct, frame.r_pu_eff) / tap * BASE_MVA,
            "b_pu": frame.b_pu / BASE_MVA,
            "tap": tap,
            **usable,
            "rating_mva": np.where(capacity.is_fixed, each, 0),
            "length_km": frame.length.where(frame.length > 0) if "length" in frame else np.nan,
            **dates(source, frame),
        }
    )
    upratings = capacity.units.assign(line=frame.index, rating_mva=np.where(each > 0, each, 1e-9), existing=0)
    return {"lines": lines, "upratings": upratings[~capacity.is_fixed | closed]}, capacity


def _is_ac(source: Source, buses: pd.Series) -> np.ndarray:
    """PyPSA shares out the flow by reactance if an island's first bus has the carrier AC, and else by resistance."""
    carrier, branches = source.static("buses").carrier, pd.concat([source.static(t)[["bus0", "bus1"]] for t in PASSIVE])
    first = carrier.groupby(islands(carrier.index, branches.bus0, branches.bus1)).transform("first")
    return (first == "AC").reindex(buses).to_numpy()


def with_some_reactance(source: Source, lines: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The lines with a trace of reactance where they have none, and the power model that PyPSA's then amounts to."""
    if lines.empty or not (none := lines.x_pu == 0).any():
        return lines, "dc"
    graph = nx.MultiGraph(list(zip(lines.from_bus[none], lines.to_bus[none], strict=True)))
    if none.all():
        return lines.assign(x_pu=0.01), "dc" if nx.is_forest(graph) else "transport"
    if not nx.is_forest(graph):
        source.say(
            "lines", lines.index, none, "have no impedance, and in a loop share their flow as if they had the same"
        )
    return lines.assign(x_pu=lines.x_pu.where(~none, lines.x_pu[~none].abs().median() * _NO_REACTANCE)), "dc"
