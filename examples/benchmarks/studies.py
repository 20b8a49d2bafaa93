"""Studies with outages, years, caps and repairs: python examples/benchmarks/studies.py [ROW[:VARIANT]...]

Each row is run in three variants, 0 to 2: at those seeds, or with one scenario at 100, 95 and 105% of the demand.
All of them take about an hour. Use an idle machine.
"""

import sys
import tempfile

import pandas as pd
from measure import machine, measured, table_cells

import coplan

SMALL, LARGE = (coplan.load_case(f"gas-electric-{buses}") for buses in (6, 118))
GROWTH = [0.8, 0.9, 1.0]
YEARS = pd.DataFrame({"name": [2030, 2035, 2040], "power": GROWTH, "gas": GROWTH, "heat": GROWTH})
CO2_T_PER_MWH = {"coal": 0.95, "gas": 0.38, "wind": 0.0}
EMITTING = SMALL.replace(
    generators=SMALL.generators.assign(co2_t_per_mwh=SMALL.generators.carrier.map(CO2_T_PER_MWH)),
    uncertainty={"reduction": "forward", "scenarios": 10, "holdout": 0},
)
SECURE = "--scenarios 10 --security lines --no-verify --gap 0.005"
ROWS = {
    "6": (SMALL, ""),
    "6-preventive": (SMALL, SECURE),
    "6-corrective": (SMALL, f"{SECURE} --corrective"),
    "6-years": (SMALL.replace(years=YEARS, discount_rate=0.07), "--scenarios 10 --no-verify --gap 0.005"),
    "6-dc": (EMITTING, "--power dc --no-verify"),
    "6-dc-capped": (EMITTING.replace(carbon={"cap_t": 1.7e6}), "--power dc --no-verify"),
    "118": (LARGE, "--gap 0.005"),
    "118-corrective": (LARGE, "--scenarios 1 --security lines --corrective --gap 0.01"),
}


def planned(case: coplan.Case, flags: str, variant: int) -> str:
    if "--scenarios 1 " in flags:
        case = case.scale_demand((1.0, 0.95, 1.05)[variant])
    with tempfile.TemporaryDirectory() as folder:
        case.save(folder)
        return table_cells(measured("plan", folder, *flags.split(), "--seed", str(variant)))


print(machine(), "\n\n| row | variant | time | peak memory | outcome |\n|---|---|---|---|---|")
for wanted in sys.argv[1:] or ROWS:
    row, _, only = wanted.partition(":")
    for variant in [int(only)] if only else range(3):
        print(f"| `{row}` | {variant} | {planned(*ROWS[row], variant)} |", flush=True)
