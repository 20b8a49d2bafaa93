"""The 17 candidates of Nateghi et al. (2012) on the 118-bus network, with line outages and without.

The paper lowers the existing ratings by an amount that it does not print. Here every line with a candidate
beside it is derated to that candidate's rating, where PGLib's is higher; a new circuit is its twin.
Dispatch may move after an outage. --quick tries three outages.
"""

import sys

import pandas as pd

import coplan

CANDIDATES = """3-5 8.73 120; 8-5 8.17 200; 8-9 16.43 200; 30-17 21.22 200; 8-30 8.67 120; 26-30 11.22 200;
55-56 14.66 120; 38-65 13.74 200; 77-78 8.97 120; 83-85 10.65 120; 85-86 22.77 200; 65-68 18.41 200;
38-37 19.24 200; 103-110 15.70 120; 110-112 18.71 120; 17-113 17.54 120; 12-117 3.18 120"""

full = coplan.load_case("gas-electric-118").scale_demand(1 / 1.1)
lines = full.lines.assign(max_new=0)
corridors = pd.Series(lines.index, index=lines.from_bus + "-" + lines.to_bus)
for corridor, cost, rating in map(str.split, CANDIDATES.split(";")):
    derated = min(lines.rating_mva[corridors[corridor]], float(rating))
    lines.loc[corridors[corridor], ["max_new", "annual_cost", "rating_mva"]] = 1, float(cost), derated
case = coplan.Case(
    name="118 buses",
    buses=full.buses,
    lines=lines,
    generators=full.generators.query("existing > 0").assign(gas_node="", max_new=0),
    loads=full.loads,
    study={"power": "dc", "objective": "investment", "corrective": True, "verify": False},
)

# An outage that loses load even with every candidate built is only reported, by a probability of 0.
outages = pd.DataFrame({"name": lines.index, "asset": lines.index, "table": "lines"})
if "--quick" in sys.argv:
    outages = outages.set_index("name").loc[corridors[["12-117", "68-116", "8-9"]]].reset_index()
everything = {"lines": lines.max_new}
table = coplan.evaluate(case.replace(contingencies=outages.assign(probability=0)), everything)
incurable = table.contingencies.query("not secure")
print(f"No candidate cures:\n{incurable[['outage', 'load_lost_mw', 'islanded']].to_string(index=False)}\n")
outages.loc[outages.name.isin(incurable.outage), "probability"] = 0

for title, own, paper in (("no outages", case, 25.87), ("outages", case.replace(contingencies=outages), 68.25)):
    result = coplan.plan(own)
    built = ", ".join(corridors.index[corridors.isin(result.builds.name)]) or "nothing"
    print(f"{title}: {result.total_cost:.2f} M$ (the paper: {paper}) in {result.seconds:.0f} s; builds {built}")
