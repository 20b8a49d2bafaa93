"""A year on a local Dask cluster, with two kills: python examples/benchmarks/cluster.py CASE [GAP]

A first process plans on two workers. One worker is killed in round 3, and that process itself in round 6. A second
resumes from the checkpoint. Its serial share is the part of its time in which no window was with the workers, from
reading the case to saving the result.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from resource import RUSAGE_SELF, getrusage

from distributed import Client, LocalCluster
from measure import machine

import coplan
from coplan.solve.windows.pool import WindowPool


def plan(case: str, gap: str, address: str, folder: str, resume: str = "") -> None:
    started, client, parallel, on_each = time.perf_counter(), Client(address), [], WindowPool._on_each
    victims = [] if resume else list(client.run(os.getpid).values())[:1]

    def timed(*arguments: object) -> list:
        before, found = time.perf_counter(), on_each(*arguments)
        parallel.append(time.perf_counter() - before)
        return found

    def account() -> str:
        seconds = time.perf_counter() - started
        megabytes = getrusage(RUSAGE_SELF).ru_maxrss / 1e3
        return f"{seconds:.0f} s, of which {seconds - sum(parallel):.0f} s serial; {megabytes:,.0f} MB in this process"

    def kill(progress: object) -> None:
        print(f"round {progress.round}: bound {progress.lower_bound:,.0f}, gap {progress.gap:.2%}", flush=True)
        if victims and progress.round >= 3:
            os.kill(victims.pop(), signal.SIGKILL)
        if not resume and progress.round >= 6:
            print(f"killed after {account()}", flush=True)
            os.kill(os.getpid(), signal.SIGKILL)

    WindowPool._on_each = timed
    how = {"scheduler": client, "checkpoint": f"{folder}/checkpoint", "resume": bool(resume), "progress": kill}
    result = coplan.plan(coplan.load_case(case), gap=float(gap), verify=False, **how)
    result.save(f"{folder}/result")
    print(f"{result.total_cost / 1e6:,.2f} M$, gap {result.gap:.2%}, after {account()}")


if __name__ == "__main__" and len(sys.argv) > 3:
    plan(*sys.argv[1:])
elif __name__ == "__main__":
    print(machine(), flush=True)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**local) as cluster, tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, __file__, *[*sys.argv[1:], "0.005"][:2], cluster.scheduler_address, scratch]
        assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
        subprocess.run([*command, "resume"], check=True)
