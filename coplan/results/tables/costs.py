"""Who bears which cost, and who emits. An operation keeps only their sums, so they are worked out from its flows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coplan.case import derived, years
from coplan.case.schema import ASSETS, CARRIERS, COMPONENTS, EMITTERS, TABLES
from coplan.results.statistics import running_costs
from coplan.results.tables.rows import KEYS, Rows

_CHARGES = {
    "start_cost": ("start_stop", "starts"),
    "stop_cost": ("start_stop", "stops"),
    "charge_cost_per_mwh": ("variable", "charge_mw"),
    "spill_cost_per_mwh": ("variable", "spill_mw"),
    "holding_cost_per_mwh_h": ("variable", "mwh"),
}
"""Columns with a price, each with its kind of cost and the output that it is charged on."""
_ROUNDING = 1e-7
"""Of the costs' size: a remainder below this gets no row."""
_NOBODY = pd.DataFrame([dict.fromkeys(KEYS, "")])
_Cost = tuple[str, str, np.ndarray]
"""A table, a kind of cost, and its $/year over year and row."""


def _emitted_t(rows: Rows, table: str) -> np.ndarray:
    return rows.yearly(rows.flow(table)) * getattr(rows.case, table).co2_t_per_mwh.to_numpy()


def emissions_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.emissions`."""
    frames = []
    for table in EMITTERS:
        if (emits := getattr(rows.case, table).co2_t_per_mwh.to_numpy() != 0).any():
            emitted = _emitted_t(rows, table)
            listed = emits & ((rows.installed(table) > 0) | (emitted != 0))
            frames.append(rows.frame(rows.keys(table), listed, co2_t=emitted))
    return rows.joined(frames, "co2_t")


def _rates(rows: Rows, table: str) -> Iterator[tuple[str, np.ndarray]]:
    """An asset's running costs in $/h, by kind, from the columns that its table declares."""
    case, fields, flow = rows.case, TABLES[table].fields, rows.flow(table)

    def column(name: str) -> np.ndarray:
        return rows.array(derived.varied(case, rows.scenarios, table, name))

    units = rows.output(table, "on", rows.in_service(table))
    by_level: Any = 1.0
    by_scenario: Any = 1.0
    if table == TABLES["cost_points"].fields["generator"].refers_to:
        by_level = rows.array(derived.offer_factor(case))
        by_scenario = rows.array(rows.scenarios.get("offer_factor", 1.0))
        if len(case.cost_points):
            growth = rows.array(derived.growth(case, "power_price"))
            yield "variable", _piecewise_per_h(rows, flow, units) * (growth * by_level * by_scenario)
    if "cost_per_h" in fields:
        yield "no_load", units * column("cost_per_h")
    if "cost_per_mwh" in fields:
        yield "variable", rows.output(table, "discharge_mw", flow) * column("cost_per_mwh") * (by_level * by_scenario)
    if "cost_per_mw2h" in fields and (square := column("cost_per_mw2h")).any():
        yield "variable", square * by_scenario * flow**2 / np.where(units > 1e-6, units, np.inf)
    for name, (kind, output) in _CHARGES.items():
        if name in fields and (price := column(name)).any():
            step = rows.array(derived.labelled(case, "levels").step_hours) if kind == "start_stop" else 1.0
            yield kind, np.nan_to_num(rows.output(table, output)) * price / step


def _piecewise_per_h(rows: Rows, flow: np.ndarray, units: np.ndarray) -> np.ndarray:
    pieces = derived.cost_pieces(rows.case.cost_points)
    owner, cost = rows.case.generators.index.get_indexer(pieces.generator), np.full(flow.shape, -np.inf)
    lines = flow[..., owner] * pieces.slope.to_numpy() + units[..., owner] * pieces.intercept.to_numpy()
    np.maximum.at(cost.T, owner, lines.T)
    return np.where(np.isfinite(cost), cost, 0.0)


def _operating(rows: Rows) -> Iterator[_Cost]:
    """The parts of `operating_cost_per_h`."""
    case = rows.case
    for table in COMPONENTS:
        if table in ASSETS and len(getattr(case, table)):
            yield from ((table, kind, rows.yearly(rate)) for kind, rate in _rates(rows, table))
            if table in EMITTERS:
                yield table, "co2", _emitted_t(rows, table) * rows.by_year(derived.carbon_price_per_t(case))
    if case.loads.bid_per_mwh.notna().any():
        wanted, bought = derived.demand_mw(case, rows.scenarios, "power"), rows.operation.load_bought_mw
        most, got = (rows.array(derived.worth_per_h(case, mw)) for mw in (wanted, bought))
        yield CARRIERS["power"].table, "forgone_demand", rows.yearly(most - got)


def _lost_load(rows: Rows) -> Iterator[_Cost]:
    case = rows.case
    if rows.result.study == "pareto":
        # A front's plan is operated at prices of its own, whatever the case says.
        case = derived.with_lost_load_priced(derived.quietly(case, lost_load=None))
    for carrier, where in CARRIERS.items():
        price = case.lost_load.get(f"{carrier}_per_mwh", 0.0)
        yield where.table, "lost_load", rows.yearly(rows.output(where.table, "unserved_mw")) * price


def _losses(rows: Rows) -> Iterator[_Cost]:
    for table in COMPONENTS:
        if f"{TABLES[table].dim}_loss_mw" in rows.operation:
            yield table, "losses", rows.yearly(rows.output(table, "loss_mw")) * rows.result.settings["loss_price"]


def _maintenance(rows: Rows) -> Iterator[_Cost]:
    tasks = rows.case.maintenance
    spent = rows.output("maintenance", "active")[:, :, 0].sum(axis=1) * tasks.cost_per_level.to_numpy()
    for table in tasks["table"].unique():
        names = getattr(rows.case, table).index.to_numpy()
        yield table, "maintenance", spent @ (tasks.asset.where(tasks["table"] == table).to_numpy()[:, None] == names)


def _investment(rows: Rows) -> Iterator[pd.DataFrame]:
    """A unit's present cost is spread over the years that it serves, by their worth."""
    case = rows.case
    for table, built in rows.builds.items():
        if built.any():
            new = rows.by_year(years.built_in(built))
            serves = years.serving(case, table).to_numpy() if len(rows.years) else np.ones((1, *new.shape))
            share = serves * rows.worth[:, None, None]
            present = (share / share.sum(axis=0) * new * rows.by_year(years.present_cost(case, table))).sum(axis=1)
            annual = (serves * new).sum(axis=1) * rows.by_year(years.annual_cost(case, table))
            keys = rows.keys(table).assign(kind="investment")
            yield rows.frame(keys, (annual != 0) | (present != 0), annual_cost=annual, total_cost=present)


def cost_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.cost`."""
    result, case = rows.result, rows.case
    # What new units cost in a year is no cost of a maintenance calendar.
    frames = [] if result.study == "maintain" else list(_investment(rows))
    curved = case.loads.bid_slope.any() or any(np.any(getattr(case, t).get("cost_per_mw2h", 0)) for t in COMPONENTS)
    # With each sum that an operation keeps: its parts, and the kind of whatever they leave of it.
    sums = {
        "operating": (_operating(rows), "linearisation" if curved else "other"),
        "lost_load": (_lost_load(rows), "other"),
        "loss": (_losses(rows), "other"),
        "maintenance": (_maintenance(rows), "other"),
        "outage": (iter(()), "outages"),
    }
    for name, (parts, rest) in sums.items():
        if f"{name}_cost_per_h" not in rows.operation:
            continue
        worth = rows.worth[:, None] * (name != "operating" or result.settings["objective"] == "total")
        left = rows.yearly(rows.array(rows.operation[f"{name}_cost_per_h"]))
        size, merged = abs(left), dict[tuple[str, str], np.ndarray]()
        for table, kind, cost in parts:
            merged[table, kind] = merged.get((table, kind), 0.0) + cost
            left, size = left - cost.sum(axis=1, keepdims=True), size + abs(cost).sum(axis=1, keepdims=True)
        listed = [(rows.keys(table), kind, cost, cost != 0) for (table, kind), cost in merged.items() if cost.any()]
        for keys, kind, cost, where in (*listed, (_NOBODY, rest, left, abs(left) > _ROUNDING * (size + 1))):
            frames.append(rows.frame(keys.assign(kind=kind), where, annual_cost=cost, total_cost=cost * worth))
    return _with_adjustments(rows, rows.joined(frames, "annual_cost", "total_cost", keys=[*KEYS, "kind"]))


def _with_adjustments(rows: Rows, table: pd.DataFrame) -> pd.DataFrame:
    """Add what the result counts beyond the expected cost of its operation. That belongs to no one year."""
    result, left = rows.result, rows.result.total_cost - table.total_cost.sum()
    if result.is_over_draws:
        added = {"draws": left}
    else:
        counted, expected = (
            sum(running_costs(rows.operation, settings).values())
            for settings in (result.settings, {**result.settings, "risk_weight": 0})
        )
        added = {"risk": counted - expected, "other": left - counted + expected}
    table = table.astype({"year": "Int64"}) if len(rows.years) else table
    least = 3 * _ROUNDING * (table.total_cost.abs().sum() + 1)
    extra = [_NOBODY.assign(kind=kind, total_cost=cost) for kind, cost in added.items() if abs(cost) > least]
    return pd.concat([table, *extra], ignore_index=True).astype(table.dtypes.to_dict())
