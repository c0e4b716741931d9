"""What --report and --smooth add to the replay of a long log. Needs kernels that are already compiled.

python -m benchmarks report [ROWS]
"""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.rows.replay import ROWS, write_case
from benchmarks.support.timing import run_python


def main(rows):
    with tempfile.TemporaryDirectory() as folder:
        replay, report = write_case(Path(folder), rows), Path(folder, "report.html")
        for name, options in (("plain", []), ("--smooth", ["--smooth"]), ("--report", ["--report", report])):
            usage = run_python(*replay, "-o", os.devnull, *options)
            print(f"{rows:,} rows, {name}: {usage.cpu_s:.1f} s of CPU, {usage.peak_mb:.0f} MB", flush=True)
        print(f"The report is {report.stat().st_size / 1e6:.1f} MB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else ROWS)
