"""Read the operation and the nodal prices of a solved model."""

import numpy as np
import xarray as xr

from coplan.case.schema import CARRIERS
from coplan.model.algebra import along
from coplan.model.network import Network
from coplan.results.statistics import tidy_dataset
from coplan.solve.driver import Solution


def read_operation(network: Network, solution: Solution) -> xr.Dataset:
    """Every output over level, scenario and component, with nodal prices in $/MWh."""
    work, after, rows = network.work, network.after, network.model.constraints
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
            dual = solution.dual(rows[name])
            if after is not None:
                # One more MWh must be served after each outage too.
                of_level = after.level.rename(level="outage") == along(
                    work.index("levels"), range(work.hours.sizes["level"])
                )
                dual = dual + (solution.dual(rows[after.work.prefix + name]).rename(level="outage") * of_level).sum(
                    "outage"
                )
            # One more MWh can always be left unserved, where that has a price.
            ceiling = work.case.lost_load.get(f"{carrier}_per_mwh", np.inf) if after is None else np.inf
            prices[where.price] = (dual / counted).clip(max=ceiling)
    return tidy_dataset(operation.assign(prices))
