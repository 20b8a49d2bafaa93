"""A hydrogen backbone for Belgium: which corridors get a new pipe, and which give up a natural gas pipe, and when.

The natural gas network is `belgium-gas`. The demand for hydrogen, its sources and all costs are our own round figures,
and no forecast. --quick takes the last year alone.
"""

import sys

import pandas as pd

import coplan

NEW_PER_KM, CONVERTED_PER_KM = 2.5e6, 0.6e6  # $; a conversion costs by its length alone
NEW_DIAMETER_MM = 600
GAS_LEFT = {2030: 0.9, 2040: 0.55}  # the share of today's demand for natural gas
HYDROGEN_REACHED = {"ports": {2030: 0.4, 2040: 1.0}, "inland": {2030: 0.0, 2040: 1.0}}
HYDROGEN_MW = {"Gent": 900, "Antwerpen": 1600, "Mons": 400, "Liege": 700}
CORRIDORS = ["PL1", "PL2", "PL3", "PL5", "PL6", "PL7", "PL12", "PL13", "PL14", "PL15", "PL16", "PL17"]

belgium = coplan.load_case("belgium-gas")
years = [2040] if "--quick" in sys.argv else list(GAS_LEFT)
old = belgium.pipes.loc[CORRIDORS]
offer = {
    "from_node": "H2 " + old.from_node,
    "to_node": "H2 " + old.to_node,
    "existing": 0,
    "max_new": 1,
    "lifetime_years": 40,
}
converted = pd.DataFrame({**offer, "converts": old.index, "capital_cost": old.length_km * CONVERTED_PER_KM})
new = pd.DataFrame(
    {**offer, "length_km": old.length_km, "diameter_mm": NEW_DIAMETER_MM, "capital_cost": old.length_km * NEW_PER_KM}
).drop_duplicates(["from_node", "to_node"])
nodes = pd.DataFrame(
    {"gas": "hydrogen", "p_min_bar": 30, "p_max_bar": 66}, index=pd.unique(pd.concat([new.from_node, new.to_node]))
)
terminal = pd.DataFrame({"node": "H2 Zeebrugge", "max_mw": 4000, "cost_per_mwh": 90}, index=["H2 terminal"])
industry = pd.DataFrame({"demand_mw": pd.Series(HYDROGEN_MW), "profile": ["ports", "ports", "inland", "inland"]})
industry = industry.rename(index="H2 {}".format)


def joined(*tables):
    """Rows that leave a column empty take its default."""
    return pd.concat(tables).rename_axis("name")


case = belgium.replace(
    name="belgium-hydrogen",
    nodes=joined(belgium.nodes, nodes),
    pipes=joined(belgium.pipes, converted.rename(index="convert {}".format), new.rename(index="new {}".format)),
    # Today's take-or-pay contracts end, since demand falls below them.
    wells=joined(belgium.wells.assign(min_mw=0), terminal),
    gas_loads=joined(belgium.gas_loads.assign(profile="gas"), industry.assign(node=industry.index)),
    levels={"name": ["winter", "summer"], "hours": [3000, 5760]},
    years={"name": years, "duration": 10},
    discount_rate=0.05,
    profiles={
        "name": ["winter", "summer"],
        **{f"gas@{year}": [GAS_LEFT[year], GAS_LEFT[year] / 2] for year in years},
        **{f"{area}@{year}": shares[year] for area, shares in HYDROGEN_REACHED.items() for year in years},
    },
)

# Buying the gas costs far more than the pipes, so the gap must be small to tell plans apart.
result = coplan.plan(case, gap=1e-5)
built = result.builds.join(case.pipes[["from_node", "to_node", "capital_cost"]], on="name")
print(
    built.assign(million=built.capital_cost / 1e6)[["year", "name", "from_node", "to_node", "million"]].to_string(
        index=False
    )
)
all_new = coplan.plan(case.replace(pipes=case.pipes.query("converts == ''")), gap=1e-5)
for title, plan in {"with conversions": result, "new pipes alone": all_new}.items():
    pressure = plan.exact.pressure_bar.sel(node=list(industry.index)).min().item()
    invested, exact = plan.costs.investment_cost / 1e6, plan.exact_check
    print(
        f"{title}: invests {invested:,.0f} M$ and costs {exact.total_cost / 1e6:,.0f} M$ in all, discounted; "
        f"exact physics {'passes' if exact.passed else 'FAILS'}, with hydrogen delivered at {pressure:.1f} bar or more"
    )
