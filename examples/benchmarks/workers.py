"""Time building the 118-bus model, and operating its 250 snapshots with one worker and with two.

As in a search, each plan is tried on the levels' means before it is operated; only the operation is timed.
"""

import time

from coplan import load_case
from coplan.planning.study import Study
from coplan.solve.deadline import Deadline
from coplan.solve.matrix import read_model
from coplan.solve.parallel.threads import WorkerPool
from coplan.solve.twostage.split import mean_subproblem, snapshot_of_columns, split

case, started = load_case("gas-electric-118"), time.perf_counter()
network = Study.prepare(case, {}, None, None).network(None)
built = time.perf_counter() - started
matrix, labels = read_model(network.model)
problem = split(matrix, snapshot_of_columns(network.model, labels, matrix, network.work.hours), network.work.hours)
means = [
    (number, mean_subproblem([problem.subproblems[b] for b in members]))
    for number, members in enumerate(problem.families)
]
pools, seconds = {workers: WorkerPool(problem, workers) for workers in (1, 2)}, {1: 0.0, 2: 0.0}
for share in (0.5, 0.6, 0.7):
    plan = problem.first.low + share * (problem.first.high - problem.first.low)
    # In turns, so that a drift in the machine's speed falls on both.
    for workers, pool in pools.items():
        pool.solve_means(means, plan, Deadline())
        started = time.perf_counter()
        results = pool.solve_all(plan, Deadline())
        seconds[workers] += time.perf_counter() - started
        assert all(result.feasible for result in results)
print(
    f"model built in {built:.1f} s; three plans operated in {seconds[1]:.1f} s by one worker and {seconds[2]:.1f} s "
    f"by two ({seconds[1] / seconds[2]:.2f}×)"
)
