"""The daemon's start with many nonlinear models."""

import tempfile

from benchmarks.support.contenders import daemon
from benchmarks.support.results import Result

MODELS = 200


def _group(number):
    """Two tanks whose equations differ from every other group's."""
    flow = f"k*upper^{0.5 + number / 1000}"
    states = {
        "upper": {"rate": f"0.05*pump - {flow}", "process_std": 0.01, "initial": 4, "initial_std": 1, "min": 0},
        "lower": {"rate": f"{flow} - 0.06*sqrt(lower)", "process_std": 0.01, "min": 0},
        "k": {"rate": 0, "process_std": 1e-5, "initial": 0.05, "initial_std": 0.01},
    }
    model = {"inputs": ["pump"], "states": states, "measurements": {"level": {"equals": "lower", "sensor_std": 0.05}}}
    return {"model": model, "step": 1, "sources": [{"topic": f"plant/{number}", "fields": {"level": "y", "pump": "u"}}]}


def models():
    """The start with 200 different equation models."""
    config, seconds = {"streams": {f"g{number}": _group(number) for number in range(MODELS)}}, []
    with tempfile.TemporaryDirectory() as cache:
        for _ in ("cold", "warm"):
            with daemon(config, environment={"KFSTREAM_CACHE_DIR": cache}) as started:
                seconds.append(started.ready_s)
    cold_s, warm_s = seconds
    measured = f"{warm_s:.1f} s; {cold_s:.0f} s with an empty cache"
    yield Result(f"{MODELS} different equation models", "ready within 5 s from a warm cache", measured, warm_s <= 5)
