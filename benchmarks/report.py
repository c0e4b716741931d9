"""What --report adds to the replay of a long log. Needs a Unix, and kernels that are already compiled.

python benchmarks/report.py [ROWS]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CONFIG = """
streams:
  sensor:
    model: {preset: trend, sensor_std: 1, process_std: 0.001}
    step: 1s
    sources: [{topic: sensor, time: t, fields: {value: v}}]
"""


def replay(folder, *options):
    command = [sys.executable, "-m", "kfstream", "replay", "config.yaml", "log.csv", "-o", os.devnull, *options]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, {usage.ru_maxrss / 1024:.0f} MB of memory"


def main(rows):
    random = np.random.default_rng(0)
    values = random.normal(0, 0.001, rows).cumsum().cumsum() + random.normal(size=rows)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config.yaml").write_text(CONFIG)
        with (folder / "log.csv").open("w") as log:
            log.write("t,v\n")
            log.writelines(f"{1_700_000_000 + k},{value:.3f}\n" for k, value in enumerate(values))
        print(f"{rows:,} rows. Without: {replay(folder)}. With: {replay(folder, '--report', 'report.html')}.")
        print(f"The report is {(folder / 'report.html').stat().st_size / 1e6:.1f} MB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
