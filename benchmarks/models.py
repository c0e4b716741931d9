"""Time until 200 different nonlinear models are ready, in a new process: with no kernel cache, and then with one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MODELS = 200
START = """
import sys
from kfstream.config import load_config
from kfstream.engine import Engine
from kfstream.model import build_models
config = load_config(sys.argv[1])
Engine(config, build_models(config)).compile()
"""


def group(number):
    """Two tanks whose equations differ from every other group's."""
    flow = f"k*upper^{0.5 + number / 1000}"
    states = {
        "upper": {"rate": f"0.05*pump - {flow}", "process_std": 0.01, "initial": 4, "initial_std": 1, "min": 0},
        "lower": {"rate": f"{flow} - 0.06*sqrt(lower)", "process_std": 0.01, "min": 0},
        "k": {"rate": 0, "process_std": 1e-5, "initial": 0.05, "initial_std": 0.01},
    }
    model = {"inputs": ["pump"], "states": states, "measurements": {"level": {"equals": "lower", "sensor_std": 0.05}}}
    return {"model": model, "step": 1, "sources": [{"topic": f"plant/{number}", "fields": {"level": "y", "pump": "u"}}]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.yaml")
        config.write_text(json.dumps({"streams": {f"g{number}": group(number) for number in range(MODELS)}}, indent=1))
        for cache in ("cold", "warm"):
            wall, cpu = time.monotonic(), sum(os.times()[2:4])
            environment = os.environ | {"KFSTREAM_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-c", START, config], env=environment, check=True)
            print(f"{cache}: {time.monotonic() - wall:.1f} s, {sum(os.times()[2:4]) - cpu:.1f} s of CPU")
