"""Who gains from a plan, and who would pay for it."""

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.schema import TABLES
from coplan.results.port_flows import places_of
from coplan.results.statistics import over_time


def gains_table(case: Case, without: xr.Dataset, planned: xr.Dataset, investment: float) -> pd.DataFrame:
    """A row for each producer and consumer, in $: its `gain` in surplus, and its `cost_share` of the investment.

    Those that gain share the cost in proportion; those that lose pay nothing.
    """
    parts = []
    for table in ("generators", "loads"):
        if (name := f"{TABLES[table].dim}_surplus_per_h") in planned:
            users = getattr(case, table)
            gain = over_time(planned, name) - over_time(without, name)
            parts.append(pd.DataFrame({"table": table, "name": users.index, "bus": users.bus.to_numpy(), "gain": gain}))
    gains = pd.concat(parts, ignore_index=True)
    winners = gains.gain.clip(lower=0)
    return gains.assign(cost_share=investment * winners / (winners.sum() or 1.0))


def gains_of_all(case: Case, gain: pd.Series, builds: pd.DataFrame) -> pd.DataFrame:
    """As `gains_table`, from the `gain` of every plant, store and load, by table and name.

    Each pays its `own_investment`, and a store that of its reservoirs. Those that still gain share the networks' cost.
    """
    cost = builds.get("present_cost", builds.annual_cost)
    of_store = builds["table"] == "reservoirs"
    owners = [
        builds["table"].mask(of_store, "stores"),
        builds["name"].mask(of_store, builds["name"].map(case.reservoirs.store)),
    ]
    own = cost.groupby(owners).sum().reindex(gain.index, fill_value=0.0)
    winners = (gain - own).clip(lower=0)
    share = own + (cost.sum() - own.sum()) * winners / (winners.sum() or 1.0)
    places = np.concatenate([places_of(case, table) for table in gain.index.unique("table")])
    return pd.DataFrame({"place": places, "gain": gain, "own_investment": own, "cost_share": share}).reset_index()
