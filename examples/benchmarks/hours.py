"""Growth with the hours: python examples/benchmarks/hours.py NETWORK.nc WEEKS... [--method M] [--gap G] [--pypsa]

So many weeks from the middle of a PyPSA network stand for all of it; 0 takes it as it is. Each is read, planned and
saved. Use an idle machine.
"""

import argparse
import tempfile
import time
from pathlib import Path

import pypsa
from measure import machine, measured, table_cells

parser = argparse.ArgumentParser()
parser.add_argument("network")
parser.add_argument("weeks", type=int, nargs="+")
parser.add_argument("--method", default="auto")
parser.add_argument("--gap", default="0.001")
parser.add_argument("--pypsa", action="store_true", help="time PyPSA too, by interior point with no crossover")
parser.add_argument("--keep", type=Path, help="a folder in which to leave the last result")
options = parser.parse_args()

print(machine(), "\n\n| hours | time | peak memory | outcome |\n|---|---|---|---|")
for weeks in options.weeks:
    network = pypsa.Network(options.network)
    if 0 < (hours := 168 * weeks) < (whole := len(network.snapshots)):
        network.set_snapshots(network.snapshots[(whole - hours) // 48 * 24 :][:hours])
        network.snapshot_weightings[["objective", "generators"]] *= whole / hours
    with tempfile.TemporaryDirectory() as folder:
        network.export_to_netcdf(path := f"{folder}/network.nc")
        flags = ["--no-verify", "--method", options.method, "--gap", options.gap]
        run = measured("plan", path, *flags, keep=options.keep)
    print(f"| {len(network.snapshots):,} | {table_cells(run)} |", flush=True)
    if options.pypsa:
        started = time.perf_counter()
        how = {"solver": "ipm", "run_crossover": "off", "output_flag": False}
        network.optimize(solver_name="highs", io_api="direct", solver_options=how)
        seconds, cost = time.perf_counter() - started, network.objective + network.objective_constant
        print(
            f"| PyPSA {pypsa.__version__} | {seconds:.0f} s ({seconds / run['wall']:.1f}×) | | {cost / 1e6:,.2f} M$ |"
        )
