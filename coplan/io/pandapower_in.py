"""Read a pandapower network as its optimal power flow sees it."""

import copy
import inspect
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.topology import islands
from coplan.errors import InputError, import_extra, warn
from coplan.io.extras import rated_voltage_pu, warn_about
from coplan.io.pandapower_columns import is_read, warn_of_the_unread
from coplan.io.workbook_in import refuse_unclear_cells

_NO_LIMIT = 1e8
"""pandapower writes 1e9 for a limit that is absent."""
_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
_PASSIVE = ("bus", "switch", "line", "trafo", "trafo3w", "impedance", "shunt", "ward", "xward")
_POLYNOMIAL = {"cp0_eur": "cost_per_h", "cp1_eur_per_mw": "cost_per_mwh", "cp2_eur_per_mw2": "cost_per_mw2h"}


def from_pandapower(net_or_path: Any) -> Case:
    """The case of a `pandapowerNet`, which is not changed, or of the path of its JSON file or workbook.

    Costs in EUR are taken as $. Warns of whatever is left out; raises `InputError` for a damaged network.
    """
    if isinstance(net_or_path, str | os.PathLike):
        place, name = str(net_or_path), Path(net_or_path).stem
        net = _read(Path(net_or_path))
    else:
        place, name, net = "the network", "case", net_or_path
    if not isinstance(net, import_extra("pandapower").pandapowerNet):
        raise InputError(f"{place}: is not a pandapower network; give one, or a file saved by pandapower.to_json")
    try:
        parts = _parts(net, place)
    except InputError:
        raise
    # pandapower raises UserWarning for values that it cannot use.
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, UserWarning) as error:
        raise InputError(f"{place}: cannot be converted ({error!r}); check that pandapower.runpp takes it") from error
    return Case(name=str(net.name or name), base_mva=float(net.sn_mva), **parts)


def _read(path: Path) -> Any:
    pandapower, is_workbook = import_extra("pandapower"), path.suffix.lower() in (".xlsx", ".xlsm")
    if is_workbook:
        refuse_unclear_cells(path)
    try:
        if is_workbook:
            return pandapower.from_excel(str(path))
        return pandapower.from_json_string(path.read_text(encoding="utf-8-sig"), convert=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    except Exception as error:  # the decoder lets through whatever the classes that it builds raise
        raise InputError(f"{path}: is not a pandapower network ({error}); save it again with to_json") from error


def _parts(net: Any, place: str) -> dict[str, pd.DataFrame]:
    _check_buses(net, place)
    warn_of_the_unread(net)
    buses, lines, bus_of = _grid(net)
    kinds = (*_SIGNS, "ward", "xward", "motor")
    elements = {kind: _in_service(net, kind, bus_of) for kind in kinds}
    # Loads may become generators and storage may become loads, so all draw on one set of names.
    names = _unique(pd.concat({kind: _labels(frame) for kind, frame in elements.items()}))
    for kind, frame in elements.items():
        frame["name"] = names[names.index.get_level_values(0) == kind].to_numpy()
    loads = _loads(elements)
    generators = _generators(elements, loads)
    generators, points = _with_costs(net, generators)
    _hold_voltages(buses, elements)
    lines = _with_current_limits(lines, buses)
    links = _links(net, bus_of)
    return {"buses": buses, "lines": lines, "links": links, "loads": loads, "generators": generators, **points}


def _check_buses(net: Any, place: str) -> None:
    problems = []
    for kind in filter(is_read, net):
        for column in net[kind].columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]):
            for row, bus in net[kind][column][~net[kind][column].isin(net.bus.index)].items():
                problems.append(f"{place}, {kind} {row}, {column}: there is no bus {bus}; add it or drop the {kind}")
    if not net.bus.in_service.any():
        problems.append(f"{place}: has no bus in service; add one")
    if problems:
        raise InputError(problems)


def _column(frame: pd.DataFrame, column: str, default: float = np.nan) -> pd.Series:
    values = frame[column].astype(float) if column in frame else pd.Series(np.nan, index=frame.index)
    return values.where(values.abs() < _NO_LIMIT, default)


def _flag(frame: pd.DataFrame, column: str, default: bool) -> pd.Series:
    return _column(frame, column, float(default)) != 0


def _labels(frame: pd.DataFrame) -> pd.Series:
    labels = frame["name"].astype(object)
    return labels.where(labels.notna(), "").map(lambda label: str(label).strip()).astype(object)


