"""The model of every comparison: constant velocity in a plane, with 4 states and 2 sensors. It imports no kfstream."""

import numpy as np

STATES, MEASUREMENTS = ["x", "vx", "y", "vy"], ["east", "north"]
A = np.kron(np.eye(2), [[1, 0.5], [0, 1]])
C = np.eye(4)[[0, 2]]
Q, R, P0 = np.diag([25, 0.01, 25, 0.01]), 400.0 * np.eye(2), 1e4 * np.eye(4)

MODEL = {"time": "discrete", "states": STATES, "measurements": MEASUREMENTS, "x0": 0}
MODEL |= {"A": A.tolist(), "C": C.tolist(), "Q": Q.tolist(), "R": R.tolist(), "P0": P0.tolist()}
PAYLOAD = b'{"ts":%.6f,"east":%.2f,"north":%.2f}'


def config(step_s, topics=None, **settings):
    """Return a config as data. topics: the topics of each group's sources. settings: for every group."""
    fields = dict(zip(MEASUREMENTS, MEASUREMENTS, strict=True))
    groups = {
        name: {
            "model": "tracker",
            "step": step_s,
            "sources": [{"topic": topic, "time": "ts", "fields": fields} for topic in each],
            **settings,
        }
        for name, each in (topics or {"fleet": ["fleet/{id}"]}).items()
    }
    return {"models": {"tracker": MODEL}, "streams": groups}


def samples(steps, streams=1):
    """Return (steps, streams, 2): one track that obeys the model, seen by each stream with noise of its own."""
    random = np.random.default_rng(0)
    speeds = random.normal(0, 0.1, (steps, 2)).cumsum(axis=0)
    track = (0.5 * speeds + random.normal(0, 5, (steps, 2))).cumsum(axis=0)
    return track[:, None] + random.normal(0, 20, (steps, streams, 2))
