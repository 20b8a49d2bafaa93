"""Places, lines and loads, for PyPSA."""

import numpy as np
import pandas as pd

from coplan.case import years
from coplan.case.derived import bid_per_mwh, demand_factor, demand_mw, energised_buses, firm_demand_mw, uprating_mva
from coplan.case.ports import PREFIXES
from coplan.case.profiles import profile_factor
from coplan.case.schema import CARRIERS, TABLES
from coplan.case.topology import islands
from coplan.io.pypsa.write_capacity import Blocks, blocks_of, carrier_words, dates, unit_size
from coplan.io.pypsa.write_target import Target, ever, grid


def add_places(target: Target) -> None:
    """A bus for each bus, node and point, and one for the heat of each bus that has any."""
    case, buses = target.case, target.case.buses
    cells = [
        rows[field.name]
        for table in TABLES.values()
        for field in table.columns
        if field.kind == "place" and len(rows := getattr(case, table.name))
    ]
    heated = buses.index.isin([*case.heaters.bus, *case.heat_loads.bus])
    heated |= ("heat:" + buses.index).isin([place for column in cells for place in column])
    electric = {"v_nom": _voltage_kv(target), "v_mag_pu_min": buses.v_min_pu, "v_mag_pu_max": buses.v_max_pu}
    for prefix, rows, ending, attributes in (
        ("bus", buses, "", {"carrier": "AC", **electric}),
        ("node", case.nodes, "", {"carrier": case.nodes.gas.replace("", "gas")}),
        ("point", case.points, "", {"carrier": carrier_words(target, "points")}),
        ("heat", buses[heated], " heat", {"carrier": "heat"}),
    ):
        names = target.add("Bus", rows.index + ending, prefix, x=rows.lon, y=rows.lat, **attributes)
        target.buses |= zip(f"{prefix}:" + rows.index, names, strict=True)


def _voltage_kv(target: Target) -> pd.Series:
    """Any voltage gives the same flows; one from the same island keeps lines as lines. PyPSA's default is 1."""
    buses, lines = target.case.buses, target.case.lines
    island = islands(buses.index, lines.from_bus, lines.to_bus)
    return buses.base_kv.fillna(buses.base_kv.groupby(island).transform("first")).fillna(1.0)


def add_lines(target: Target) -> None:
    """The existing circuits of each row, as one line or transformer."""
    case, blocks = target.case, blocks_of(target, "lines")
    target.say("lines", blocks.row[blocks.is_new], "candidate circuits are left out, as PyPSA's impedances are fixed")
    blocks = blocks.take(~blocks.is_new)
    lines, circuits, base = case.lines.iloc[blocks.row], blocks.most, case.base_mva
    uprated = grid(uprating_mva(case, years.old_units(case, "upratings")))[..., blocks.row]
    rating = (uprated + lines.rating_mva.fillna(np.inf).to_numpy()) * circuits
    factor = grid(profile_factor(case, target.scenarios, "lines", "rating_mva")) * np.ones(len(case.lines))
    factor = np.where(np.isinf(rating), 1.0, factor[..., blocks.row])
    highest = np.where(blocks.active[:, None, None], rating, 0).max(axis=(0, 1, 2), initial=0)
    extension = _upratings(target, blocks, rating, highest)

    from_kv, to_kv = (_voltage_kv(target)[lines[end]].to_numpy() for end in ("from_bus", "to_bus"))
    plain = (from_kv == to_kv) & (lines.tap == 1).to_numpy() & (lines.shift_deg == 0).to_numpy()
    # A transformer's impedance is on its own rating, which therefore cannot be 0 or infinite.
    sized = (highest > 0) & np.isfinite(highest)
    s_nom = np.where(plain | sized, highest, base)
    usable = np.where(extension["s_nom_extendable"] | (plain & ~sized), 1.0, rating / np.where(sized, highest, base))
    scale = np.where(plain, from_kv**2, s_nom) / base / circuits
    shared = {
        "bus0": target.at("bus:", lines.from_bus),
        "bus1": target.at("bus:", lines.to_bus),
        "r": lines.r_pu * scale,
        "x": lines.x_pu * scale,
        "b": lines.b_pu / scale,
        "num_parallel": circuits,
        "s_nom": s_nom,
        "s_max_pu": usable * factor,
        **extension,
        **dates(target, blocks),
    }
    target.add("Line", lines.index, "line", plain, carrier="AC", length=lines.length_km, **shared)
    turns = {"model": "pi", "tap_ratio": lines.tap, "phase_shift": lines.shift_deg}
    target.add("Transformer", lines.index, "line", ~plain, **turns, **shared)
    target.say("lines", blocks.row[lines.shift_deg != 0], "shift_deg is written, but PyPSA's optimiser ignores it")


