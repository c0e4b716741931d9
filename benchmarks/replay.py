"""`kfstream replay` beside pandas and statsmodels writing the same columns, and its memory on a longer log.

    python benchmarks/replay.py [--rows 1000000] [--long-rows 10000000]

Each contender is a whole process, start-up included. The long log and its output need about 300 bytes a row
in the temporary folder, and --smooth 1 kB more.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CONFIG = Path(__file__).resolve().parents[1] / "config" / "tracker.yaml"
STATES, MEASUREMENTS = ["x", "vx", "y", "vy"], ["east", "north"]
A = np.kron(np.eye(2), [[1, 0.5], [0, 1]])
C = np.eye(4)[[0, 2]]
Q, R, P0 = np.diag([25, 0.01, 25, 0.01]), 400 * np.eye(2), 1e4 * np.eye(4)
BLOCK_ROWS = 100_000


def write_log(path, rows):
    random, position, speed = np.random.default_rng(0), np.zeros(2), np.zeros(2)
    with path.open("w") as file:
        file.write("ts,vehicle,east,north\n")
        for start in range(0, rows, BLOCK_ROWS):
            size = min(BLOCK_ROWS, rows - start)
            speeds = speed + random.normal(0, 0.1, (size, 2)).cumsum(axis=0)
            positions = position + (0.5 * speeds + random.normal(0, 5, (size, 2))).cumsum(axis=0)
            position, speed = positions[-1], speeds[-1]
            fixes = enumerate((positions + random.normal(0, 20, (size, 2))).tolist(), start)
            file.writelines(f"{1735689600 + row / 2},v1,{east:.2f},{north:.2f}\n" for row, (east, north) in fixes)


def with_statsmodels(log, output):
    import pandas as pd
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    table = pd.read_csv(log)
    model = KalmanFilter(2, 4, design=C, obs_cov=R, transition=A, selection=np.eye(4), state_cov=Q)
    model.bind(np.ascontiguousarray(table[MEASUREMENTS]))
    model.initialize_known(np.zeros(4), P0)
    result = model.filter()
    columns = {"stream": "vehicles/" + table["vehicle"], "time": table["ts"], "status": "ok"}
    for index, name in enumerate(STATES):
        columns[name] = result.filtered_state[index]
        columns[f"{name}_std"] = np.sqrt(result.filtered_state_cov[index, index])
    for index, name in enumerate(MEASUREMENTS):
        columns[f"{name}_innovation"] = result.forecasts_error[index]
        columns[f"{name}_innovation_std"] = np.sqrt(result.forecasts_error_cov[index, index])
    pd.DataFrame(columns).to_csv(output, index=False)


def measure(label, *arguments):
    """Run Python, print its times and peak memory, and return its CPU time."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(said)
    cpu_s, peak_mb = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    if label:
        print(f"{label:48}{time.perf_counter() - began:8.1f}{cpu_s:8.1f}{peak_mb:9.0f}", flush=True)
    return cpu_s


def header_and_last_row(path):
    with path.open("rb") as file:
        header = file.readline()
        file.seek(-1000, os.SEEK_END)
        return header, np.array(file.read().splitlines()[-1].split(b",")[3:], float)


def compare(folder, rows, long_rows):
    log, ours, theirs, config = (folder / name for name in ("log.csv", "ours.csv", "theirs.csv", "config.yaml"))
    # The full recursion, with gate and health on, and no forecast, whose columns the peer does not write.
    lines = CONFIG.read_text().splitlines(keepends=True)
    config.write_text("".join(line for line in lines if not line.strip().startswith(("gain:", "forecast:"))))
    replay = ("-m", "kfstream", "replay", config, log, "-o", ours)
    write_log(log, 100)
    measure("", *replay, "--smooth")  # Compiles the kernels, if they are not in the cache.

    print(f"{'':48}{'wall s':>8}{'CPU s':>8}{'peak MB':>9}")
    write_log(log, rows)
    peer_s = measure(f"pandas + statsmodels, {rows:,} rows", __file__, "--peer", log, theirs)
    own_s = measure(f"kfstream replay, {rows:,} rows", *replay)
    (our_header, our_row), (their_header, their_row) = map(header_and_last_row, (ours, theirs))
    assert our_header == their_header
    np.testing.assert_allclose(our_row, their_row, rtol=1e-5, atol=1e-4)
    measure(f"kfstream replay --smooth, {rows:,} rows", *replay, "--smooth")
    if long_rows:
        write_log(log, long_rows)
        for options in ((), ("--smooth",)):
            ours.unlink()
            measure(f"{' '.join(('kfstream replay', *options))}, {long_rows:,} rows", *replay, *options)
    print(f"replay takes {peer_s / own_s:.1f} times less CPU than pandas + statsmodels")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--long-rows", type=int, default=10_000_000, help="0 leaves the long log out")
    parser.add_argument("--peer", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer:
        with_statsmodels(*options.peer)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch), options.rows, options.long_rows)
