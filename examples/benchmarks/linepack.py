"""Cases with linepack and without: python examples/benchmarks/linepack.py CASE..."""

import sys

from measure import machine

import coplan

print(machine())
for path in sys.argv[1:]:
    case = coplan.load_case(path)
    for linepack in (True, False):
        result = coplan.plan(case, linepack=linepack)
        print(
            f"{case.name}, linepack={linepack}: builds {list(result.builds.name)}, stated {result.total_cost:,.0f}, "
            f"exact {result.exact_check.total_cost:,.0f}, relaxation {result.figures.get('relaxation_bound', 0):,.0f}, "
            f"gap {result.gap:.2%}, {result.seconds:.0f} s",
            flush=True,
        )
