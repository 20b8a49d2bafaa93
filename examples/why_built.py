"""What leaving out each asset would cost, which limits would bind, and the nearest rejected candidates."""

from six_bus import QUICK, in_millions, show, six_bus

import coplan

table = in_millions(coplan.explain(coplan.plan(six_bus(scenarios=5)), rejected=1 if QUICK else 4)).set_index("name")
colours = table.built.map({True: "tab:green", False: "tab:gray"})
show(
    table, table.extra_cost.plot.bar(color=colours, logy=True, ylabel="M$ a year more, without (green) or with (grey)")
)
