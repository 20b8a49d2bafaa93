"""Cost against CO2 on gas-electric-6 at mean demand, in cost_against_co2.png. --quick finds the ends, at one level."""

import sys

import matplotlib.pyplot as plt

import coplan

# Assumed, in tonnes for each MWh: of power from coal, and of gas, which is counted once, at its wells.
COAL, GAS = 0.9, 0.2

case = coplan.load_case("gas-electric-6")
case = case.replace(
    generators=case.generators.assign(co2_t_per_mwh=COAL * (case.generators.carrier == "coal")),
    wells=case.wells.assign(co2_t_per_mwh=GAS),
)
quick = "--quick" in sys.argv
if quick:
    case = case.replace(levels=case.levels.tail(1).assign(hours=8760, factor=0.75))

settings = {"scenarios": 1, "power": "dc", "verify": False}
front = coplan.pareto(case, against="co2", objective="total", points=2 if quick else 8, **settings).front
front = front.assign(cost=front.total_cost / 1e6, co2=front.co2_t / 1e6)
front["per_tonne"] = -front.cost.diff() / front.co2.diff()
names = {"cost": "M$ a year", "co2": "Mt a year", "per_tonne": "$ a tonne saved", "builds": "builds"}
print(front[list(names)].rename(columns=names).round(2).to_string(index=False))
front.plot("co2", "cost", marker="o", legend=False, xlabel="CO2, Mt a year", ylabel="cost, M$ a year")
plt.savefig("cost_against_co2.png", dpi=150)
