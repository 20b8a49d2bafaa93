"""Linear against exact on others' files: python examples/benchmarks/reference_files.py FILE...

A MATPOWER file (PGLib-OPF) is dispatched, before and after repair, and certified. A matgas file (GasModels.jl), or a
GasPowerModels triple given as gas.m+power.m+links.json, is planned for least investment.
"""

import sys
import warnings
from pathlib import Path

from measure import machine

import coplan

warnings.simplefilter("ignore", coplan.CoplanWarning)
print(machine())
for argument in sys.argv[1:]:
    case = coplan.load_case(*argument.split("+"))
    try:
        result = coplan.plan(case, objective="investment" if len(case.nodes) else "total", time_limit=900)
    except (coplan.InfeasibleError, coplan.StoppedError) as error:
        print(f"{Path(argument).stem}: {str(error).splitlines()[0]}")
        continue
    exact = result.summary["exact"]
    if len(case.nodes):
        figures = f"investment {result.total_cost:,.2f}, bound {result.lower_bound:,.2f}"
    else:
        first = coplan.plan(case, repairs=0, certify=True).summary["exact"]
        figures = (
            f"exact {exact['total_cost'] / 8760:,.2f} $/h, linear {first['cost_error']:+.2%}, "
            f"finally {exact['cost_error']:+.2%}, certified gap {first['gap']:.2%}"
        )
    verdict = f"residual {exact['max_residual_pu']:.0e}" if exact["passed"] else "; ".join(exact["problems"])
    print(f"{case.name}: {figures}, {result.repairs} repair(s), {verdict}, {result.seconds:.0f} s", flush=True)
