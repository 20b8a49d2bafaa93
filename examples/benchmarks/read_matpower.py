"""Time the reading of MATPOWER files of growing size: python examples/benchmarks/read_matpower.py"""

import tempfile
import time
from pathlib import Path

from measure import machine

from coplan import load_case


def grid(buses: int) -> str:
    """A ring with a chord from every second bus, a load at each and a generator at every fifth."""
    numbers = range(1, buses + 1)
    ends = [(n, n % buses + 1) for n in numbers] + [(n, (n + 30) % buses + 1) for n in numbers[::2]]
    tables = {
        "bus": [f"{n} {3 if n == 1 else 1} 10.5 2.5 0 0 1 1 0 230 1 1.1 0.9" for n in numbers],
        "gen": [f"{n} 0 0 50 -50 1 100 1 100 0" + " 0" * 11 for n in numbers[::5]],
        "gencost": [f"2 0 0 3 0.01 {10 + n % 7} 0" for n in numbers[::5]],
        "branch": [f"{a} {b} 0.001 0.01 0.02 250 250 250 0 0 1 -30 30" for a, b in ends],
    }
    return "mpc.baseMVA = 100;\n" + "".join(f"mpc.{k} = [\n" + ";\n".join(v) + "\n];\n" for k, v in tables.items())


print(machine())
with tempfile.TemporaryDirectory() as folder:
    for size in (10_000, 20_000, 40_000, 80_000):
        path = Path(folder) / "grid.m"
        path.write_text(grid(size))
        started = time.perf_counter()
        load_case(path)
        print(f"{size:>7,} buses: {time.perf_counter() - started:.2f} s")
