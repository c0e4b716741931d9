"""Inputs over time."""

import bisect
import math
from collections.abc import Callable
from typing import Final, TypeAlias

import numpy as np

from kfstream.config import parse_duration
from kfstream.offline.simulation.calls import number, read_call

Signal: TypeAlias = Callable[[int], float]
"""From nanoseconds since the start, which never go back, to a value."""

SHAPES: Final = {
    "square": ("low", "high", "period"),
    "sine": ("low", "high", "period"),
    "ramp": ("from", "to", "duration"),
    "random": ("low", "high", "hold"),
}


def read_signal(text: str, random: np.random.Generator) -> Signal:
    """Read a number, a schedule such as `0,5@1min,2@3min`, or one of the shapes."""
    if not text.strip()[:1].isalpha():
        return _schedule(text)
    shape, (low, high, span_ns) = read_call(text, SHAPES)
    draws: dict[float, float] = {}

    def share(elapsed_ns: int) -> float:
        count, phase = divmod(elapsed_ns / span_ns, 1)
        match shape:
            case "square":
                return float(phase >= 0.5)
            case "sine":
                return (1 + math.sin(2 * math.pi * phase)) / 2
            case "ramp":
                return min(count + phase, 1)
        if count not in draws:
            draws.clear()
            draws[count] = random.random()
        return draws[count]

    return lambda elapsed_ns: low + (high - low) * share(elapsed_ns)


def _schedule(text: str) -> Signal:
    parts = [part.partition("@") for part in text.split(",")]
    starts = [parse_duration(start) if at else 0 for _, at, start in parts]
    values = [number(value) for value, _, _ in parts]
    if starts[0] or starts != sorted(set(starts)):
        raise ValueError("a schedule is a first value and then later ones in order, such as 0,5@1min,2@3min")
    return lambda elapsed_ns: values[bisect.bisect_right(starts, elapsed_ns) - 1]
