"""The three demand levels of Dehshiri-Badi et al. (2025), at mean demand: their plans beside coplan's."""

import warnings

import pandas as pd
from six_bus import QUICK, in_millions, show, six_bus

import coplan

FIRST = ["GU4", "GU9", "GU10", "TL2", "TL4", "TL5", "TL8", "GW3"]
# Peak power, heat and gas in MW, and the paper's plan.
PAPER = {
    (600, 160, 600): FIRST,
    (800, 240, 800): [*FIRST, "TL1", "GW6"],
    (1000, 320, 1000): [*FIRST, "TL1", "GW6", "GU8", "GW2"],
}

base = six_bus(scenarios=1) if QUICK else six_bus(scenarios=1).replace(study={"power": "linear-ac"})
levels = list(PAPER)[: 1 if QUICK else None]
cases = {f"{p} MW": base.scale_demand(power=p / 600, heat=h / 160, gas=g / 600) for p, h, g in levels}
swept = coplan.sweep(base, {"case": cases})
columns = ["total_cost", "investment_cost", "lost_load_cost", "builds"]
rows = {(label, "coplan"): dict(row) for label, row in swept[columns].to_dataframe().iterrows()}
warnings.filterwarnings("ignore", "the plan spends")
for (label, case), level in zip(cases.items(), levels, strict=True):
    printed = coplan.evaluate(case, dict.fromkeys(PAPER[level], 1))
    rows[label, "paper"] = {"total_cost": printed.total_cost, **printed.costs, "builds": "; ".join(PAPER[level])}
table = in_millions(pd.DataFrame.from_dict(rows, orient="index")[columns]).loc[list(cases)]
show(table, table.total_cost.unstack().loc[list(cases)].plot.bar(logy=True, rot=0, ylabel="M$ a year"))
