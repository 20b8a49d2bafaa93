"""How much of the spread of total power demand each reduction keeps. `cost` ranks by net demand here."""

import numpy as np

import coplan
from coplan.case.derived import demand_mw
from coplan.uncertainty.risk import tail_probability
from coplan.uncertainty.scenarios import make_scenarios


def spread(case, kept):
    """The standard deviation, and how far the mean of the highest 5% lies above the mean."""
    scenarios = make_scenarios(case, kept)
    demand, chance = demand_mw(case, scenarios, "power").sum("load").max("level").values, scenarios.probability.values
    centred = demand - chance @ demand
    return np.array([np.sqrt(chance @ centred**2), tail_probability(demand, chance, 0.95) @ centred])


print("| case | reduction | deviation kept | upper tail kept |\n|---|---|---|---|")
for name in ("gas-electric-6", "gas-electric-118"):
    case = coplan.load_case(name)
    for reduction in ("forward", "backward", "kmeans", "cost"):
        share = spread(case.replace(uncertainty={"reduction": reduction}), 50) / spread(case, 2000)
        print(f"| `{name}` | `{reduction}` | {share[0]:.0%} | {share[1]:.0%} |")
