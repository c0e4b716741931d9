"""What a driver provides: one connection to a broker, used until it is lost."""

import asyncio
import contextlib
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

from kfstream.records import Message
from kfstream.service.mqtt.broker import BrokerError

Outgoing: TypeAlias = tuple[str, bytes, int, bool]
"""Topic, payload, QoS (0 or 1) and whether the broker is to retain it."""

CONNECT_TIMEOUT_S: Final = 10.0
SESSION_NEVER_EXPIRES: Final = 0xFFFFFFFF
MAX_PACKET_ID: Final = 65535
FIRST_FAILURE_CODE: Final = 0x80


class VersionRefusedError(BrokerError):
    """The broker may speak another version of MQTT: it said so, or hung up without an answer."""


@dataclass(frozen=True, slots=True)
class Session:
    """Who connects, and whom the link tells of what happens."""

    client_id: str
    persistent: bool = False
    will: Outgoing | None = None
    on_messages: Callable[[list[Message], list[int | None]], None] = lambda messages, packet_ids: None
    """Gets each message's packet id, None at QoS 0. A resumed session's may come before the link is open."""
    on_progress: Callable[[], None] = lambda: None
    """Called when `Link.settled` or `Link.window` may have grown."""
    on_refused: Callable[[str, str], None] = lambda topic, reason: None
    """Called for each outgoing message that will never be delivered. It then counts as settled."""


class Link(ABC):
    """One connection. It never reconnects, and once it is lost its methods do nothing."""

    description: str
    """The MQTT version and the driver, for the log."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        """Resolves with the cause."""

    @abstractmethod
    async def open(self) -> None:
        """Connect and log in, or raise `BrokerError`."""

    @abstractmethod
    async def close(self) -> None:
        """Say goodbye if that is still possible, so that the broker drops the will."""

    @abstractmethod
    async def subscribe(self, topic: str, qos: int) -> str | None:
        """Return the broker's reason if it refuses. If the link is lost first, this never returns."""

    @abstractmethod
    async def unsubscribe(self, topic: str) -> None:
        """If the link is lost first, this never returns."""

    @abstractmethod
    def acknowledge(self, packet_ids: Sequence[int]) -> None: ...

    @abstractmethod
    def pause_reading(self) -> None: ...

    @abstractmethod
    def resume_reading(self) -> None: ...

    @property
    @abstractmethod
    def window(self) -> int:
        """How many messages `send` can take now, whatever their QoS."""

    @abstractmethod
    def send(self, messages: Sequence[Outgoing]) -> None: ...

    @property
    @abstractmethod
    def settled(self) -> int:
        """How many of the messages sent, counted from the first, need never be sent again."""

    def _lose(self, cause: str) -> None:
        if not self.lost.done():
            self.lost.set_result(cause)


def acknowledge_tcp_at_once(sock: Any) -> None:
    """Call after each read.

    A broker that leaves Nagle's algorithm on, as Mosquitto does by default, holds its next packet until
    TCP has acknowledged the last, and Linux delays that by 40 ms unless it is told otherwise each time.
    """
    if hasattr(socket, "TCP_QUICKACK"):
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
