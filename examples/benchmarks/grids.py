"""Large grids: python examples/benchmarks/grids.py CASE... [-- FLAG...]

Each case is planned with these flags, checked, saved and reported. Use an idle machine.
"""

import sys
from pathlib import Path

from measure import machine, measured, table_cells

cases, _, flags = "\0".join(sys.argv[1:]).partition("\0--\0")
print(machine(), "\n\n| case | time | peak memory | outcome |\n|---|---|---|---|")
for case in cases.split("\0"):
    run = measured("plan", case, *filter(None, flags.split("\0")), report=True)
    print(f"| `{Path(case).stem}` | {table_cells(run)} |", flush=True)
