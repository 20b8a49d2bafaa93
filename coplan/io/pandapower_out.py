"""Write the power side of a case, with its existing units, as a pandapower network."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.atomic import replacing_file
from coplan.case.case import Case
from coplan.case.components import is_continuous
from coplan.case.schema import TABLES
from coplan.case.settings import SECTIONS
from coplan.case.topology import islands
from coplan.errors import InputError, import_extra, warn
from coplan.io.extras import POWER_FLOW_TABLES, for_power_flow, power_extras, rated_voltage_pu, warn_about

_ASSUMED_KV = 110.0
_NO_LIMIT = 1e9
_PIECES_OF_A_SQUARE = 50


def to_pandapower(case: Case) -> Any:
    """A `pandapowerNet` of the power network with its `existing` units, and loads at a factor of 1.

    It is ready for pandapower's OPF, with $ written as EUR. Warns of whatever is left out.
    """
    pp = import_extra("pandapower")
    buses = case.buses
    if buses.empty:
        raise InputError(f"case {case.name}: has no buses, and pandapower holds only power networks; save it as a case")
    _warn_of_the_rest(case)
    case = for_power_flow(case)
    net = pp.create_empty_network(name=case.name, sn_mva=case.base_mva)
    lines, links, generators = (frame[frame.existing > 0] for frame in (case.lines, case.links, case.generators))
    buses["island"] = islands(buses.index, lines.from_bus, lines.to_bus)
    # Any voltage gives the same per-unit network; one from the same island keeps lines as lines.
    what = f"has no base_kv; that of a connected bus is written, or else {_ASSUMED_KV:g} kV"
    warn_about("bus", buses.index[buses.base_kv.isna()], what)
    buses["base_kv"] = buses.base_kv.fillna(buses.groupby("island").base_kv.transform("first")).fillna(_ASSUMED_KV)
    limits = _arrays(vn_kv=buses.base_kv, min_vm_pu=buses.v_min_pu, max_vm_pu=buses.v_max_pu, name=buses.index)
    buses["number"] = pp.create_buses(net, len(buses), **limits)
    net.bus["geo"] = [
        None if np.isnan(x + y) else json.dumps({"coordinates": [x, y], "type": "Point"})
        for x, y in zip(buses.lon, buses.lat, strict=True)
    ]
    _add_branches(net, buses, lines)
    if len(at := buses[(buses.shunt_mw != 0) | (buses.shunt_mvar != 0)]):
        values = _arrays(buses=at.number, q_mvar=-at.shunt_mvar, p_mw=at.shunt_mw, vn_kv=at.base_kv, name=at.index)
        pp.create_shunts(net, **values)
    if len(loads := case.loads):
        values = _arrays(p_mw=loads.p_mw, q_mvar=loads.q_mvar, name=loads.index)
        pp.create_loads(net, buses.number[loads.bus].to_numpy(), **values)
    if len(generators):
        _add_generators(net, buses, generators, case.cost_points)
    unfed = ~buses.island.isin(buses.island[generators.bus])
    warn_about("bus", buses.index[unfed], "no line leads to a generator, so pandapower will treat it as switched off")
    _add_links(net, buses, links)
    return net


def write_pandapower(case: Case, path: Path) -> None:
    """Write `to_pandapower(case)` as pandapower's JSON, at once or not at all."""
    text = import_extra("pandapower").to_json(to_pandapower(case))
    with replacing_file(Path(path)) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _arrays(**columns: Any) -> dict[str, np.ndarray]:
    """Drop the labels, which pandapower would try to align with its own numbers."""
    return {name: np.array(values) for name, values in columns.items()}


def _warn_of_the_rest(case: Case) -> None:
    tables = [table for table in TABLES if table not in POWER_FLOW_TABLES]
    rest = [table for table in tables if len(getattr(case, table))]
    rest += ["levels"] if (case.levels.factor != 1).any() else []
    rest += [f"[{section}]" for section in SECTIONS if section != "study" and getattr(case, section)]
    present = {
        "emission factors": case.generators.co2_t_per_mwh.any(),
        "which lines are switchable": case.lines.switchable.any(),
        "emergency ratings": case.lines.emergency_mva.notna().any(),
    }
    rest += [what for what, found in present.items() if found]
    if rest := rest + power_extras(case):
        warn(f"pandapower has no place for {', '.join(rest)}; they are left out, and loads are at a factor of 1")
    for table in ("lines", "links", "generators"):
        frame = getattr(case, table)
        warn_about(
            table, frame.index[(frame.max_new > 0) & ~is_continuous(case, table)], "candidate units are left out"
        )
    buses, lines, generators = case.buses, case.lines, case.generators
    warn_about("buses", buses.index[buses.angle_max_deg > 0], "the angle limit is left out")
    limited = lines.angle_min_deg.notna() | lines.angle_max_deg.notna()
    warn_about("lines", lines.index[limited & (lines.existing > 0)], "angle limits are left out")
    fired = (generators.gas_node != "") & (generators.existing > 0)
    warn_about("generators", generators.index[fired], "the cost and supply of gas are left out")


