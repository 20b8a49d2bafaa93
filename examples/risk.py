"""What a weight on the CVaR of the running cost buys, and what it costs."""

import pandas as pd
from six_bus import QUICK, in_millions, show, six_bus

import coplan

rows = {}
for weight in (0.5,) if QUICK else (0.01, 0.3, 0.6, 0.9):
    result = coplan.plan(six_bus(scenarios=10), risk_weight=weight, risk_level=0.9)
    figures = {name: result.summary[name] for name in ("investment_cost", "expected_cost", "cvar")}
    rows[weight] = {**figures, "builds": ", ".join(result.builds.name)}
table = in_millions(pd.DataFrame.from_dict(rows, orient="index").rename_axis("risk_weight"))
show(table, table.plot("cvar", "expected_cost", marker="o", xlabel="CVaR of running, M$", ylabel="expected total, M$"))
