"""The rows of docs/performance.md: python examples/benchmarks/performance.py [ROW...] [--files DIR] [--keep DIR]

With no ROW it runs them all, which takes over an hour. Use an idle machine.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from maintenance import whole_year
from measure import machine, measured, table_cells

import coplan

CO2_T_PER_MWH = {"coal": 0.95, "gas": 0.38, "wind": 0.0}


def over_three_stages(case: coplan.Case) -> coplan.Case:
    growth = dict.fromkeys(("power", "gas", "heat"), (0.8, 0.9, 1.0))
    return case.replace(years=pd.DataFrame({"name": [2030, 2035, 2040], **growth}), discount_rate=0.07)


def reduced(case: coplan.Case, scenarios: int = 50) -> coplan.Case:
    return case.replace(uncertainty={"reduction": "forward", "scenarios": scenarios, "holdout": 0})


def capped(case: coplan.Case) -> coplan.Case:
    generators = case.generators.assign(co2_t_per_mwh=case.generators.carrier.map(CO2_T_PER_MWH))
    return reduced(case, 10).replace(generators=generators, carbon={"cap_t": 1.7e6})


SECURE = "plan gas-electric-6 --scenarios 10 --security lines --no-verify --gap 0.005"
# A command, and what is first changed in its case. A case that starts with @ is looked for under --files.
ROWS = {
    "6": ("plan gas-electric-6", None),
    "6-certified": ("plan gas-electric-6 --certify", None),
    "6-preventive": (SECURE, None),
    "6-corrective": (f"{SECURE} --corrective", None),
    "6-years": ("plan gas-electric-6 --scenarios 10 --no-verify --gap 0.005", over_three_stages),
    "6-capped": ("plan gas-electric-6 --power dc --no-verify", capped),
    "6-reduced": ("plan gas-electric-6 --no-verify", reduced),
    "6-direct": ("plan gas-electric-6 --no-verify --method direct --time-limit 180", reduced),
    "118": ("plan gas-electric-118 --gap 0.005", None),
    "118-corrective": ("plan gas-electric-118 --scenarios 1 --security lines --corrective --gap 0.01", None),
    "new-england": ("plan new-england", None),
    "rts-gmlc": ("plan rts-gmlc", None),
    **{
        name: (f"plan @pglib_opf_{name}.m", None)
        for name in ("case1354_pegase", "case1888_rte", "case2000_goc", "case2383wp_k")
    },
    "1354-dc": ("plan @gas-electric-1354 --power dc --no-verify --gap 0.02", None),
    "1354": ("plan @gas-electric-1354 --gap 0.01 --time-limit 1200", None),
    "gaslib-40": ("plan @gaslib-40-E-100.m --objective investment", None),
    "gaslib-135": ("plan @gaslib-135-F-25.m --objective investment", None),
    "linepack": ("plan @gaslib40-ieee24 --linepack", None),
    "linepack-expansion": ("plan @three-pipes-expansion --linepack", None),
    "garver": ("plan garver", None),
    "garver-secure": ("plan garver --security all", None),
    "market": ("market rts24-market", None),
    "market-genetic": ("market rts24-market --method genetic", None),
    "pareto": ("pareto rts24-pareto", None),
    "maintain": ("maintain rts24-maintenance", None),
    "maintain-year": ("maintain rts24-maintenance --no-verify --gap 0.01", whole_year),
}

parser = argparse.ArgumentParser()
parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
parser.add_argument("--files", type=Path, help="a folder that holds the cases that are not bundled")
parser.add_argument("--keep", type=Path, help="a folder in which to leave each row's result")
options = parser.parse_args()

print(machine(), "\n\n| row | time | peak memory | outcome |\n|---|---|---|---|")
for row in options.rows or ROWS:
    command, change = ROWS[row]
    study, case, *flags = command.split()
    if case.startswith("@"):
        if not (found := options.files and next(options.files.rglob(case[1:]), None)):
            print(f"| `{row}` | | | needs {case[1:]} under --files |")
            continue
        case = str(found)
    with tempfile.TemporaryDirectory() as scratch:
        if change:
            change(coplan.load_case(case)).save(case := scratch)
        run = measured(study, case, *flags, keep=options.keep and options.keep / row)
    print(f"| `{row}` | {table_cells(run)} |", flush=True)
