"""The `name(arguments)` in which signals and faults are written."""

import math
import re
from collections.abc import Mapping

from kfstream.config import parse_duration
from kfstream.config.section import suggest

_CALL = re.compile(r"\s*(\w+)\s*(?:\((.*)\))?\s*")
_DURATIONS = ("period", "duration", "hold")


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{text.strip()!r} is not a number")


def read_call(text: str, kinds: Mapping[str, tuple[str, ...]]) -> tuple[str, list[float]]:
    """Return the name and the arguments, durations in nanoseconds. `kinds` names each call's arguments."""
    match = _CALL.fullmatch(text)
    if match is None or match[1] not in kinds:
        raise ValueError(f"{text.strip()!r} is not known. {suggest(match[1] if match else text, kinds, 'kinds')}")
    names, written = kinds[match[1]], match[2].split(",") if match[2] else []
    if len(written) != len(names):
        raise ValueError(f"write it as {match[1]}({', '.join(names)})")
    values = [
        parse_duration(part) if name in _DURATIONS else number(part) for name, part in zip(names, written, strict=True)
    ]
    for name, value in zip(names, values, strict=True):
        if name in _DURATIONS and not value:
            raise ValueError(f"the {name} must be longer than zero")
        if name == "share" and not 0 <= value <= 1:
            raise ValueError("the share must be between 0 and 1")
    return match[1], values
