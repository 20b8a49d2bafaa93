"""Time starting coplan, and the report of a saved result: python examples/benchmarks/report.py RESULT_DIR"""

import subprocess
import sys
import time
from pathlib import Path

for arguments in (["-c", "import coplan"], ["-m", "coplan", "--help"], ["-m", "coplan", "report", sys.argv[1]]):
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    print(f"python {' '.join(arguments[:3])}: {time.perf_counter() - started:.2f} s")
print(f"report.html: {(Path(sys.argv[1]) / 'report.html').stat().st_size / 1e6:.2f} MB")
