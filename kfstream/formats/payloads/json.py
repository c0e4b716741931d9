"""JSON and bare values, with the slips that firmware is known for."""

import json
import re
from typing import Any, Final

import msgspec
import numpy as np

from kfstream.formats.values import PayloadError, describe
from kfstream.records import Reason

MAX_DEPTH: Final = 256
SHALLOW_BYTES: Final = 2 * MAX_DEPTH
"""No JSON of this length can be nested too deeply."""
_LENIENT_BYTES: Final = 2**20
"""Looking inside strings is slow, so larger payloads get no allowances."""

_STRING: Final = r'"(?:[^"\\]++|\\.?)*+"?'
_STRINGS: Final = re.compile(_STRING.encode(), re.DOTALL)
_STRING_OR_NOT_FINITE: Final = re.compile(rf"({_STRING})|[-+]?\b(?:nan|inf|infinity|ovf)\b", re.DOTALL | re.IGNORECASE)
_NOT_BRACKETS: Final = bytes(set(range(256)) - set(b"[]{}"))
_TOO_DEEP: Final = f"the payload is nested more than {MAX_DEPTH} deep"
_decode: Final = msgspec.json.Decoder().decode


def parse_json(payload: bytes) -> Any:
    """Return the payload's value. Bare text, such as `ON` or `unavailable`, comes back as a string."""
    if len(payload) > SHALLOW_BYTES and _too_deep(payload):
        raise PayloadError(_TOO_DEEP, Reason.LIMIT)
    try:
        return _decode(payload)
    except RecursionError:
        raise PayloadError(_TOO_DEEP, Reason.LIMIT) from None
    except ValueError:
        if len(payload) > _LENIENT_BYTES:
            raise PayloadError("the payload is not valid JSON") from None
        return _parse_leniently(payload)


def _too_deep(payload: bytes) -> bool:
    if payload.count(b"[") + payload.count(b"{") <= MAX_DEPTH or _depth(payload) <= MAX_DEPTH:
        return False
    return len(payload) > _LENIENT_BYTES or _depth(_STRINGS.sub(b"", payload)) > MAX_DEPTH


def _depth(payload: bytes) -> int:
    brackets = np.frombuffer(payload.translate(None, _NOT_BRACKETS), np.uint8)
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(opens.astype(np.int8) * 2 - 1, dtype=np.int32).max(initial=0))


def _parse_leniently(payload: bytes) -> Any:
    """Allow a byte order mark, a C string's final NUL, Latin-1 text, and `nan` where a number should be."""
    try:
        text = payload.decode()
    except UnicodeDecodeError:
        text = payload.decode("latin-1")
    text = text.removeprefix("\ufeff").rstrip("\0").strip()
    if not text.startswith(("{", "[", '"')):
        if not text.isprintable():
            raise PayloadError(f"the payload is neither JSON nor a bare value: {describe(text)}")
        return text
    try:
        return json.loads(_STRING_OR_NOT_FINITE.sub(lambda found: found[1] or "NaN", text), strict=False)
    except RecursionError:
        raise PayloadError(_TOO_DEEP, Reason.LIMIT) from None
    except ValueError:
        raise PayloadError(f"the payload is not valid JSON: {describe(text)}") from None
