"""New England: what deep cuts in CO2 cost, what gas still does in a cold spell, and what co-planning saves.

It makes seven plans and operates one for a year, and saves its figures as new_england_*.png.
--quick plans three winter days, in six steps.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

import coplan

CO2_IN_1990_T = 67.5e6
COLD_SPELL = slice("2003-01-16", "2003-01-22")
GAS_FIRED = ["gas", "gas turbine", "combined cycle", "gas with capture"]
COLOURS = {
    "nuclear": "#8c6bb1",
    "hydro": "#2b5d8c",
    "offshore wind": "#4a9fd1",
    "onshore wind": "#9ecae1",
    "solar": "#f2c744",
    "gas with capture": "#5aa469",
    "combined cycle": "#e08a4c",
    "gas turbine": "#8c3b22",
    "gas": "#c0583a",
    "battery": "#555555",
    "imports": "#c0583a",
    "LNG stores": "#555555",
}

case, cuts = coplan.load_case("new-england"), [0.4, 0.6, 0.8, 1.0]
if "--quick" in sys.argv:
    days = case.levels.loc["2003-01-17 00:00":"2003-01-19 23:00"].assign(hours=8760 / 72)
    fewer = {table: getattr(case, table).assign(max_new=0) for table in ("lines", "pipes")}
    case, cuts = case.replace(levels=days, **fewer, study={"days": 0, "segments": 6}), [0.8]


def power_mw(result):
    """What each kind of plant and the batteries give, in each level."""
    operation, converters = result.operation.squeeze("scenario"), case.converters
    parts = [
        operation.generator_mw.to_pandas().T.groupby(case.generators.carrier).sum(),
        (operation.converter_mw.to_pandas() * converters.efficiency).T.groupby(converters.carrier).sum(),
        operation.store_mw.to_pandas().T.groupby(case.stores.carrier).sum().loc[["battery"]],
    ]
    return pd.concat(parts).T


def gas_mw(result):
    """Where the gas comes from, in each level."""
    operation = result.operation.squeeze("scenario")
    kind = case.wells.co2_t_per_mwh.gt(0).map({True: "natural gas", False: "carbon-neutral gas"})
    from_stores = operation.store_mw.to_pandas().T.groupby(case.stores.carrier).sum().loc[["LNG"]]
    return pd.concat([operation.well_mw.to_pandas().T.groupby(kind).sum(), from_stores]).T


def new_gw(result):
    """A candidate plant's or battery's unit is 1 MW."""
    carrier = pd.concat([case.generators.carrier, case.converters.carrier, case.stores.carrier.replace("LNG", None)])
    return result.builds["count"].groupby(result.builds.name.map(carrier)).sum() / 1e3


def twh(result, mw):
    return mw.mul(result.case.levels.hours, axis=0).sum() / 1e6


def in_order(table):
    """The columns that are large enough to see, in the order of their colours."""
    return table[[name for name in COLOURS if name in table and table[name].max() > 0.05]]


def save(figure, name):
    figure.savefig(f"new_england_{name}.png", dpi=110, bbox_inches="tight")
    plt.close(figure)


# 1. What do deep cuts in CO2 cost?
plans = {cut: coplan.plan(case.replace(carbon={"cap_t": CO2_IN_1990_T * (1 - cut)}), full_year=False) for cut in cuts}
costs = pd.DataFrame(
    {
        f"{cut:.0%}": {
            "CO2, Mt": plan.indices["co2_t"] / 1e6,
            "cost, G$": plan.total_cost / 1e9,
            "lower bound, G$": plan.lower_bound / 1e9,
            **twh(plan, gas_mw(plan)).drop("LNG").add_suffix(", TWh"),
        }
        for cut, plan in plans.items()
    }
).T
costs["$ for each further tonne"] = -1e3 * costs["cost, G$"].diff() / costs["CO2, Mt"].diff()
mix = pd.DataFrame({f"{cut:.0%}": twh(plan, power_mw(plan)).drop("battery") for cut, plan in plans.items()}).T
built = pd.DataFrame({f"{cut:.0%}": new_gw(plan) for cut, plan in plans.items()}).T.fillna(0).add_suffix(", new GW")
print(costs.round(2).to_string(), built.round(1).to_string(), mix.round(1).to_string(), sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8))
costs["cost, G$"].plot.bar(ax=left, rot=0, xlabel="cut in CO2 from 1990", ylabel="cost, billion $ a year")
in_order(mix).plot.bar(
    ax=right, color=COLOURS, stacked=True, rot=0, xlabel="cut in CO2 from 1990", ylabel="power, TWh a year"
)
right.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
save(figure, "cuts")

# 2. What does gas still do in a cold spell? The plan for an 80% cut is operated in every hour.
year = coplan.evaluate(case, plans[0.8], days=0, gap=0.0025)
power, gas = power_mw(year), gas_mw(year)
# Under the cap both gases cost the same, so only their sum means anything in a given hour.
gas = pd.DataFrame({"imports": gas.drop(columns="LNG").sum(axis=1), "LNG stores": gas.LNG})
spell = power.index.str[:10].isin(pd.date_range(COLD_SPELL.start, COLD_SPELL.stop).strftime("%Y-%m-%d"))
demand, fired = year.operation.load_mw.sum(["load", "scenario"]).to_pandas(), power[GAS_FIRED].sum(axis=1)
hardest = fired[spell].idxmax()
print(f"\nGas-fired plants give {fired.sum() / demand.sum():.0%} of the year's power,", end=" ")
print(f"{fired[spell].sum() / demand[spell].sum():.0%} in the cold spell,", end=" ")
print(f"and {fired[hardest] / 1e3:.1f} GW or {fired[hardest] / demand[hardest]:.0%} at {hardest}.")
print(f"Gas then, GW: {(gas.loc[hardest] / 1e3).round(1).to_dict()}")
print(f"Unserved in the year, MWh: {year.indices.filter(like='unserved').round().to_dict()}")

figure, (upper, lower) = plt.subplots(2, figsize=(10, 6), sharex=True)
for axes, mw, label in ((upper, power, "power, GW"), (lower, gas, "gas, GW")):
    shown = mw[spell].clip(lower=0).set_axis(pd.to_datetime(mw.index[spell])) / 1e3
    in_order(shown).plot.area(ax=axes, color=COLOURS, linewidth=0, ylabel=label, xlabel="")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
save(figure, "cold_spell")

# 3. What does planning both networks together save? That is small beside the cost, so it takes a small gap.
together = coplan.value_of_coplanning(case, gap=0.002, days=min(case.study["days"], 12) or None)
money = ["total_cost", "lower_bound", "extra_cost", "least_extra_cost", "gas_investment_cost"]
print("", (together[money] / 1e6).round().to_string(), sep="\n")
for name, builds in together.builds.items():
    print(f"{name}: {builds}")
