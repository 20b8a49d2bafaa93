"""Time `coplan plan` from start to saved result: python examples/benchmarks/plan.py [CASE [FLAGS...]]"""

import sys

from measure import machine, run_plan

run = run_plan(*(sys.argv[1:] or ["gas-electric-6"]))
print(machine())
if run["exit"]:
    sys.exit(f"no plan (exit code {run['exit']}) after {run['wall']:.0f} s")
print(f"{run['wall']:.1f} s, {run['mb']:.0f} MB, cost {run['total_cost']:,.0f} $/year, gap {run['gap']:.3%}")
print(run["builds"], run.get("exact") or "")