def _add_branches(net: Any, buses: pd.DataFrame, lines: pd.DataFrame) -> None:
    """Add lines and transformers. The latter have no charging, so theirs joins the shunts of `buses`."""
    pp = import_extra("pandapower")
    lines = lines.assign(
        start=lines.from_bus.map(buses.number),
        end=lines.to_bus.map(buses.number),
        from_kv=lines.from_bus.map(buses.base_kv),
        to_kv=lines.to_bus.map(buses.base_kv),
        size_mva=lines.rating_mva.fillna(net.sn_mva),
        # The OPF limits current, and reads 0 as no limit.
        loading=np.where(lines.rating_mva.isna(), 0.0, 100 / rated_voltage_pu(lines, buses)),
    )
    plain = (lines.from_kv == lines.to_kv) & (lines.tap == 1) & (lines.shift_deg == 0)
    if len(rows := lines[plain]):
        km, ohm = rows.length_km.where(rows.length_km > 0, 1.0), rows.to_kv**2 / net.sn_mva
        values = _arrays(
            from_buses=rows.start,
            to_buses=rows.end,
            length_km=km,
            r_ohm_per_km=rows.r_pu * ohm / km,
            x_ohm_per_km=rows.x_pu * ohm / km,
            c_nf_per_km=rows.b_pu / ohm / km / (2 * np.pi * net.f_hz) * 1e9,
            max_i_ka=rows.size_mva / (np.sqrt(3) * rows.to_kv),
            max_loading_percent=rows.loading,
            parallel=rows.existing,
            name=rows.index,
        )
        pp.create_lines_from_parameters(net, **values)
    if len(rows := lines[~plain]):
        percent = 100 * rows.size_mva / net.sn_mva
        values = _arrays(
            hv_buses=rows.start,
            lv_buses=rows.end,
            sn_mva=rows.size_mva,
            vn_hv_kv=rows.from_kv * rows.tap,
            vn_lv_kv=rows.to_kv,
            vkr_percent=rows.r_pu * percent,
            vk_percent=np.sign(rows.x_pu) * np.hypot(rows.r_pu, rows.x_pu) * percent,
            shift_degree=rows.shift_deg,
            max_loading_percent=rows.loading,
            parallel=rows.existing,
            name=rows.index,
        )
        pp.create_transformers_from_parameters(net, pfe_kw=0.0, i0_percent=0.0, **values)
        half = rows.b_pu * rows.existing * net.sn_mva / 2
        for mvar, at in ((half / rows.tap**2, rows.from_bus), (half, rows.to_bus)):
            buses["shunt_mvar"] += mvar.groupby(at).sum().reindex(buses.index, fill_value=0.0)


def _add_generators(net: Any, buses: pd.DataFrame, generators: pd.DataFrame, points: pd.DataFrame) -> None:
    pp = import_extra("pandapower")
    units, at = generators.existing, buses.loc[generators.bus]
    low, high = generators.p_min_mw * units, (generators.p_max_mw * units).fillna(_NO_LIMIT)
    values = _arrays(
        buses=at.number,
        p_mw=(generators.schedule_mw.fillna(0.0) * units).clip(low, high),
        vm_pu=np.clip(1.0, at.v_min_pu.to_numpy(), at.v_max_pu.to_numpy()),
        min_p_mw=low,
        max_p_mw=high,
        min_q_mvar=(generators.q_min_mvar * units).fillna(-_NO_LIMIT),
        max_q_mvar=(generators.q_max_mvar * units).fillna(_NO_LIMIT),
        slack=generators.index.isin(high.groupby(at.island.to_numpy()).idxmax()),
        name=generators.index,
        type=generators.carrier,
    )
    numbers = pp.create_gens(net, controllable=True, **values)
    curves = dict(iter(points[points.generator.isin(generators.index)].sort_values("p_mw").groupby("generator")))
    if not curves:
        costs = _arrays(
            cp0_eur=generators.cost_per_h * units,
            cp1_eur_per_mw=generators.cost_per_mwh,
            cp2_eur_per_mw2=generators.cost_per_mw2h / units,
        )
        pp.create_poly_costs(net, numbers, "gen", **costs)
        return
    # pandapower cannot mix piecewise costs with quadratic or constant ones.
    what = f"beside piecewise costs, a quadratic one is written as {_PIECES_OF_A_SQUARE} pieces"
    warn_about("generators", generators.index[generators.cost_per_mw2h > 0], what)
    shifted, demand = [], net.load.p_mw.abs().sum()
    for number, (name, unit) in zip(numbers, generators.iterrows(), strict=True):
        mw, cost = _curve(unit, curves.get(name), demand)
        slopes = np.diff(cost) / np.diff(mw)
        if not np.isclose(cost[0], slopes[0] * mw[0]):
            shifted.append(name)
        pieces = np.column_stack([mw[:-1] * unit.existing, mw[1:] * unit.existing, slopes])
        pp.create_pwl_cost(net, number, "gen", pieces.tolist(), check=False)
    warn_about("generators", shifted, "the constant part of the cost is left out, which does not change the dispatch")


