"""What can go wrong with a sensor, or make it slow."""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from kfstream.config import parse_duration
from kfstream.offline.simulation.calls import read_call

KINDS: Final = {
    "bias": ("size",),
    "drift": ("size", "duration"),
    "noise": ("factor",),
    "spikes": ("size", "share"),
    "oscillation": ("size", "period"),
    "stuck": (),
    "dropout": ("share",),
    "every": ("period",),
    "late": ("duration",),
}


@dataclass(slots=True)
class Sample:
    value: float
    """NaN for none."""
    noise: float
    """The part of `value` that is the sensor's usual noise."""
    delay_ns: int = 0


class Fault:
    """One sensor's fault, written as `bias(0.1)`, `bias(0.1)@1min` or `bias(0.1)@1min..2min`."""

    def __init__(self, text: str, random: np.random.Generator) -> None:
        call, _, span = text.partition("@")
        start, _, end = span.partition("..")
        self._kind, self._arguments = read_call(call, KINDS)
        self._start_ns = parse_duration(start) if start else 0
        self._end_ns = parse_duration(end) if end else math.inf
        if self._end_ns <= self._start_ns:
            raise ValueError("it must end after it starts")
        self._random = random
        self._kept = math.nan

    def apply(self, sample: Sample, elapsed_ns: int) -> None:
        if not self._start_ns <= elapsed_ns < self._end_ns:
            return
        since_ns = elapsed_ns - self._start_ns
        match self._kind, self._arguments:
            case "bias", [size]:
                sample.value += size
            case "drift", [size, duration_ns]:
                sample.value += size * since_ns / duration_ns
            case "noise", [factor]:
                sample.value += (factor - 1) * sample.noise
            case "spikes", [size, share] if self._random.random() < share:
                sample.value += math.copysign(size, self._random.random() - 0.5)
            case "oscillation", [size, period_ns]:
                sample.value += size * math.sin(2 * math.pi * since_ns / period_ns)
            case "stuck", [] if not math.isnan(sample.value):
                sample.value = self._kept = sample.value if math.isnan(self._kept) else self._kept
            case "dropout", [share] if self._random.random() < share:
                sample.value = math.nan
            case "every", [period_ns]:
                if since_ns // period_ns == self._kept:
                    sample.value = math.nan
                self._kept = since_ns // period_ns
            case "late", [duration_ns]:
                sample.delay_ns += int(duration_ns)
