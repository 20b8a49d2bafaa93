"""The table of docs/performance.md: python examples/benchmarks/performance.py [ROW...]

With no ROW it runs them all, which takes about two hours. Use an idle machine.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import machine, measured

SMALL, LARGE = "gas-electric-6", "gas-electric-118"
REDUCED = "replace(uncertainty={'reduction': 'forward', 'holdout': 0})"
ROUGHLY = ["--gap", "0.005"]
UNDECOMPOSED = ["--no-verify", "--method", "direct", "--time-limit", "600"]


def planned(*arguments: str) -> str:
    run = measured("plan", *arguments, "--quiet")
    outcome = f"{run['total_cost'] / 1e6:,.2f} M$, gap {run['gap']:.2%}" if "gap" in run else "no plan"
    if exact := run.get("exact"):
        outcome += f", {'passes' if exact['passed'] else 'fails'} after {run['repairs']} repair(s)"
        if exact.get("gap") is not None:
            outcome += f"; exact cost {exact['total_cost'] / 1e6:,.2f} M$, certified gap {exact['gap']:.2%}"
    return f"{run['wall']:.0f} s | {run['mb']:,.0f} MB | {outcome}"


def varied(name: str, change: str, *flags: str) -> str:
    """A bundled case, after calls of its methods."""
    with tempfile.TemporaryDirectory() as folder:
        script = f"import coplan, sys; coplan.load_case('{name}').{change}.save(sys.argv[1])"
        subprocess.run([sys.executable, "-c", script, folder], check=True)
        return planned(folder, *flags)


def at_demand(percent: int) -> str:
    """The bundled case is at 110% of the paper's base demand."""
    return varied(LARGE, f"{REDUCED}.scale_demand({percent}/110)", "--no-verify", *ROUGHLY, "--time-limit", "900")


def script(name: str) -> str:
    """A row that another script of this folder prints."""
    started = time.perf_counter()
    run = subprocess.run([sys.executable, Path(__file__).with_name(name)], capture_output=True, text=True, check=True)
    return f"{time.perf_counter() - started:.0f} s | | {run.stdout.strip().splitlines()[-1]}"


ROWS = {
    "6-certified": lambda: planned(SMALL, "--certify"),
    "118-certified": lambda: varied(LARGE, "replace(uncertainty={'samples': 200})", *ROUGHLY, "--certify"),
    "6-reduced": lambda: varied(SMALL, REDUCED, "--no-verify"),
    "6-500-scenarios": lambda: varied(SMALL, REDUCED, "--no-verify", "--scenarios", "500"),
    "6-direct-highs": lambda: varied(SMALL, REDUCED, *UNDECOMPOSED),
    "6-direct-scip": lambda: varied(SMALL, REDUCED, *UNDECOMPOSED, "--solver", "scip"),
    **{f"118-at-{percent}": lambda percent=percent: at_demand(percent) for percent in (110, 120, 130)},
    "118-push": lambda: script("push.py"),
    "118-workers": lambda: script("workers.py"),
    "118-pypsa": lambda: script("against_pypsa.py"),
}

print(machine(), "\n\n| row | time | peak memory | outcome |\n|---|---|---|---|")
for row in sys.argv[1:] or ROWS:
    print(f"| `{row}` | {ROWS[row]()} |", flush=True)
