"""Kills a daemon under load on Mosquitto, and checks that no step is missing or changed.

python -m benchmarks kills [KILLS]: they are shared between the drivers and the two clocks.
"""

import itertools
import sys
import tempfile
from pathlib import Path

from tests.support.brokers import Mosquitto
from tests.support.kills import kill_under_load
from tests.support.mqtt import DRIVERS


def main():
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    cases = list(itertools.product(DRIVERS, ("wall", "data")))
    for index, (driver, clock) in enumerate(cases):
        share = len(range(index, kills, len(cases)))
        if not share:
            break
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder, "broker")) as broker:
            steps, repeats = kill_under_load(Path(folder), broker, share, mqtt=DRIVERS[driver], clock=clock, seed=index)
        outcome = f"{steps:,} steps, none missing or changed, {repeats:,} repeated"
        print(f"{driver}, {clock} clock, {share} kills: {outcome}", flush=True)


if __name__ == "__main__":
    main()
