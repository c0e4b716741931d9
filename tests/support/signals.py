"""Simulated sensors whose truth is known, and groups that filter them."""

import numpy as np

from kfstream.config import config_from_data
from kfstream.engine import Engine
from kfstream.model import build_models
from kfstream.records import STAMPED, Records


def wander(rng, times, value_std=0.0, rate_std=0.0):
    """Sample exactly a value that gains `value_std`**2 a second, plus the integral of a rate that does likewise."""
    gaps = np.diff(times, prepend=times[0] - 1.0)
    turn, sway, step = rng.standard_normal((3, len(times))) * np.sqrt(gaps)
    rate = rate_std * (np.cumsum(turn) - turn / 2)
    return np.cumsum((rate + rate_std * sway / np.sqrt(12)) * gaps + value_std * step)


def preset(kind, sensor_std, process_std, **settings):
    return {"preset": kind, "sensor_std": sensor_std, "process_std": process_std, **settings}


def one_group(model, **settings):
    """Return a config with the one group `g`, which hears every measurement on `s/{id}`, and its models."""
    names = model.get("measurements", ["value"]) if isinstance(model, dict) else ["value"]
    source = {"topic": "s/{id}", "time": "t", "fields": {name: name for name in names}}
    group = {"model": model, "step": "1s", "sources": [source], **settings}
    config = config_from_data({"clock": "data", "streams": {"g": group}})
    return config, build_models(config)


def filtered(model, samples, seconds=None, **settings):
    """Run the samples through a new engine as the stream `g/1`. Return its health reports, and the engine."""
    engine = Engine(*one_group(model, **settings))
    rows = len(samples)
    times = np.asarray(np.arange(rows) if seconds is None else seconds, np.int64) * 10**9
    values = np.array(samples, np.float64).reshape(rows, -1)
    stamped = np.full(rows, STAMPED, np.uint8)
    records = Records("g", ["g/1"] * rows, np.zeros(rows, np.int64), times, times, stamped, values)
    return [health for output in [*engine.ingest(records), *engine.finish()] for health in output.health], engine
