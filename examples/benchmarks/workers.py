"""Time building the 118-bus model, and operating its 250 snapshots with one worker and with two."""

import time

from coplan import load_case
from coplan.solve.blocks import snapshot_of_columns, split
from coplan.solve.fleet import Fleet
from coplan.solve.highs import Deadline
from coplan.solve.matrix import read_model
from coplan.studies.study import Study

case, started = load_case("gas-electric-118"), time.perf_counter()
network = Study.prepare(case, {}, None, None).network(None)
built = time.perf_counter() - started
matrix, labels = read_model(network.model)
problem = split(matrix, snapshot_of_columns(network.model, labels, matrix, network.hours), network.hours)
seconds = {}
for workers in (1, 2):
    fleet = Fleet(problem, workers)
    started = time.perf_counter()
    outcomes = fleet.operate_all((problem.first.low + problem.first.high) / 2, Deadline())
    seconds[workers] = time.perf_counter() - started
    assert all(outcome.feasible for outcome in outcomes)
print(
    f"model built in {built:.1f} s; operated from cold in {seconds[1]:.1f} s by one worker and {seconds[2]:.1f} s "
    f"by two ({seconds[1] / seconds[2]:.2f}×)"
)
