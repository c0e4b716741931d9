"""One parser for each `format`. Each turns a message into records, or raises a PayloadError."""

from typing import Any, Final, TypeAlias

MAX_PAYLOAD_BYTES: Final = 16 * 2**20
MAX_RECORDS: Final = 200_000
"""In one message."""

Parsed: TypeAlias = list[tuple[Any, int | None]]
"""Each record that paths start from, with the time in epoch nanoseconds that the format itself gives it."""
