"""Run a command in a process of its own, and measure it."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path


def machine() -> str:
    """The hardware and versions that a figure holds for."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("highspy", "linopy", "xarray", "pandas"))
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}"


def measured(*arguments: str) -> dict:
    """A study's summary, with its exit code, wall seconds and peak memory in MB."""
    with tempfile.TemporaryDirectory() as scratch:
        out, started = Path(scratch) / "result", time.perf_counter()
        command = [sys.executable, "-m", "coplan", *arguments, "--no-report", "--out", str(out)]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8")) if out.exists() else {}
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return {**summary, "exit": os.waitstatus_to_exitcode(status), "wall": seconds, "mb": megabytes}
