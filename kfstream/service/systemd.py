"""Tells systemd that the daemon is ready and alive. Outside a unit of Type=notify, it does nothing."""

import asyncio
import contextlib
import os
import socket


def notify(state: str) -> None:
    """Send lines such as `READY=1`."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """Run until cancelled. The filters share this event loop, so whatever hangs them also stops the feeding."""
    interval_us = os.environ.get("WATCHDOG_USEC", "")
    if not interval_us.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return
    while int(interval_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(interval_us) / 3e6)
