"""The A/B matrix of Nateghi et al. (2012) on Garver's system. With --quick, two studies of it.

A study's number, less one, has a bit for each switch: scheduled dispatch (1), losses in the flow (2), operating
cost (4) and a price on losses (8). Series B adds every outage.
"""

import sys
import warnings

import pandas as pd

import coplan

# The paper prints no weights. These two are inferred from its A5 and A10, so those agree by construction.
HOURS, LOSS_PRICE = 0.001264, 1330
FUEL = [50, 165, 245]
# Its costs, from its exact form. B3 and B4 are those of its printed plans; B11 and B12 are illegible.
PAPER = {
    "A": {1: 110, 2: 140, 3: 130, 4: 160, 5: 276.8, 7: 306.5, 9: 179.7, 10: 196.0, 11: 192.7, 12: 215.4, 13: 341.7},
    "B": {1: 190, 2: 220, 3: 190, 4: 220, 5: 354.9, 7: 365.8, 9: 245.5, 10: 268.5, 11: None, 12: None, 13: 410.9},
}

warnings.filterwarnings("ignore", ".*far from a year")
garver = coplan.load_case("garver")
priced = garver.replace(
    generators=garver.generators.assign(cost_per_mwh=FUEL), levels=pd.DataFrame({"name": ["peak"], "hours": [HOURS]})
)
studies = [("A", 2), ("A", 13)] if "--quick" in sys.argv else [(s, n) for s in PAPER for n in PAPER[s]]
print(f"Assumed: fuel at {FUEL} $/MWh, losses at {LOSS_PRICE} $/MWh, both weighted by {HOURS} h\n")
print(f"{'study':<7}{'paper':>8}{'coplan':>9}{'gap':>8}{'seconds':>9}  plan")
for series, number in studies:
    scheduled, lossy, fuel, loss_priced = ((number - 1) >> bit & 1 for bit in range(4))
    result = coplan.plan(
        priced,
        security="all" if series == "B" else "none",
        dispatch="scheduled" if scheduled else "free",
        power="dc-losses" if lossy else "dc",
        objective="total" if fuel else "investment",
        loss_price=LOSS_PRICE * loss_priced,
    )
    plan = ", ".join(f"{name} ×{count}" for name, count in result.summary["builds"]["lines"].items())
    figures = f"{PAPER[series][number] or '?':>8}{result.total_cost:>9.1f}{result.gap:>8.2%}{result.seconds:>9.1f}"
    print(f"{series}{number:<6}{figures}  {plan}", flush=True)
