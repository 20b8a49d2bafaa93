"""gas-electric-6 staged over five years, as mean demand grows from 60% to the full. --quick takes two, at one level."""

import sys

import numpy as np
import pandas as pd

import coplan

growth = np.linspace(0.6, 1.0, 2 if "--quick" in sys.argv else 5)
years = pd.DataFrame({"name": 2030 + np.arange(len(growth)), "power": growth, "gas": growth, "heat": growth})
case = coplan.load_case("gas-electric-6").replace(years=years, discount_rate=0.08)
if "--quick" in sys.argv:
    case = case.replace(levels=case.levels.tail(1).assign(hours=8760, factor=0.75))

result = coplan.plan(case, scenarios=1, gap=0.01)
print(result, "\n")
print(result.builds.sort_values("year").to_string(index=False, float_format="{:,.0f}".format))