def _upratings(target: Target, lines: Blocks, rating: np.ndarray, highest: np.ndarray) -> dict[str, np.ndarray]:
    """The attributes that make lines extendable, given their ratings in MVA by year and at their highest."""
    case, offers = target.case, blocks_of(target, "upratings")
    offers = offers.take(offers.is_new)
    at = case.lines.index[lines.row].get_indexer(case.upratings.line.iloc[offers.row])
    fits = (at >= 0) & ~pd.Series(at).duplicated(keep=False).to_numpy()
    changes = rating[:, 0, 0, at[fits]] != highest[at[fits]]
    fits[fits] = ~ever(lines.active[:, at[fits]] & (changes | ~offers.active[:, fits]))
    what = "candidates are left out, as PyPSA extends an existing line at one price, once for all its years"
    target.say("upratings", offers.row[~fits], what)
    offers, at = offers.take(fits), at[fits]
    step, own = case.upratings.rating_mva.to_numpy()[offers.row] * lines.most[at], highest[at]
    modular = offers.is_whole & np.isclose(own / step, np.round(own / step), rtol=0, atol=1e-9)
    what = "written as continuous, as PyPSA's modules would have to make up the line's own rating too"
    target.say("upratings", offers.row[offers.is_whole & ~modular], what)
    price = offers.cost / step / (target.worth @ lines.active[:, at])
    # PyPSA charges for all of an extendable line, and so the part that exists is refunded.
    target.add_fixed_cost(-price * own * lines.active[:, None, None, at] / target.hours.sum())
    attributes = {}
    for name, others, values in (
        ("s_nom_extendable", False, True),
        ("s_nom_min", 0.0, own + step * offers.least),
        ("s_nom_max", np.inf, own + step * offers.most),
        ("s_nom_mod", 0.0, step * modular),
        ("capital_cost", 0.0, price),
    ):
        attributes[name] = np.full(len(highest), others)
        attributes[name][at] = values
    return attributes


def add_loads(target: Target) -> None:
    """Every load. Its lost load, and what it may choose not to buy, are generators."""
    case, scenarios = target.case, target.scenarios
    for carrier, where in CARRIERS.items():
        if (rows := getattr(case, where.table)).empty:
            continue
        bus, kind = target.at(f"{PREFIXES[carrier]}:", rows[where.place]), TABLES[where.table].dim
        firm = demand = grid(demand_mw(case, scenarios, carrier))
        reactive = {}
        if carrier == "power":
            firm = grid(firm_demand_mw(case, scenarios))
            reactive["q_set"] = grid(demand_factor(case, scenarios, carrier)) * target.column("loads", "q_mvar")
            slope = rows.bid_slope.to_numpy()
            costs = {"marginal_cost": grid(bid_per_mwh(case)) - slope * demand, "marginal_cost_quadratic": slope / 2}
            _add_relief(target, rows.index + " not bought", bus, demand - firm, carrier="demand response", **costs)
        target.add("Load", rows.index, kind, bus=bus, p_set=demand, **reactive)
        if (price := case.lost_load.get(f"{carrier}_per_mwh")) is not None:
            _add_relief(target, rows.index + " shedding", bus, firm, carrier="lost load", marginal_cost=price)


def _add_relief(target: Target, names: pd.Index, bus: np.ndarray, mw: np.ndarray, **attributes: object) -> None:
    size = unit_size(mw.clip(min=0))
    target.add("Generator", names, "load", ever(mw > 0), bus=bus, p_nom=size, p_max_pu=mw.clip(0) / size, **attributes)


def add_shunts(target: Target) -> None:
    """PyPSA's optimiser ignores shunt impedances, so their MW are loads."""
    case, buses = target.case, target.case.buses
    names, at, mw = buses.index + " shunt", target.at("bus:", buses.index), buses.shunt_mw * energised_buses(case)
    target.add("Load", names, "bus", mw != 0, bus=at, p_set=mw)
    unsure = (mw != 0).to_numpy() & ~energised_buses(case, {})
    target.say("buses", unsure, "shunt_mw is drawn even if nothing is built to energise them")
    siemens = buses.shunt_mvar / _voltage_kv(target) ** 2
    target.add("ShuntImpedance", names, "bus", siemens != 0, bus=at, b=siemens)
