"""Plants, pipes and wells of gas-electric-6 maintained over eight weeks: together, and by two separate owners."""

import sys

import pandas as pd

import coplan

BUILT = dict.fromkeys(["TL1", "TL2", "TL4", "TL5", "GU4", "GU9", "GU10", "PL1", "PL4", "GW3"], 1)
factors = [0.8, 0.72, 0.62, 0.6, 0.63, 0.68, 0.75, 0.8][: 5 if "--quick" in sys.argv else None]
weeks = pd.DataFrame({"name": range(1, len(factors) + 1), "hours": 168, "factor": factors})
power = pd.DataFrame({"name": ["GU5", "GU1"], "asset": ["GU5", "GU1"], "duration": [1, 2]})
gas = pd.DataFrame({"name": ["GW1", "PL2"], "asset": ["GW1", "PL2"], "duration": [2, 1]})
settings = {"scenarios": 1, "power": "dc", "verify": False}


def schedule(tasks):
    return coplan.maintain(
        coplan.load_case("gas-electric-6").replace(levels=weeks, maintenance=tasks), BUILT, **settings
    )


tasks = pd.concat([power, gas], ignore_index=True)
apart = pd.concat([schedule(own).schedule for own in (power, gas)], ignore_index=True)
results = {"apart": schedule(tasks.assign(earliest=apart.start, latest=apart.end)), "together": schedule(tasks)}
print(
    pd.DataFrame({title: own.schedule.set_index("task").start for title, own in results.items()}).add_prefix("start ")
)
print((pd.DataFrame({title: own.costs for title, own in results.items()}) / 1e6).round(2).add_suffix(", M$"))
