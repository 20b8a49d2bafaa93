"""Who is paid what when the planning model clears a market. Money is in $/year, or over several years a present value.

Every flow is settled at the nodal prices of its ports. What the participants pay on balance is the networks' rent.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import carbon_price_per_t
from coplan.case.schema import BRANCHES, CARRIERS, COMPONENTS, EMITTERS, TABLES
from coplan.model.network import Network
from coplan.planning.operation import co2_shadow_price, read_operation
from coplan.results.port_flows import Flows
from coplan.solve.driver import Solution

LOSSES, CO2_CAP = "losses", "carbon"
"""The `table` of a rent that belongs to no row of the case."""
_RULES = {"least_share": "shares", "limit_": "limits"}
"""How the names of their constraints begin."""
_TABLE_OF = {TABLES[table].dim: table for table in COMPONENTS}
_KEYS = ["table", "name"]


@dataclass(frozen=True)
class Accounts:
    """Both are indexed by table and name. Together they add up to the running cost, negated."""

    surplus: pd.Series
    """Of each plant, store and load. A load's leaves out what its whole demand is worth, which no plan changes."""
    rents: pd.Series
    """Of each branch and each yearly rule."""


def accounts_of(network: Network, solution: Solution) -> Accounts:
    """The accounts of a solved model, at its own prices."""
    work, operation = network.work, read_operation(network, solution)
    case, hours, rents = work.case, work.hours, dict[tuple[str, str], float]()
    balance = {table: np.zeros(len(work.index(table))) for table in COMPONENTS}
    unsettled = dict.fromkeys(CARRIERS, 0.0)

    def in_all(rate: xr.DataArray) -> np.ndarray:
        return (rate * hours).sum(hours.dims).to_numpy()

    flows = Flows(case, work.scenarios, operation)
    for used in flows.ports():
        earned = flows.in_all(np.nan_to_num(flows.earned(used, used.mw)))
        balance[used.table][used.rows] += earned
        unsettled[used.port.carrier] -= earned.sum()
    for cost in (*work.rates["operating"], *work.rates["lost_load"]):
        for dim in _TABLE_OF.keys() & cost.indexes.keys():
            balance[_TABLE_OF[dim]] -= in_all(solution.value(cost))

    permit = co2_shadow_price(network, solution)
    for table, flow in EMITTERS.items():
        if flow in operation:
            emitted = operation[flow] * work.data[table].co2_t_per_mwh
            balance[table] -= in_all(emitted * (permit + carbon_price_per_t(case)))
            if "cap_t" in case.carbon:
                rents[CO2_CAP, "cap_t"] = rents.get((CO2_CAP, "cap_t"), 0.0) + in_all(emitted * permit).sum()
    for rule, table, paid in _paid_under_rules(network, solution):
        balance[table] -= paid
        rents[rule] = rents.get(rule, 0.0) + paid.sum()
    # A branch is settled as if all that it takes arrived. The rest is what losses, shunts and linepack draw.
    rents |= {
        (LOSSES, carrier): unsettled[carrier] for carrier in ("power", "gas") if CARRIERS[carrier].price in operation
    }

    by_row = _series({(t, name): value for t in balance for name, value in zip(work.index(t), balance[t], strict=True)})
    is_branch = by_row.index.get_level_values("table").isin(list(BRANCHES))
    return Accounts(by_row[~is_branch], _series({**by_row[is_branch].to_dict(), **rents}))


def _series(values: dict[tuple[str, str], float]) -> pd.Series:
    return pd.Series(list(values.values()), pd.MultiIndex.from_tuples(list(values), names=_KEYS), dtype=float)


def _paid_under_rules(network: Network, solution: Solution) -> list[tuple[tuple[str, str], str, np.ndarray]]:
    """For each share or limit, and each table, what its rows pay: their energy in that rule, at the rule's price."""
    model, found = network.model, []
    flows = [
        (_TABLE_OF[dim], variable.labels.transpose(..., dim).to_numpy().reshape(-1, variable.labels.sizes[dim]))
        for _, variable in model.variables.items()
        for dim in _TABLE_OF.keys() & set(variable.dims)
        if "level" in variable.dims
    ]
    for name, rows in model.constraints.items():
        for rules in (table for start, table in _RULES.items() if name.startswith(start)):
            dim = TABLES[rules].dim
            rates = (-solution.dual(rows).fillna(0) * rows.coeffs).fillna(0).transpose(*rows.vars.dims)
            for rule in rates.indexes[dim]:
                labels, rate = (each.sel({dim: rule}).to_numpy().ravel() for each in (rows.vars, rates))
                paid = np.bincount(labels % solution.values.size, rate, solution.values.size) * solution.values
                found += [((rules, rule), table, paid[at].sum(axis=0)) for table, at in flows]
    return found