def _unique(labels: pd.Series) -> pd.Series:
    """Keep the labels, indexed by kind and number, that are unique. Others take their kind and number."""
    spare = pd.Series([f"{kind} {number}" for kind, number in labels.index], index=labels.index, dtype=object)
    names = labels.where(labels != "", spare)
    while (shared := names.duplicated(keep=False)).any():
        names = names.where(~shared, names + " (" + spare + ")")
    return names


def _in_service(net: Any, kind: str, bus_of: pd.Series) -> pd.DataFrame:
    frame = net[kind][_flag(net[kind], "in_service", True) & net[kind].bus.isin(bus_of.index)]
    free = _flag(frame, "controllable", kind == "gen") & (kind in _SIGNS)
    return frame.assign(bus=frame.bus.map(bus_of), controllable=free)


def _per_unit(net: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """A copy with only branches and shunts, and pandapower's own per-unit matrices for it."""
    # The public to_ppc drops rows, after which they cannot be traced to the user's elements.
    from pandapower.auxiliary import _add_ppc_options
    from pandapower.pd2ppc import _pd2ppc

    passive = copy.deepcopy(net)
    for kind, frame in net.items():
        if isinstance(frame, pd.DataFrame) and kind not in _PASSIVE and "characteristic" not in kind:
            passive[kind] = frame.iloc[:0].copy()
    for kind in ("line", "trafo", "trafo3w"):
        # Without this column the converter makes up a rating.
        passive[kind]["max_loading_percent"] = _column(passive[kind], "max_loading_percent", 0.0)
    import_extra("pandapower").create_ext_grid(passive, net.bus.index[net.bus.in_service][0])
    options: dict[str, Any] = {"mode": "pf", "trafo_model": "t", "switch_rx_ratio": 0.5, "recycle": None}
    options |= {"calculate_voltage_angles": True, "check_connectivity": False, "enforce_q_lims": False}
    if "enforce_p_lims" in inspect.signature(_add_ppc_options).parameters:
        options["enforce_p_lims"] = False
    passive["_options"] = {}
    _add_ppc_options(passive, **options)
    return passive, _pd2ppc(passive)[0]


def _grid(net: Any) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Buses, lines, and the name in the case of each pandapower bus that is kept."""
    from pandapower.pypower import idx_bus

    passive, ppc = _per_unit(net)
    lookups, matrix = passive._pd2ppc_lookups, ppc["bus"]
    served = net.bus[net.bus.in_service]
    labels = {"bus": _labels(served)}
    points = [pd.DataFrame({"row": lookups["bus"][served.index], **_places(served)}, index=served.index)]
    points[0]["v_min_pu"], points[0]["v_max_pu"] = _column(served, "min_vm_pu"), _column(served, "max_vm_pu")
    for kind in ("trafo3w", "xward"):
        if len(net[kind]):
            live = _flag(net[kind], "in_service", True)
            labels[f"inside {kind}"] = pd.Series("", index=net[kind].index[live], dtype=object)
            rows = lookups["bus"][lookups["aux"][kind]][live.to_numpy()]
            points.append(pd.DataFrame({"row": rows, "v_min_pu": 0.0, "v_max_pu": 2.0}))
    every = pd.concat(points, ignore_index=True).assign(name=_unique(pd.concat(labels)).to_numpy())
    # Buses joined by closed switches share a row, and so the tightest of their limits.
    rules = {"name": "first", "lon": "first", "lat": "first", "v_min_pu": "max", "v_max_pu": "min"}
    buses = every.groupby("row", sort=False).agg(rules)
    for column, source in {"shunt_mw": idx_bus.GS, "shunt_mvar": idx_bus.BS, "base_kv": idx_bus.BASE_KV}.items():
        buses[column] = matrix[buses.index, source]
    lines = _lines(passive, ppc["branch"].real, buses["name"])
    bus_of = points[0].row.map(buses["name"])
    buses = buses.set_index("name")

    slacks = pd.concat([net.ext_grid.bus[net.ext_grid.in_service], net.gen.bus[net.gen.in_service & net.gen.slack]])
    island = pd.Series(islands(buses.index, lines.from_bus, lines.to_bus), index=buses.index)
    fed = island.isin(island[slacks.map(bus_of).dropna()])
    if fed.any():
        what = "left out with all that is there, as no ext_grid or gen with slack=True reaches it"
        warn_about("pandapower bus", buses.index[~fed], what)
        buses = buses[fed].copy()
    unlimited = buses.index[buses.v_min_pu.isna() | buses.v_max_pu.isna()]
    warn_about("pandapower bus", unlimited, "a voltage limit is missing; 0.9 or 1.1 p.u. is taken")
    return buses, lines[lines.from_bus.isin(buses.index)], bus_of[bus_of.isin(buses.index)]


def _places(buses: pd.DataFrame) -> dict[str, np.ndarray]:
    def point(geo: Any) -> tuple[float, float]:
        try:
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            return float(x), float(y)
        except (LookupError, TypeError, ValueError):
            return np.nan, np.nan

    found = np.array([point(geo) for geo in buses.reindex(columns=["geo"]).geo])
    return {"lon": found[:, 0], "lat": found[:, 1]}


def _lines(passive: Any, branch: np.ndarray, bus_names: pd.Series) -> pd.DataFrame:
    from pandapower.pypower import idx_brch as at

    labels: dict[str, pd.Series] = {}
    parallel, length = np.ones(len(branch)), np.full(len(branch), np.nan)
    for kind, (start, stop) in passive._pd2ppc_lookups["branch"].items():
        frame = passive.switch[passive._impedance_bb_switches] if kind == "switch" else passive[kind]
        named = _labels(frame)
        if kind == "trafo3w":
            labels |= {f"{kind} {side}": named.where(named == "", named + f" {side}") for side in ("hv", "mv", "lv")}
        else:
            labels[kind] = named
            parallel[start:stop], length[start:stop] = _column(frame, "parallel", 1), _column(frame, "length_km")
    rating = branch[:, at.RATE_A] / parallel
    lines = pd.DataFrame(
        {
            "from_bus": bus_names.reindex(branch[:, at.F_BUS].astype(int)).to_numpy(),
            "to_bus": bus_names.reindex(branch[:, at.T_BUS].astype(int)).to_numpy(),
            "r_pu": branch[:, at.BR_R] * parallel,
            "x_pu": branch[:, at.BR_X] * parallel,
            "b_pu": branch[:, at.BR_B] / parallel,
            "tap": branch[:, at.TAP],
            "shift_deg": branch[:, at.SHIFT],
            "rating_mva": np.where((rating > 0) & (rating < _NO_LIMIT), rating, np.nan),
            "length_km": length,
            "existing": parallel,
        },
        index=pd.Index(_unique(pd.concat(labels)).to_numpy() if labels else [], name="name", dtype=object),
    )
    # The converter moves an end that is switched off to a bus of its own, which has no name here.
    live = branch[:, at.BR_STATUS] > 0
    kept = live & lines.from_bus.notna() & lines.to_bus.notna() & (lines.from_bus != lines.to_bus)
    uneven = branch[:, [at.BR_R_ASYM, at.BR_X_ASYM, at.BR_G_ASYM, at.BR_B_ASYM]].any(axis=1)
    for rows, what in (
        (live & ~kept & (lines.b_pu != 0), "open at an end or bypassed, so left out with its charging"),
        (kept & (branch[:, at.BR_G] != 0), "shunt conductance (iron or dielectric loss) is left out"),
        (kept & uneven, "differs by direction; the from side's values are taken"),
    ):
        warn_about("pandapower branch", lines.index[rows], what)
    if kept.any() and lines.rating_mva[kept].isna().all():
        warn("pandapower: no branch has max_loading_percent, so none is limited; set it to 100 to use the ratings")
    return lines[kept]


def _loads(elements: dict[str, pd.DataFrame]) -> pd.DataFrame:
    parts = []
    for kind, (p, q) in {
        **dict.fromkeys(("load", "storage"), ("p_mw", "q_mvar")),
        **dict.fromkeys(("ward", "xward"), ("ps_mw", "qs_mvar")),
    }.items():
        frame = elements[kind][~elements[kind].controllable]
        scaling = _column(frame, "scaling", 1)
        parts.append(
            frame[["name", "bus"]].assign(p_mw=_column(frame, p) * scaling, q_mvar=_column(frame, q) * scaling)
        )
    motor = elements["motor"]
    drawn = _column(motor, "pn_mech_mw") * _column(motor, "loading_percent") / _column(motor, "efficiency_percent")
    drawn *= _column(motor, "scaling", 1)
    parts.append(motor[["name", "bus"]].assign(p_mw=drawn, q_mvar=drawn * np.tan(np.arccos(_column(motor, "cos_phi")))))
    load, storage = elements["load"], elements["storage"]
    varying = load["name"][load.filter(like="const_").astype(float).fillna(0).ne(0).any(axis=1)]
    warn_about("pandapower load", varying, "dependence on voltage is left out")
    warn_about("pandapower storage", storage["name"][storage.controllable], "the limit on stored energy is left out")
    warn_about("pandapower xward", elements["xward"]["name"], "the inner voltage source is left out")
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _generators(elements: dict[str, pd.DataFrame], loads: pd.DataFrame) -> pd.DataFrame:
    """One row for each source and each controllable consumer, indexed by kind and number."""
    parts = {}
    for kind, sign in _SIGNS.items():
        frame = elements[kind] if sign > 0 else elements[kind][elements[kind].controllable]
        part = frame[["name", "bus"]].copy()
        for symbol, unit in (("p", "mw"), ("q", "mvar")):
            low, high = (sign * _column(frame, f"{end}_{symbol}_{unit}") for end in ("min", "max")[::sign])
            if kind == "sgen" or (kind, symbol) == ("gen", "p"):
                fixed = _column(frame, f"{symbol}_{unit}")
                if kind == "sgen":
                    # pandapower's OPF holds a fixed sgen within its limits and then scales it; a fixed gen, neither.
                    fixed = fixed.clip(low, high) * _column(frame, "scaling", 1)
                low, high = low.where(frame.controllable, fixed), high.where(frame.controllable, fixed)
            part[f"{symbol}_min_{unit}"], part[f"{symbol}_max_{unit}"] = low, high
        part["priced"] = frame.controllable | (kind != "sgen")
        curved = frame["name"][_flag(frame, "reactive_capability_curve", False)]
        warn_about(f"pandapower {kind}", curved, "the reactive capability curve is left out")
        parts[kind] = part
    generators = pd.concat({kind: part for kind, part in parts.items() if len(part)} or parts)
    # A case needs a least output: the most that the rest of the network could send is as good as none.
    spare = generators.p_max_mw.abs().sum() + loads.p_mw.abs().sum()
    bottomless, topless = generators.p_min_mw.isna(), generators.p_max_mw.isna()
    unsure = generators["name"][bottomless & (topless.sum() - topless > 0)]
    warn_about("pandapower", unsure, f"has no least output; {-spare:g} MW is taken")
    return generators.assign(p_min_mw=generators.p_min_mw.fillna(-spare))


def _with_costs(net: Any, generators: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    priced = generators.pop("priced").astype(bool)
    if net.poly_cost.empty and net.pwl_cost.empty:
        warn("pandapower: the network has no costs; as in its OPF, all controllable output costs 1 per MWh")
        return generators.assign(cost_per_mwh=priced * 1.0).reset_index(drop=True), {}
    poly = net.poly_cost.set_index(["et", "element"])
    if poly.index.has_duplicates:
        kind, number = poly.index[poly.index.duplicated()][0]
        raise InputError(f"pandapower poly_cost: {kind} {number} has several rows; keep one")
    reactive = poly.filter(like="cq").astype(float).fillna(0).ne(0).any(axis=1)
    warn_about("pandapower poly_cost", net.poly_cost.index[reactive], "the cost of reactive power is left out")
    active = net.pwl_cost.power_type == "p"
    warn_about("pandapower pwl_cost", net.pwl_cost.index[~active], "the cost of reactive power is left out")

    sign = pd.Series([_SIGNS[kind] for kind, _ in generators.index], index=generators.index)
    for source, column in _POLYNOMIAL.items():
        generators[column] = _column(poly, source).reindex(generators.index).where(priced).fillna(0.0)
    generators["cost_per_mwh"] *= sign
    concave = generators.cost_per_mw2h < 0
    warn_about("pandapower", generators["name"][concave], "a negative quadratic cost is left out")
    generators["cost_per_mw2h"] = generators.cost_per_mw2h.clip(lower=0)
    turned = (sign < 0) & ((generators.cost_per_h != 0) | (generators.cost_per_mw2h != 0))
    what = "cp0 and cp2 are taken as written, though pandapower's OPF turns their sign for a consumer"
    warn_about("pandapower", generators["name"][turned], what)

    points = []
    for row, kind, number, pieces in net.pwl_cost.loc[active, ["et", "element", "points"]].itertuples():
        if not priced.get((kind, number), False):
            continue
        start, stop, slope = np.array(pieces, dtype=float).T
        if not np.allclose(start[1:], stop[:-1]):
            raise InputError(f"pandapower pwl_cost {row}: has a gap; start each piece where the last one ends")
        cost = np.cumsum([start[0] * slope[0], *((stop - start) * slope)])
        name = generators["name"][kind, number]
        points += [
            (f"{name} {step + 1}", name, _SIGNS[kind] * mw, cost[step]) for step, mw in enumerate([start[0], *stop])
        ]
    table = pd.DataFrame(points, columns=["name", "generator", "p_mw", "cost_per_h"])
    return generators.reset_index(drop=True), {"cost_points": table}


def _hold_voltages(buses: pd.DataFrame, elements: dict[str, pd.DataFrame]) -> None:
    """Narrow the voltage limits of `buses` to those of their gens, and to fixed set points."""
    gens = elements["gen"]
    for column, source, tightest in (("v_min_pu", "min_vm_pu", "max"), ("v_max_pu", "max_vm_pu", "min")):
        tightest_limit = _column(gens, source).groupby(gens.bus).agg(tightest).reindex(buses.index)
        buses[column] = pd.concat([buses[column], tightest_limit], axis=1).agg(tightest, axis=1)
    for kind in ("ext_grid", "gen"):
        fixed = elements[kind][~elements[kind].controllable].drop_duplicates("bus")
        for column in ("v_min_pu", "v_max_pu"):
            buses.loc[fixed.bus.to_list(), column] = fixed.vm_pu.to_numpy(float)


def _with_current_limits(lines: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """The lines rated in MVA at 1 p.u., or at the highest voltage of an end if that is lower."""
    what = (
        "the limit on current (max_i_ka or sn_mva) is taken as one on MVA, at 1 p.u. or an end's max_vm_pu if lower; "
        "at a voltage below that, the current may exceed it"
    )
    warn_about("pandapower branch", lines.index[lines.rating_mva.notna()], what)
    return lines.assign(rating_mva=lines.rating_mva * rated_voltage_pu(lines, buses))


def _links(net: Any, bus_of: pd.Series) -> pd.DataFrame:
    dc = net.dcline
    dc = dc[_flag(dc, "in_service", True) & dc.from_bus.isin(bus_of.index) & dc.to_bus.isin(bus_of.index)]
    dc = dc[dc.from_bus.map(bus_of) != dc.to_bus.map(bus_of)]
    if dc.empty:
        return pd.DataFrame()
    # The OPF has sent = (1 + loss) * received + loss_mw, with both ends within max_p_mw in the sense of p_mw.
    gross, loss, most = 1 + dc.loss_percent / 100, dc.loss_mw, _column(dc, "max_p_mw")
    forward = dc.p_mw > 0
    poly = net.poly_cost[net.poly_cost.et == "dcline"].set_index("element").reindex(dc.index)
    links = pd.DataFrame(
        {
            "name": _unique(pd.concat({"dcline": _labels(dc)})).to_numpy(),
            "from_bus": dc.from_bus.map(bus_of),
            "to_bus": dc.to_bus.map(bus_of),
            "p_min_mw": loss.where(forward, (loss / gross - most).clip(upper=0)),
            "p_max_mw": most.where(forward, 0.0),
            "loss_mw": loss / gross,
            "loss_fraction": 1 - 1 / gross,
            "cost_per_mwh": _column(poly, "cp1_eur_per_mw", 0),
        }
    )
    for end in ("from", "to"):
        for bound in ("min", "max"):
            links[f"q_{end}_{bound}_mvar"] = _column(dc, f"{bound}_q_{end}_mvar")
    other_costs = _flag(poly, "cp0_eur", False) | _flag(poly, "cp2_eur_per_mw2", False)
    other_costs |= dc.index.isin(net.pwl_cost.element[net.pwl_cost.et == "dcline"])
    for rows, what in (
        (dc.p_mw == 0, "p_mw is 0, so as in pandapower's OPF it carries power only towards from_bus"),
        (~forward & (gross != 1), "loss_percent is lost towards from_bus too, where pandapower 3.5's OPF gains it"),
        ((loss != 0) & (net.sn_mva != 1), "loss_mw is taken in MW; pandapower 3.5's OPF multiplies it by sn_mva"),
        (other_costs, "costs other than cp1_eur_per_mw are left out"),
        (links.filter(like="_mvar").isna().any(axis=1), "a reactive limit is missing; 0 Mvar is taken"),
    ):
        warn_about("pandapower dcline", links["name"][rows], what)
    return links
