"""Read the operation and the nodal prices of a solved model."""

import numpy as np
import xarray as xr

from coplan.case.schema import CARRIERS
from coplan.model.algebra import along, pick
from coplan.model.network import Network
from coplan.model.post_contingency import PostContingency
from coplan.results.statistics import tidy_dataset
from coplan.solve.driver import Solution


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
