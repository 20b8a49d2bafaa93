"""The slack generator of each island: the unit that takes up the losses while the others are scheduled or held."""

import numpy as np
import pandas as pd

from coplan.case.case import Case, once_per_case
from coplan.case.schema import WIND
from coplan.case.topology import bus_islands

_TIE_BREAKS = ["cost_per_mwh", "cost_per_mw2h", "p_min_mw", "schedule_mw", "co2_t_per_mwh", "efficiency", "cost_per_h"]


@once_per_case
def slack_order(case: Case) -> np.ndarray:
    """The generators' positions, the first choice first. It depends on no plan, and on no order of rows."""
    generators = case.generators
    merit = pd.DataFrame(
        {
            "unmarked": generators.covers_losses == 0,
            "unable": generators.p_max_mw <= 0,
            "continuous": generators.continuous > 0,
            "committable": generators.committable > 0,
            "variable": generators.profile != "",
            "wind": generators.carrier.astype(str).str.lower() == WIND,
            "scheduled": generators.schedule_mw.notna(),
            "small": -generators.p_max_mw.fillna(np.inf),
            **generators[_TIE_BREAKS],
        }
    ).reset_index()
    return merit.sort_values([*merit.columns[1:], "name"]).index.to_numpy()


def is_first_choice(case: Case, lines: np.ndarray, generators: np.ndarray) -> np.ndarray:
    """Whether no earlier choice shares each generator's island, with only these `lines` and `generators` in service."""
    rank = np.argsort(slack_order(case))
    island = bus_islands(case, lines=lines)[case.buses.index.get_indexer(case.generators.bus)]
    first = np.full(len(case.buses), len(rank))
    np.minimum.at(first, island[generators], rank[generators])
    return rank <= first[island]


def slack_generators(planned: Case) -> np.ndarray:
    """Whether each generator is its island's slack, in a case whose `existing` units are those in service."""
    in_service = (planned.generators.existing + planned.generators.continuous).to_numpy() > 0
    return in_service & is_first_choice(planned, planned.lines.existing.to_numpy() > 0, in_service)
