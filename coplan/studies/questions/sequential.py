"""Planning power first and gas afterwards: what the power planner sees of gas, and what is left to the gas planner."""

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.components import gain, gas_side_rows, places_at, ports_of
from coplan.case.derived import quietly
from coplan.case.profiles import profile_range
from coplan.case.schema import TABLES
from coplan.case.topology import islands
from coplan.case.years import old_units
from coplan.model.scales import find_scales
from coplan.studies.pareto.unlimited import without_flow_limits
from coplan.uncertainty.scenarios import make_scenarios

_LOW_CARBON = 0.5
"""Gas is low-carbon if it emits less than this share of what the most emitting existing well's does."""
_ANY_GAS, _ANY_ROUTE = "unlimited gas at ", "unlimited pipe to "


def with_unlimited_gas(case: Case, price: float | None) -> Case:
    """The case with an unlimited well of natural gas at every node, and no limit on the flow of gas.

    All natural gas is alike, at `price` in $/MWh or else at its mean. Low-carbon wells keep their costs and limits.
    The other gas assets stay, with no effect on the cost, so that outages and constraints can still name them.
    """
    wells, nodes = case.wells, case.nodes.index
    units = np.atleast_2d(old_units(case, "wells")).mean(axis=0)
    units = units if units.any() else np.ones(len(wells))
    natural = wells.co2_t_per_mwh >= _LOW_CARBON * wells.co2_t_per_mwh[units > 0].max()
    size = wells.max_mw.clip(lower=0).fillna(find_scales(case, make_scenarios(case, 1)).most_gas_mw)
    weight = size * units * natural
    weight = weight / (weight.sum() or 1.0)
    if price is None:
        factors = np.mean(profile_range(case, "wells", "cost_per_mwh"), axis=0)
        mean_cost = wells.cost_per_mwh * np.average(factors, axis=0, weights=case.levels.hours)
        price = (mean_cost + wells.cost_per_mw2h * size) @ weight
    alike = {"cost_per_mwh": price, "co2_t_per_mwh": wells.co2_t_per_mwh @ weight}
    plain = {
        **alike,
        **dict.fromkeys(("start_cost", "stop_cost", "cost_per_h", "cost_per_mw2h"), 0.0),
        **dict.fromkeys(wells.filter(regex="^cost.*_profile$").columns, ""),
        "min_mw": wells.min_mw.clip(upper=0),
    }
    wells = wells.assign(**{column: wells[column].mask(natural, value) for column, value in plain.items()})
    # Two units, so that one is left after any outage.
    added = pd.DataFrame({"node": nodes, **alike, "existing": 2}, index=_ANY_GAS + nodes)
    parts = {table: rows.assign(min_flow_mw=np.nan) for table, rows in without_flow_limits(case).items()}
    parts["compressors"] = parts["compressors"].assign(fuel_fraction=0.0)
    if not natural.all() and len(nodes) > 1:
        # Short pipes take low-carbon gas to every node.
        routes = {"from_node": nodes[0], "to_node": nodes[1:], "can_close": 0, "existing": 2}
        parts["valves"] = _joined(parts["valves"], pd.DataFrame(routes, index=_ANY_ROUTE + nodes[1:]))
    terms = _with_fuel_budgets(case, wells.index[natural & (units > 0)], added.index)
    return quietly(case, **parts, wells=_joined(wells, added), limit_terms=terms)


def _joined(*tables: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([rows for rows in tables if len(rows)] or tables[:1]).rename_axis("name")


def _with_fuel_budgets(case: Case, natural: pd.Index, added: pd.Index) -> pd.DataFrame:
    """The limit terms. A limit that counts the energy of all the `natural` wells alike counts the `added` ones too."""
    terms, more = case.limit_terms, []
    of_wells = terms[(terms["table"] == "wells") & terms.asset.isin(natural) & (terms.per_mwh != 0)]
    for limit, own in of_wells.groupby("limit"):
        if sorted(own.asset) == sorted(natural) and len(own.filter(like="per_mwh").drop_duplicates()) == 1:
            copies = own.iloc[[0] * len(added)].set_axis(f"{limit}: " + added)
            more.append(copies.assign(asset=added, per_unit=0.0))
    return _joined(terms, *more)


def left_to_gas(case: Case, table: str) -> np.ndarray:
    """The rows of an asset table that the gas planner decides: those of the gas network, and of its storage sites."""
    rows, sites = getattr(case, table), _storage_sites(case)
    if table == "reservoirs":
        return left_to_gas(case, "stores")[case.stores.index.get_indexer(rows.store)]
    if table == "converters":
        return _ends(case).isin([*("node:" + case.nodes.index), *("point:" + sites), ""]).all(axis=1).to_numpy()
    at_site = [np.isin(places_at(case, table, port), sites) for _, port in ports_of("other", [table])]
    return np.any([gas_side_rows(case, table), *at_site], axis=0)


def _ends(case: Case) -> pd.DataFrame:
    """Each converter's input and its outputs. What it takes as a further input, such as power, does not count."""
    converters = case.converters
    ends = converters[["input", "output"]].copy()
    for port in TABLES["converters"].ports:
        if port.place not in ("input", "output") and port.carrier != "reactive":
            gives = converters[port.place].where(gain(case, "converters", port) > 0)
            ends[port.place] = gives.fillna(ends.get(port.place, ""))
    return ends


def _storage_sites(case: Case) -> pd.Index:
    """The points, such as an LNG tank's, that give gas to the network and are tied to no bus by any converter."""
    ends, points = _ends(case), "point:" + case.points.index
    pairs = ends.melt("input", value_name="to").query("to != ''")
    inner = pairs[pairs.input.isin(points) & pairs.to.isin(points)]
    site = pd.Series(islands(points, inner.input, inner.to), points)
    of_power = pairs.input.str.startswith(("bus:", "heat:")) | pairs.to.str.startswith(("bus:", "heat:"))
    tied = site.reindex([*pairs.input[of_power], *pairs.to[of_power]])
    gives_gas = site.reindex(pairs.input[pairs.to.str.startswith("node:")])
    return case.points.index[(site.isin(gives_gas) & ~site.isin(tied)).to_numpy()]
