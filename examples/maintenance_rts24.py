"""What switching saves on rts24-maintenance, and how it moves the schedule. --quick takes ten days and three tasks."""

import sys

import pandas as pd

import coplan

case = coplan.load_case("rts24-maintenance")
if "--quick" in sys.argv:
    case = case.replace(levels=case.levels.head(10), maintenance=case.maintenance.tail(3))

results = {
    "no switching": coplan.maintain(case, switching=False, verify=False),
    "alternating": coplan.maintain(case, method="alternate", verify=False),
    "joint": coplan.maintain(case),
}
closed = results["no switching"].total_cost
for title, result in results.items():
    saving = 1 - result.total_cost / closed
    print(f"{title:<14}{result.total_cost / 1e3:>11,.2f} k$, saving {saving:.1%}, gap {result.gap:.2%}")
print("The paper saves 35%, from 22,909.54 to 14,891.77 k$, on changes to the RTS that it does not print.\n")
days = {title: (own := result.schedule.set_index("task")).start + " to " + own.end for title, result in results.items()}
print(pd.DataFrame(days), "\n")
print("Days that fail under exact AC:", ", ".join(results["joint"].summary["exact"]["failed_levels"]) or "none")
