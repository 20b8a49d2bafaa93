"""The energy at every port, and what is paid for it at the nodal prices."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coplan.case.ports import PLACES, PREFIXES, Port
from coplan.case.schema import BRANCHES, CARRIERS, LOADS, TABLES
from coplan.case.settings import Settings
from coplan.results.port_flows import PortFlow
from coplan.results.tables.rows import KEYS, Rows

_SHUNT = Port("power", "name", "in", "")


def _drawn_mw(rows: Rows, flow: PortFlow) -> np.ndarray:
    """What a branch draws at one end beside its flow: losses, a compressor's fuel, or a rise in linepack."""
    table, is_end, data = flow.table, flow.port.direction == "to", getattr(rows.case, flow.table)
    sent = rows.flow(table)
    drawn = (rows.output(table, "inflow_mw") - rows.output(table, "outflow_mw")) / 2
    # Under `dc`, losses may be priced, but they are not drawn.
    if Settings.resolve({}, {"power": rows.result.settings["power"]}).has_losses:
        drawn = drawn + rows.output(table, "loss_mw") / 2
    if "loss_fraction" in data:
        arriving = (sent if is_end else -sent).clip(min=0)
        drawn = drawn + arriving * data.loss_fraction.to_numpy() + rows.output(table, "invented_loss_mw") / 2
        drawn = drawn + is_end * rows.in_service(table) * data.loss_mw.to_numpy()
    if "fuel_fraction" in data:
        fuel, reverses = rows.output(table, "fuel_mw"), (data.direction == "either").to_numpy()
        backward = (fuel - sent * data.fuel_fraction.to_numpy()) * reverses / 2
        drawn = drawn + (backward if is_end else fuel - backward)
    return drawn[..., flow.rows]


def injections(rows: Rows) -> Iterator[tuple[PortFlow, pd.DataFrame, np.ndarray]]:
    """Each port in use, with the keys of its rows and the MW that they inject after losses. Shunts come last."""
    buses = rows.case.buses
    shunts = np.flatnonzero(buses.shunt_mw)
    left = np.zeros((*rows.shape, len(shunts)))
    for flow in rows.ports():
        mw = flow.mw - _drawn_mw(rows, flow) if flow.table in BRANCHES else flow.mw
        if flow.port.carrier == "power" and len(shunts):
            near = np.isin(flow.at, shunts)
            np.add.at(left.T, np.searchsorted(shunts, flow.at[near]), mw[..., near].T)
        yield flow, _keys(rows, flow), mw
    if len(shunts):
        # A shunt on a dead island draws nothing, and only the balance of its bus shows when that is.
        flow = PortFlow("buses", _SHUNT, shunts, shunts, -left)
        yield flow, _keys(rows, flow).assign(carrier="shunts"), flow.mw


def _keys(rows: Rows, flow: PortFlow) -> pd.DataFrame:
    names = getattr(rows.case, PLACES[flow.port.carrier]).index[flow.at]
    places = [f"{PREFIXES[flow.port.carrier]}:{name}" for name in names]
    return rows.placed(rows.keys(flow.table).iloc[flow.rows], places)


def _is_listed(rows: Rows, flow: PortFlow, mw: np.ndarray) -> np.ndarray | bool:
    """Candidates that were not built have no rows."""
    if flow.table not in rows.builds:
        return True
    return (rows.installed(flow.table)[:, flow.rows] > 0) | (mw != 0).any(axis=(1, 2))


def energy_balance_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.energy_balance`."""
    frames = []
    for flow, keys, mw in injections(rows):
        given, taken, unserved = rows.yearly(mw.clip(min=0)), rows.yearly((-mw).clip(min=0)), np.array(0.0)
        if flow.table in LOADS:
            unserved = rows.yearly(rows.output(flow.table, "unserved_mw"))[:, flow.rows]
        columns = {"supply_mwh": given, "withdrawal_mwh": taken, "net_mwh": given - taken, "unserved_mwh": unserved}
        frames.append(rows.frame(keys, _is_listed(rows, flow, mw), **columns))
    return rows.joined(frames, "supply_mwh", "withdrawal_mwh", "net_mwh", "unserved_mwh")


def has_prices(rows: Rows) -> bool:
    """Whether the operation has any nodal price."""
    operation = rows.operation
    return any(operation[where.price].notnull().any() for where in CARRIERS.values() if where.price in operation)


def _with_present_value(rows: Rows, *columns: str) -> tuple[str, ...]:
    return (*columns, "present_value") if len(rows.years) else columns


def revenue_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.revenue`."""
    frames = []
    for flow, keys, mw in injections(rows):
        if flow.table not in BRANCHES:
            revenue, payment = (rows.yearly(rows.earned(flow, side.clip(min=0))) for side in (mw, -mw))
            net = revenue - payment
            columns = {"revenue": revenue, "payment": payment, "net_revenue": net}
            frames.append(rows.frame(keys, _is_listed(rows, flow, mw), **columns, present_value=(net.T * rows.worth).T))
    return rows.joined(frames, *_with_present_value(rows, "revenue", "payment", "net_revenue"))


def congestion_rent_table(rows: Rows) -> pd.DataFrame:
    """See `Statistics.congestion_rent`."""
    frames, at_start = [], {}
    for flow, keys, mw in injections(rows):
        if flow.table not in BRANCHES:
            continue
        earned = np.array([rows.yearly(rows.earned(flow, each)) for each in (flow.mw, mw)])
        if flow.port == TABLES[flow.table].ports[0]:
            at_start[flow.table] = earned
            continue
        gross, rent = at_start[flow.table] + earned
        columns = {"gross_rent": gross, "loss_payment": gross - rent, "rent": rent}
        ends = rows.keys(flow.table).assign(to_place=keys.place.to_numpy())
        frames.append(rows.frame(ends, _is_listed(rows, flow, mw), **columns, present_value=(rent.T * rows.worth).T))
    names = _with_present_value(rows, "gross_rent", "loss_payment", "rent")
    return rows.joined(frames, *names, keys=[*KEYS, "to_place"])
