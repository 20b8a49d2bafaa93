"""Run a command in a process of its own, and measure it."""

import contextlib
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import psutil

from coplan.case.words import counted


def machine() -> str:
    """The hardware and versions that a figure holds for."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("highspy", "piqp", "linopy", "xarray", "pandas"))
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}"


def measured(*arguments: str, keep: Path | None = None) -> dict:
    """A study's summary, with its exit code, wall seconds and the peak memory of all its processes in MB.

    The result is saved with no report, and left in the folder `keep` if one is given.
    """
    with tempfile.TemporaryDirectory() as scratch:
        out, started, peak = keep or Path(scratch) / "result", time.perf_counter(), 0
        command = [sys.executable, "-m", "coplan", *arguments, "--no-report", "--out", str(out)]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            time.sleep(0.2)
        seconds = time.perf_counter() - started
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8")) if out.exists() else {}
    return {**summary, "exit": process.returncode, "wall": seconds, "mb": peak / 1e6}


def table_cells(run: dict) -> str:
    """A run's time, memory and outcome."""
    outcome = f"{run['total_cost'] / 1e6:,.2f} M$" if "total_cost" in run else "no plan"
    if run.get("gap") is not None:
        outcome += f", gap {run['gap']:.2%}"
    if exact := run.get("exact"):
        outcome += f"; {'passes' if exact['passed'] else 'fails'}"
        outcome += f" after {counted(run['repairs'], 'repair')}" if run["repairs"] else ""
        if exact.get("gap") is not None:
            outcome += f"; exact cost {exact['total_cost'] / 1e6:,.2f} M$, certified gap {exact['gap']:.2%}"
    if year := run.get("full_year"):
        outcome += f"; {year['total_cost'] / 1e6:,.2f} M$ in the full year, an error of {year['cost_error']:+.2%}"
    return f"{run['wall']:.0f} s | {run['mb']:,.0f} MB | {outcome}"
