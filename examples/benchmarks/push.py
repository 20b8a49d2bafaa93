"""Push gas-electric-118 to a 0.1% gap, for 15 minutes at most, and estimate clusters from its serial share."""

import time

import coplan
from coplan.solve.parallel.threads import WorkerPool

WORKERS, SNAPSHOTS, MILESTONE = 2, 250, 0.005
solve_all, parallel, reached = WorkerPool.solve_all, [], []


def timed(*arguments):
    started = time.perf_counter()
    results = solve_all(*arguments)
    parallel.append(time.perf_counter() - started)
    return results


def watch(progress):
    if progress.gap <= MILESTONE and not reached:
        reached.extend([progress.seconds, sum(parallel), progress.upper_bound])


WorkerPool.solve_all = timed
case = coplan.load_case("gas-electric-118").replace(uncertainty={"reduction": "forward", "holdout": 0})
result = coplan.plan(case, workers=WORKERS, time_limit=900, verify=False, progress=watch)
seconds, spread, cost = reached or (result.seconds, sum(parallel), result.total_cost)
estimates = [f"{seconds - spread + spread * WORKERS / min(n, SNAPSHOTS):.0f} s on {n} workers" for n in (32, 256)]
print(
    f"{cost / 1e6:,.2f} M$ {'within' if reached else 'short of'} {MILESTONE:.1%} after {seconds:.0f} s, of which "
    f"{1 - spread / seconds:.0%} is serial (at best {' and '.join(estimates)}); after {result.seconds:.0f} s "
    f"{result.total_cost / 1e6:,.2f} M$, gap {result.gap:.2%} ({(result.total_cost - result.lower_bound) / 1e6:.1f} M$)"
)
