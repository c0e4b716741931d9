"""The filter with no messages around it, beside other libraries.

A contender is a function to time, and the number of steps that one call of it takes.
"""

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
TIMED_STEPS, REPEATS = 8, 10
SERIES_STEPS = 200_000


def _step_us(*contenders):
    works, steps = zip(*contenders, strict=True)
    return (np.array(cpu_seconds(works, REPEATS)) / steps * 1e6).tolist()


def _engine(gain):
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
    assert engine.totals()["fleet"].steps == STREAMS * WARM_UP_STEPS
    return run, STREAMS * TIMED_STEPS


def _series(run):
    """run: takes the samples, and returns the states. It must end where kfstream's full recursion does."""
    samples = tracker.samples(SERIES_STEPS)[:, 0]
    expected = Estimator.from_model(tracker.MODEL, 1).filter(samples).state
    np.testing.assert_allclose(run(samples)[-1], expected[-1], rtol=1e-4, atol=1e-4)
    return lambda: run(samples), SERIES_STEPS


def _own_series(gain):
    estimator = Estimator.from_model(tracker.MODEL, 1, gain=gain)
    return _series(lambda samples: estimator.filter(samples).state)


def _statsmodels(**options):
    from benchmarks.peers.batch import filter_series

    return _series(lambda samples: filter_series(samples, **options).filtered_state.T)


def _jax():
    import jax
    from kalman_py import KalmanFilter

    jax.config.update("jax_enable_x64", True)
    kalman = KalmanFilter(A, C, Q, R, np.zeros(4), P0)
    return _series(lambda samples: np.asarray(kalman.filter(samples, backend="jax").means))


def _filterpy():
    from benchmarks.peers.script import new_filter

    filters, samples = [new_filter() for _ in range(STREAMS)], list(tracker.samples(1, STREAMS)[0])

    def run():
        for kalman, sample in zip(filters, samples, strict=True):
            kalman.predict()
            kalman.update(sample)

    return run, STREAMS


def _simdkalman():
    from simdkalman.primitives import predict, update

    rounds = tracker.samples(TIMED_STEPS, STREAMS)[..., None]

    def run():
        x, P = np.zeros((STREAMS, 4, 1)), np.tile(P0, (STREAMS, 1, 1))
        for samples in rounds:
            x, P = update(*predict(x, P, A, Q), C, R, samples)

    return run, STREAMS * TIMED_STEPS


def step():
    """One step of the filter, alone and in the engine."""
    alone, engine, filterpy, simdkalman = _step_us(_own_series("kalman"), _engine("kalman"), _filterpy(), _simdkalman())
    for measure, ours in (
        ("Filter step alone, with its gate, along one series", alone),
        (f"Whole engine, with time grid and health, over {STREAMS:,} streams", engine),
    ):
        for name, theirs, reach in (("filterpy", filterpy, 50), ("simdkalman", simdkalman, 4)):
            measured = f"{theirs / ours:.1f} times: {ours:.2f} µs against {theirs:.2f}"
            yield Result(measure, f"{reach} times {name}", measured, theirs / ours >= reach)


def steady():
    """`gain: steady` beside the full recursion."""
    for where, contender in (("the step alone", _own_series), ("the whole engine", _engine)):
        full, ours = _step_us(contender("kalman"), contender("steady"))
        measured = f"{full / ours:.2f} times less: {ours:.2f} µs against {full:.2f}"
        yield Result(f"Steady gain, {where}", "clearly cheaper, taken as 1.25 times", measured, full / ours >= 1.25)


def series():
    """One long series, arrays in and out."""
    contenders = _own_series("kalman"), _own_series("steady"), _statsmodels(), _statsmodels(tolerance=0), _jax()
    kalman, steady, usual, full, jax = _step_us(*contenders)
    for gain, ours in (("kalman", kalman), ("steady", steady)):
        measured = f"{usual / ours:.1f} times: {ours:.2f} µs a step against {usual:.2f}"
        yield Result(f"One long series, `gain: {gain}`", "5 times statsmodels", measured, usual / ours >= 5)
    for name, theirs in (("statsmodels held to the full recursion", full), ("kalman-py on JAX", jax)):
        yield Result(f"`gain: kalman` beside {name}", "", f"{theirs / kalman:.1f} times: against {theirs:.2f} µs")
