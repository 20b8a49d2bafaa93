"""CO2: what is emitted, its price and its cap."""

import numpy as np

from coplan.case.components import unit_limits
from coplan.case.derived import carbon_price_per_t, growth
from coplan.case.schema import EMITTERS, PLANTS
from coplan.model.expression import total
from coplan.model.workspace import Workspace


def add_carbon(work: Workspace) -> None:
    """Add the variable `co2_t_per_h`, if anything emits. The cap holds for each year's expected total."""
    sources = [
        (work.outputs[name] * work.data[table].co2_t_per_mwh).sum(work.index(table).name)
        for table, name in EMITTERS.items()
        if work.data[table].co2_t_per_mwh.any()
    ]
    if not sources:
        return
    absorbs = any((np.minimum(*unit_limits(work.case, table, PLANTS[table])) < 0).any() for table in EMITTERS)
    absorbs = absorbs or any((work.data[table].co2_t_per_mwh < 0).any() for table in EMITTERS)
    emitted = work.outputs["co2_t_per_h"] = work.variable("co2_t_per_h", [], lower=-np.inf if absorbs else 0)
    work.require("co2", emitted == total(sources))
    work.rates["operating"].append(emitted * carbon_price_per_t(work.case))
    if (cap := work.case.carbon.get("cap_t")) is not None:
        hours = work.data["levels"].hours * work.scenarios.probability
        mean = (emitted * (hours / hours.sum())).sum(["level", "scenario"])
        work.require("co2_cap", mean <= cap * growth(work.case, "carbon_cap") / float(hours.sum()))
