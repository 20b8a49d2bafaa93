"""Read the plan, the operation and the nodal prices of a solved model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import is_continuous
from coplan.case.derived import nominal_demand_mw
from coplan.case.profiles import column_range
from coplan.case.schema import ASSETS, CARRIERS, TABLES
from coplan.case.years import Builds
from coplan.model.algebra import along, pick
from coplan.model.network import Network
from coplan.model.post_contingency import PostContingency
from coplan.results.builds import every_candidate
from coplan.results.statistics import tidy_dataset
from coplan.solve.driver import Solution
from coplan.solve.matrix import first_stage_integers

_TRACE_OF_A_UNIT = 1e-9
_LEFT_BY_AN_INTERIOR_POINT, _NO_COST, _NO_CAPACITY = 1e-4, 1e-8, 1e-6
"""A build is none if it is less than that many units, that share of the cost, and that share of the demand."""
_MW_OF_A_UNIT = {"MW": 1.0, "MVA": 1.0, "MWh": 1 / 24}


@dataclass(frozen=True)
class Reading:
    """All that is kept of a solved model."""

    builds: Builds
    operation: xr.Dataset
    reaches_stand_in: bool
    understated_cost: float
    integers: dict[str, xr.DataArray]
    co2_shadow_price: xr.DataArray | float
    rule_duals: dict[str, xr.DataArray]
    """Those of the constraints that span the levels, by name."""


def read_solution(network: Network, solution: Solution, levels: pd.Index | None = None) -> Reading:
    """Read a solution, in all its levels or in some."""
    case, variables = network.work.case, network.model.variables
    builds, operation = dict(every_candidate(case)), read_operation(network, solution)
    for table in filter(network.work.has, ASSETS):
        built, rows = solution.value(variables[f"{table}_built"]).to_numpy(), getattr(case, table)
        cost = built * rows.capital_cost.fillna(rows.annual_cost).to_numpy()
        is_trace = (built < _LEFT_BY_AN_INTERIOR_POINT) & (cost > 0) & (cost < _NO_COST * abs(solution.objective))
        if is_trace.any():
            # A small part of a huge unit may cost nothing, and yet be needed.
            is_trace &= built * _unit_size_mw(case, table) < _NO_CAPACITY * nominal_demand_mw(case)
        built = np.where(is_trace, 0, built)
        builds[table] = builds[table].copy(data=_tidy(built, is_continuous(case, table), builds[table].data))
    return Reading(
        builds,
        operation if levels is None else operation.sel(level=levels.to_numpy()),
        network.reaches_stand_in(solution.value),
        network.understated_cost(solution.value),
        first_stage_integers(network.model, solution.values),
        co2_shadow_price(network, solution),
        {name: solution.dual(rule) for name, rule in network.model.constraints.items() if "level" not in rule.dims},
    )


def _unit_size_mw(case: Case, table: str) -> np.ndarray:
    """The largest finite limit of each row's unit. Energy counts as the power that gives it in a day."""
    sizes = [
        np.abs(column_range(case, table, field.name)).max(axis=0) * _MW_OF_A_UNIT[field.unit]
        for field in TABLES[table].columns
        if field.unit in _MW_OF_A_UNIT
    ]
    return np.nan_to_num(sizes, posinf=0).max(axis=0, initial=0)


def _tidy(built: np.ndarray, continuous: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Builds without the solver's rounding errors."""
    if not continuous.any():
        return built.round().astype(int)
    built = np.where(continuous & (abs(built - built.round()) > _TRACE_OF_A_UNIT), built, built.round()).clip(0, most)
    return np.maximum.accumulate(built) if built.ndim > 1 else built


def read_operation(network: Network, solution: Solution) -> xr.Dataset:
    """Every output over level, scenario and component, with nodal prices in $/MWh."""
    work, rows = network.work, network.model.constraints
    weights = {**work.years, "probability": work.scenarios.probability, "hours": work.data["levels"].hours}
    arrays = {name: weight.variable for name, weight in weights.items()}
    snapshots, coords = dict(work.hours.sizes), dict(work.hours.indexes)
    costs = {f"{kind}_cost_per_h": rate for kind, rate in network.rates.items()}
    for name, output in (work.outputs | costs).items():
        values = output(solution.value) if callable(output) else solution.value(output)
        arrays[name] = values.variable.set_dims({**snapshots, **values.sizes})
        coords |= values.indexes
    operation, prices = xr.Dataset(arrays, coords), {}
    counted = work.hours
    if "cvar" in rows:
        # Scenarios of equal cost may share the tail in any way, so their weights are read from the same duals.
        tail = solution.dual(rows["cvar"]).fillna(0) / operation.probability / counted.sum()
        counted = counted * (1 - work.settings.risk_weight + tail)
    for carrier, where in CARRIERS.items():
        if (name := f"{carrier}_balance") in rows:
            # One more MWh can always be left unserved, where that has a price.
            ceiling = work.case.lost_load.get(f"{carrier}_per_mwh", np.inf)
            price = (solution.dual(rows[name]) / counted).clip(max=ceiling)
            for after in network.after:
                price = price + _after_outages(after, solution.dual(rows[after.work.prefix + name]), counted, ceiling)
            prices[where.price] = price
    return tidy_dataset(operation.assign(prices))


def co2_shadow_price(network: Network, solution: Solution) -> xr.DataArray | float:
    """What one more tonne under the cap would save, in $/t of each year."""
    if "co2_cap" not in network.model.constraints:
        return 0.0
    hours = network.work.hours.sum(["level", "scenario"])
    return (-solution.dual(network.model.constraints["co2_cap"]) / hours).fillna(0).clip(min=0)


def _after_outages(after: PostContingency, dual: xr.DataArray, hours: xr.DataArray, ceiling: float) -> xr.DataArray:
    """What one more MWh adds, in $/MWh, by having to be served after each outage too, or shed at its probability."""
    levels, own, first = after.before.index("levels"), *(pick(hours, "level", at) for at in (after.level, after.start))
    most = (after.chance.where(after.chance > 0) * ceiling * first / own).fillna(np.inf)
    price = (dual / own).clip(max=most)
    of_level = after.level.rename(level="outage") == along(levels, range(len(levels)))
    return (price.rename(level="outage") * of_level).sum("outage")
