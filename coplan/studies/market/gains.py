"""Who gains from a plan, and who would pay for it."""

import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.schema import TABLES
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
