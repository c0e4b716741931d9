"""The filter with no messages around it, beside other libraries. Each must end at the same state."""

import numpy as np

from benchmarks.support import tracker
from benchmarks.support.results import Result
from benchmarks.support.timing import cpu_seconds
from benchmarks.support.tracker import P0, A, C, Q, R
from kfstream.api import Estimator
from kfstream.config import config_from_data
from kfstream.engine import Engine
from kfstream.model import build_models
from kfstream.records import STAMPED, Records

STREAMS = 10_000
WARM_UP_STEPS = 220
"""Enough to fill the health windows."""
TIMED_STEPS, REPEATS = 20, 3
SERIES_STEPS = 200_000


def _engine_us(gain):
    config = config_from_data(tracker.config(1, gain=gain))
    engine, names = Engine(config, build_models(config)), [f"fleet/{number}" for number in range(STREAMS)]
    source, flags = np.zeros(STREAMS, np.int64), np.full(STREAMS, STAMPED, np.uint8)
    rounds = enumerate(tracker.samples(WARM_UP_STEPS + REPEATS * TIMED_STEPS, STREAMS), 1_750_000_000)

    def run(steps=TIMED_STEPS):
        for _ in range(steps):
            second, values = next(rounds)
            time_ns = np.full(STREAMS, second * 10**9)
            for _ in engine.ingest(Records("fleet", names, source, time_ns, time_ns, flags, values)):
                pass

    run(WARM_UP_STEPS)
    seconds = cpu_seconds(run, REPEATS)
    assert engine.totals()["fleet"].steps == STREAMS * (WARM_UP_STEPS + REPEATS * TIMED_STEPS)
    return seconds / (STREAMS * TIMED_STEPS) * 1e6


def _series_us(run):
    """run: takes the samples, and returns the states."""
    samples = tracker.samples(SERIES_STEPS)[:, 0]
    np.testing.assert_allclose(run(samples)[-1], _own_series("kalman")(samples)[-1], rtol=1e-4, atol=1e-4)
    return cpu_seconds(lambda: run(samples)) / SERIES_STEPS * 1e6


def _own_series(gain):
    estimator = Estimator.from_model(tracker.MODEL, 1, gain=gain)
    return lambda samples: estimator.filter(samples).state


def _filterpy_us():
    from benchmarks.peers.script import new_filter

    filters, samples = [new_filter() for _ in range(STREAMS)], list(tracker.samples(1, STREAMS)[0])

    def run():
        for kalman, sample in zip(filters, samples, strict=True):
            kalman.predict()
            kalman.update(sample)

    return cpu_seconds(run) / STREAMS * 1e6


def _simdkalman_us():
    from simdkalman.primitives import predict, update

    rounds = tracker.samples(TIMED_STEPS, STREAMS)[..., None]

    def run():
        x, P = np.zeros((STREAMS, 4, 1)), np.tile(P0, (STREAMS, 1, 1))
        for samples in rounds:
            x, P = update(*predict(x, P, A, Q), C, R, samples)

    return cpu_seconds(run, REPEATS) / (STREAMS * TIMED_STEPS) * 1e6


def step():
    """One step of the filter, alone and in the engine."""
    peers = {"filterpy": (_filterpy_us(), 50), "simdkalman": (_simdkalman_us(), 4)}
    for measure, ours in (
        ("Filter step alone, with its gate, along one series", _series_us(_own_series("kalman"))),
        (f"Step of the whole engine, with time grid and health, over {STREAMS:,} streams", _engine_us("kalman")),
    ):
        reach = ", ".join(f"{times} times {name}" for name, (_, times) in peers.items())
        ratios = ", ".join(f"{theirs / ours:.1f} times {name} ({theirs:.2f})" for name, (theirs, _) in peers.items())
        met = all(theirs / ours >= times for theirs, times in peers.values())
        yield Result(measure, reach, f"{ours:.2f} µs: {ratios}", met)


def steady():
    """`gain: steady` beside the full recursion."""
    for where, measure_us in (
        ("the step alone", lambda gain: _series_us(_own_series(gain))),
        ("the engine", _engine_us),
    ):
        full, ours = measure_us("kalman"), measure_us("steady")
        measured = f"{full / ours:.2f} times less: {ours:.2f} µs against {full:.2f}"
        yield Result(f"Steady gain, {where}", "clearly cheaper, taken as 1.25 times", measured, full / ours >= 1.25)


def series():
    """One long series, arrays in and out."""
    from benchmarks.peers.batch import filter_series

    usual = _series_us(lambda samples: filter_series(samples).filtered_state.T)
    full = _series_us(lambda samples: filter_series(samples, tolerance=0).filtered_state.T)
    ours = {gain: _series_us(_own_series(gain)) for gain in ("kalman", "steady")}
    for gain, own in ours.items():
        measured = f"{usual / own:.1f} times: {own:.2f} µs a step against {usual:.2f}"
        if gain == "kalman":
            measured += f"; {full / own:.1f} times its full recursion ({full:.2f})"
        yield Result(f"One long series, `gain: {gain}`", "5 times statsmodels", measured, usual / own >= 5)
    try:
        theirs = _series_us(_jax_series())
    except ImportError as error:
        measured = f"not run: {error}"
    else:
        measured = f"{theirs:.2f} µs a step, which is {theirs / ours['kalman']:.1f} times that of `gain: kalman`"
    yield Result("The same by kalman-py on JAX", "", measured)


def _jax_series():
    import jax
    from kalman_py import KalmanFilter

    jax.config.update("jax_enable_x64", True)
    kalman = KalmanFilter(A, C, Q, R, np.zeros(4), P0)
    return lambda samples: np.asarray(kalman.filter(samples, backend="jax").means)
