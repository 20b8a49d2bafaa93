"""Planning for every outage at once, against planning for each alone and uniting the plans. --quick takes two."""

import sys

import pandas as pd

import coplan

case = coplan.load_case("garver")
assets = [*case.lines.index, *case.generators.index] if "--quick" not in sys.argv else ["3-5", "G6"]
outages = pd.DataFrame({"name": assets, "asset": assets})

joint = coplan.plan(case.replace(contingencies=outages))
alone = [coplan.plan(case.replace(contingencies=outages.iloc[[row]])).builds for row in outages.index]
united = pd.concat(alone).groupby(["table", "name"], as_index=False)["count"].max()
together = coplan.evaluate(case.replace(contingencies=outages), united)

for title, result in {"joint": joint, "united": together}.items():
    print(f"{title:<8}{result.total_cost:>5.0f}  secure: {result.is_secure}  {result.summary['builds']['lines']}")
print(
    "The paper has 190 jointly and 210 united. A united plan depends on which of equally cheap plans each part takes."
)
