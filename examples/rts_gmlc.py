"""RTS-GMLC under a CO2 price: what to build, what batteries save, and whether a plan made under DC flow would do.

It makes three plans, and saves its figure as rts_gmlc.png. --quick plans three hours, with no commitment.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

import coplan

case = coplan.load_case("rts-gmlc")
if "--quick" in sys.argv:
    hours = case.levels.loc["2020-08-26 11:00":"2020-08-26 19:00":4].assign(hours=2920, step_hours=4)
    free = case.generators.filter(regex="^(?!committable|p_min_mw|start_cost|min_(up|down)_hours)")
    case = case.replace(levels=hours, generators=free, study={"repairs": 0})

results = {
    "linear AC": coplan.plan(case),
    "no new batteries": coplan.plan(case.replace(stores=case.stores.assign(max_new=0)), verify=False),
    "DC": coplan.plan(case, power="dc"),
}
carrier = pd.concat([case.generators.carrier, case.stores.carrier])


def figures(result):
    row = {"cost, M$": result.total_cost / 1e6, "lower bound, M$": result.lower_bound / 1e6}
    if check := result.exact_check:
        row["solved under exact AC"] = f"{check.solved} of {check.snapshots}"
        row["exact cost, M$"] = check.total_cost and check.total_cost / 1e6
        row["passes"] = check.passed
    new_mw = result.builds["count"].groupby(result.builds.name.map(carrier)).sum()
    return {**row, "CO2, Mt": result.indices["co2_t"] / 1e6, **new_mw.add_prefix("new ").add_suffix(", MW")}


print(pd.DataFrame([figures(result) for result in results.values()], list(results)).round(1).T.to_string())

# The day of the peak, as it runs under exact AC flow.
exact = results["linear AC"].exact.squeeze("scenario")
period = results["linear AC"].case.levels.period
day = exact.sel(level=period.index[period == period[exact.load_mw.sum("load").idxmax().item()]].to_numpy())
output = pd.concat([day.generator_mw.to_pandas(), day.store_mw.to_pandas()], axis=1).T.groupby(carrier).sum().T
output = output.clip(lower=0).set_axis(output.index.str[-5:]) / 1e3

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.8), width_ratios=[3, 2], layout="constrained")
shown = output.loc[:, output.max() > 0.02]
shown.plot.area(ax=left, linewidth=0, colormap="tab20", xlabel=day.level.values[0][:10], ylabel="power, GW")
left.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
voltage = day.voltage_pu.to_pandas().set_axis(output.index).agg(["max", "median", "min"], axis=1)
voltage.set_axis(["highest", "median", "lowest"], axis=1).plot(ax=right, xlabel="", ylabel="voltage, p.u.")
figure.savefig("rts_gmlc.png", dpi=110)