def _curve(unit: pd.Series, points: pd.DataFrame | None, demand_mw: float) -> tuple[np.ndarray, np.ndarray]:
    """Outputs in MW, and one unit's whole cost at them in $/h."""
    top = max(demand_mw if np.isnan(unit.p_max_mw) else unit.p_max_mw, unit.p_min_mw + 1)
    mw = np.linspace(unit.p_min_mw, top, _PIECES_OF_A_SQUARE + 1 if unit.cost_per_mw2h else 2)
    cost = 0.0
    if points is not None:
        x, y = points.p_mw.to_numpy(), points.cost_per_h.to_numpy()
        mw = np.unique(np.concatenate([mw, x]).round(9)) if unit.cost_per_mw2h else x
        # A convex curve is the highest of its pieces, which also extends the end ones.
        cost = (y[:-1] + np.diff(y) / np.diff(x) * (mw[:, None] - x[:-1])).max(axis=1)
    return mw, cost + unit.cost_per_h + unit.cost_per_mwh * mw + unit.cost_per_mw2h * mw**2


def _add_links(net: Any, buses: pd.DataFrame, links: pd.DataFrame) -> None:
    """A dcline loses power only when it runs forwards, so each direction of a link becomes one."""
    pp = import_extra("pandapower")
    forced = (links.p_min_mw > links.loss_mw / (1 - links.loss_fraction) + 1e-9) | (links.p_max_mw < 0)
    warn_about("links", links.index[forced], "the least flow is left out")
    warn_about("links", links.index[links.loss_fraction == 1], "delivers nothing, and is left out")
    what = "pandapower 3.5's OPF multiplies loss_mw by sn_mva; set net.sn_mva = 1 before running it"
    warn_about("links", links.index[(links.loss_mw != 0) & (net.sn_mva != 1)], what)
    for name, link in links[links.loss_fraction < 1].iterrows():
        kept = 1 - link.loss_fraction
        most = np.nan_to_num(np.array([link.p_max_mw, -link.p_min_mw]) * link.existing, nan=_NO_LIMIT)
        senses = [(sign, mw) for sign, mw in zip((1, -1), most, strict=True) if mw > 0]
        for position, (sign, mw) in enumerate(senses):
            share = 0 if position else link.existing  # the first carries the fixed loss and the reactive power
            sides, fixed_mw = ("from", "to")[::sign], share * link.loss_mw
            ends = buses.loc[[link[f"{side}_bus"] for side in sides]]
            voltages = np.clip(1.0, ends.v_min_pu.to_numpy(), ends.v_max_pu.to_numpy())
            number = pp.create_dcline(
                net,
                *ends.number,
                p_mw=min(mw, 1.0),
                loss_percent=100 * link.loss_fraction / kept,
                loss_mw=fixed_mw / kept if sign > 0 else fixed_mw,
                vm_from_pu=voltages[0],
                vm_to_pu=voltages[1],
                max_p_mw=mw if sign > 0 else mw + fixed_mw,
                name=f"{name} reverse" if position else name,
                **{
                    f"{bound}_q_{end}_mvar": share * link[f"q_{side}_{bound}_mvar"]
                    for bound in ("min", "max")
                    for end, side in zip(("from", "to"), sides, strict=True)
                },
            )
            if link.cost_per_mwh:
                pp.create_poly_cost(net, number, "dcline", cp1_eur_per_mw=sign * link.cost_per_mwh)
