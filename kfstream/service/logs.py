"""The daemon's log: text or JSON, one line an entry, at a limited rate."""

import json
import logging
import sys
import time
from collections.abc import Callable, Hashable
from datetime import UTC, datetime

LONGEST_ENTRY = 2000
"""Characters. Entries quote topics and payloads, which can be of any length."""


def printable(text: str) -> str:
    """Escape what could forge a log line or command a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        message = record.getMessage()
        if len(message) > LONGEST_ENTRY:
            message = message[:LONGEST_ENTRY] + "..."
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {"time": when, "level": record.levelname.lower(), "logger": record.name, "message": message}
            return json.dumps(entry | getattr(record, "fields", {}) | ({"traceback": trace} if trace else {}))
        lines = [f"{when} {record.levelname:<7} {message}", *(f"    {line}" for line in trace.splitlines())]
        return "\n".join(map(printable, lines))


def configure_logging(level: str = "info", format: str = "text") -> None:
    """Send the log to standard error. Libraries are heard only from warnings up."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_json=format == "json"))
    logging.basicConfig(level=max(logging.WARNING, getattr(logging, level.upper())), handlers=[handler], force=True)
    logging.getLogger("kfstream").setLevel(level.upper())
    logging.captureWarnings(True)


class LimitedLog:
    """Passes a few entries of each kind, then one in each interval, which says how many were held back.

    A kind must come from a small set, such as a group and a reason, and never from a topic or a payload.
    """

    def __init__(
        self,
        logger: logging.Logger,
        burst: int = 5,
        interval_s: float = 60.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._logger = logger
        self._burst = burst
        self._interval_s = interval_s
        self._clock = clock
        self._full_again_at: dict[Hashable, float] = {}
        self._held_back: dict[Hashable, int] = {}

    def write(self, level: int, kind: Hashable, text: str, **fields: object) -> None:
        """Log the text, unless its kind has used up its share. The fields become keys of a JSON entry."""
        now = self._clock()
        full_again_at = max(self._full_again_at.get(kind, now), now)
        if full_again_at - now > (self._burst - 1) * self._interval_s:
            self._held_back[kind] = self._held_back.get(kind, 0) + 1
            return
        self._full_again_at[kind] = full_again_at + self._interval_s
        if held_back := self._held_back.pop(kind, 0):
            text += f" ({held_back:,} more like this were not logged)"
        self._logger.log(level, "%s", text, extra={"fields": fields})
