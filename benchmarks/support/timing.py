"""CPU time and memory, of a call or of a whole program."""

import os
import subprocess
import sys
import time
from typing import NamedTuple


class Usage(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def cpu_seconds(works, repeats):
    """Return each work's least CPU time. They take turns, so that a slow spell of the machine is shared."""

    def once(work):
        began = time.process_time()
        work()
        return time.process_time() - began

    return list(map(min, zip(*([once(work) for work in works] for _ in range(repeats)), strict=True)))


def megabytes(max_rss):
    return max_rss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_python(*arguments):
    """Run Python to its end. On Linux the peak is never below this process's own, so keep that small."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(said)
    return Usage(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes(usage.ru_maxrss))
