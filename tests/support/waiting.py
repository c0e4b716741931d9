"""Polling with generous deadlines, so that a loaded machine makes tests slow rather than red."""

import asyncio
import socket
import time


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, seconds=60, what=None):
    """Return the condition's first true value. `what` describes it in the failure, and may be a function."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        _check(deadline, what or getattr(condition, "__qualname__", "a condition"))
        time.sleep(0.02)
    return result


async def eventually(condition, seconds=60, what=None):
    """`wait_until` for tests that run in an event loop."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        _check(deadline, what or getattr(condition, "__qualname__", "a condition"))
        await asyncio.sleep(0.01)
    return result


def _check(deadline, what):
    if time.monotonic() > deadline:
        raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
