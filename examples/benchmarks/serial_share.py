"""Where a checked 118-bus plan spends its time, and from that an estimate for larger clusters."""

import time
from collections import Counter

import coplan
from coplan.solve.fleet import Fleet
from coplan.studies import verified

WORKERS, SNAPSHOTS = 2, 250
spent = Counter()


def timed(owner, name):
    original = getattr(owner, name)

    def wrapper(*arguments, **keywords):
        started = time.perf_counter()
        try:
            return original(*arguments, **keywords)
        finally:
            spent[name] += time.perf_counter() - started

    setattr(owner, name, wrapper)


if __name__ == "__main__":
    timed(Fleet, "operate_all")
    timed(verified, "operate_plan")
    result = coplan.plan(coplan.load_case("gas-electric-118"), gap=0.005, workers=WORKERS)
    parallel, exact = spent.total(), result.summary["exact"]
    serial = result.seconds - parallel
    estimates = [f"{serial + parallel * WORKERS / min(n, SNAPSHOTS):.0f} s on {n} workers" for n in (32, 256)]
    print(result)
    print(
        f"{result.total_cost / 1e6:,.2f} M$, gap {result.gap:.2%}, {'passes' if exact['passed'] else 'fails'} after "
        f"{result.repairs} repair(s); serial share {serial / result.seconds:.0%}; at best {' and '.join(estimates)}"
    )
