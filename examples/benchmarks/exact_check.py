"""Time one exact check of a saved result: python examples/benchmarks/exact_check.py RESULT_DIR"""

import os
import sys
import time

from measure import machine

import coplan
from coplan.physics.exact import operate_exactly
from coplan.physics.program import Rules

result = coplan.load_result(sys.argv[1])
case, started = result.planned_case, time.perf_counter()
exact = operate_exactly(case, result.scenarios, result.operation, Rules(ac=True), os.cpu_count(), lambda: False)
print(machine())
print(f"{int(exact.solved.sum())} of {exact.solved.size} snapshots solved in {time.perf_counter() - started:.1f} s")
