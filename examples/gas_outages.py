"""What outages of pipes and wells change in the plan of gas-electric-6, at mean demand. --quick takes two."""

import sys

import pandas as pd

import coplan

PROBABILITY = 0.002  # Of each, some 18 hours a year.

case = coplan.load_case("gas-electric-6").replace(study={"scenarios": 1, "power": "dc", "verify": False})
assets = [*case.pipes.index, *case.wells.index]
if "--quick" in sys.argv:
    assets, case = ["PL6", "GW1"], case.replace(levels=case.levels.tail(1).assign(hours=8760, factor=0.75))
exposed = case.replace(contingencies=pd.DataFrame({"name": assets, "asset": assets, "probability": PROBABILITY}))

results = {"planned with no outages": coplan.evaluate(exposed, coplan.plan(case)), "with them": coplan.plan(exposed)}
for title, result in results.items():
    print(f"{title}: {', '.join(result.builds.name)}")
print((pd.DataFrame({title: result.costs for title, result in results.items()}) / 1e6).round(2).add_suffix(", M$"))
lost = {title: result.contingencies.set_index("outage").load_lost_mw for title, result in results.items()}
print(f"\nMW of load lost at the peak\n{pd.DataFrame(lost).round(1)}")
