"""The table of docs/maintenance.md: python examples/benchmarks/maintenance.py"""

import tempfile

import pandas as pd
from measure import machine, measured

import coplan

# The RTS's weekly peaks in percent, and its weeks of maintenance by size of unit.
PEAKS = """86.2 90 87.8 83.4 88 84.1 83.2 80.6 74 73.7 71.5 72.7 70.4 75 72.1 80 75.4 83.7 87 88 85.6 81.1 90 88.7
89.6 86.1 75.5 81.6 80.1 88 72.2 77.6 80 72.9 72.6 70.5 78 69.5 72.4 72.4 74.3 74.4 80 88.1 88.5 90.9
94 89 94.2 97 100 95.2"""
WEEKS = {12: 2, 20: 2, 50: 2, 76: 3, 100: 3, 155: 4, 197: 4, 350: 5, 400: 6}


def whole_year(case: coplan.Case) -> coplan.Case:
    """All 32 units over 52 weeks. The halved ratings cannot carry every peak, so lost load has a price."""
    units, factors = case.generators.query("p_max_mw > 0"), [float(peak) / 100 for peak in PEAKS.split()]
    return case.replace(
        levels=pd.DataFrame({"name": range(1, 53), "hours": 168, "factor": factors}),
        maintenance=pd.DataFrame({"asset": units.index, "duration": units.p_max_mw.map(WEEKS)}),
        lost_load={"power_per_mwh": 1000},
    )


if __name__ == "__main__":
    print(machine(), "\n\n| study | cost | gap | with no switching |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as year:
        whole_year(coplan.load_case("rts24-maintenance")).save(year)
        for study, arguments in {
            "alternate": ["rts24-maintenance", "--method", "alternate"],
            "joint": ["rts24-maintenance"],
            "year": [year, "--gap", "0.01"],
        }.items():
            run = measured("maintain", *arguments, "--no-verify")
            costs = [f"{run[key] / 1e3:,.0f} k$" for key in ("total_cost", "cost_without_switching")]
            print(f"| {study} | {costs[0]} | {run['gap']:.2%} | {costs[1]} |", flush=True)
