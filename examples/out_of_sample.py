"""How a plan's cost on fresh draws settles as more scenarios are kept, under two reductions."""

import matplotlib.pyplot as plt
import pandas as pd
from six_bus import QUICK, show, six_bus

import coplan

rows = {}
for reduction in ("forward", "cost"):
    for kept in (3,) if QUICK else (2, 5, 10, 25):
        result = coplan.plan(six_bus(kept).replace(uncertainty={"reduction": reduction}))
        # Shared gas directions overstate the cost slightly, and are several times as quick.
        sample = coplan.out_of_sample(result, draws=20 if QUICK else 300, directions="level")
        unserved = sample.loc["unserved_mwh", ["in_sample", "mean"]].add_prefix("unserved_mwh_")
        rows[reduction, kept] = pd.concat([sample.loc["total_cost"] / 1e6, unserved])
table = pd.DataFrame(rows).T.rename_axis(["reduction", "scenarios"])

axes = plt.figure().add_subplot(xlabel="scenarios kept", ylabel="M$ a year")
for reduction, own in table.groupby(level=0):
    kept = own.index.get_level_values(1)
    drawn = axes.errorbar(kept, own["mean"], own.high - own["mean"], capsize=3, label=f"{reduction}: fresh draws")
    axes.plot(kept, own.in_sample, "o:", color=drawn[0].get_color(), label=f"{reduction}: in sample")
axes.legend()
show(table, axes)
