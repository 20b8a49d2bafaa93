"""Time the start of coplan, and the reports of saved results: python examples/benchmarks/report.py RESULT_DIR..."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from measure import machine
from playwright.sync_api import sync_playwright


def seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


print(machine(), f"\nimport: {seconds('-c', 'import coplan'):.2f} s; help: {seconds('-m', 'coplan', '--help'):.2f} s")
print("\n| result | written in | size | opens in | another hour on the map |\n|---|---|---|---|---|")
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    for folder in map(Path, sys.argv[1:]):
        written, report, page = (
            seconds("-m", "coplan", "report", str(folder)),
            folder / "report.html",
            browser.new_page(),
        )
        started = time.perf_counter()
        page.goto(report.resolve().as_uri())
        page.wait_for_selector("body[data-ready]")
        opened = time.perf_counter()
        page.evaluate("async () => { choose({level: 0}); await drawMap(); await new Promise(requestAnimationFrame); }")
        times = f"{opened - started:.1f} s | {time.perf_counter() - opened:.2f} s"
        print(f"| `{folder.name}` | {written:.0f} s | {report.stat().st_size / 1e6:.1f} MB | {times} |", flush=True)
        page.close()
