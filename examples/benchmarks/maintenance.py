"""Time `coplan maintain` on rts24-maintenance: [alternate] [joint] [checked] [year]"""

import sys
import tempfile

import pandas as pd
from measure import machine, measured

import coplan

# The RTS's weekly peaks in percent, and its weeks of maintenance by size of unit.
PEAKS = """86.2 90 87.8 83.4 88 84.1 83.2 80.6 74 73.7 71.5 72.7 70.4 75 72.1 80 75.4 83.7 87 88 85.6 81.1 90 88.7
89.6 86.1 75.5 81.6 80.1 88 72.2 77.6 80 72.9 72.6 70.5 78 69.5 72.4 72.4 74.3 74.4 80 88.1 88.5 90.9
94 89 94.2 97 100 95.2"""
WEEKS = {12: 2, 20: 2, 50: 2, 76: 3, 100: 3, 155: 4, 197: 4, 350: 5, 400: 6}


def year(folder):
    """All 32 units over 52 weeks. The halved ratings cannot carry every peak, so lost load has a price."""
    case = coplan.load_case("rts24-maintenance")
    units = case.generators.query("p_max_mw > 0")
    case.replace(
        levels=pd.DataFrame(
            {"name": range(1, 53), "hours": 168, "factor": [float(own) / 100 for own in PEAKS.split()]}
        ),
        maintenance=pd.DataFrame({"asset": units.index, "duration": units.p_max_mw.map(WEEKS)}),
        lost_load={"power_per_mwh": 1000},
    ).save(folder)
    return [folder, "--no-verify", "--gap", "0.01", "--time-limit", "600"]


print(machine(), "\n\n| row | time | cost | gap | with no switching |\n|---|---|---|---|---|")
with tempfile.TemporaryDirectory() as scratch:
    rows = {
        "alternate": ["rts24-maintenance", "--no-verify", "--method", "alternate"],
        "joint": ["rts24-maintenance", "--no-verify"],
        "checked": ["rts24-maintenance"],
        "year": year(scratch),
    }
    for row in sys.argv[1:] or rows:
        run = measured("maintain", *rows[row])
        costs = [f"{run[key] / 1e3:,.0f} k$" for key in ("total_cost", "cost_without_switching")]
        print(f"| `{row}` | {run['wall']:.0f} s | {costs[0]} | {run['gap']:.2%} | {costs[1]} |", flush=True)
