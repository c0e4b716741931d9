"""Where a broker is, and how to log in to it."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, Literal, Self
from urllib.parse import unquote, urlsplit

from kfstream.errors import UserError

DEFAULT_PORTS: Final = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class BrokerError(UserError):
    """The broker cannot be reached, or has refused something."""


@dataclass(frozen=True, slots=True)
class Broker:
    """Its `str` and `repr` hold no secret."""

    host: str
    port: int
    scheme: str = "mqtt"
    path: str = field(default="", repr=False)
    """For WebSockets, with the query, which may be a signed token."""
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: str | None = field(default=None, repr=False)
    driver: Literal["auto", "aiomqtt", "batch"] = "auto"
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_s: int = 30

    @classmethod
    def from_url(cls, url: str) -> Self:
        """Read `scheme://user:password@host:port/path`, of which only the host is required."""
        # The URL may hold a password, so no message repeats any of it.
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
        except ValueError:
            raise BrokerError("the broker's URL must look like mqtt://host:1883") from None
        if parts.scheme not in DEFAULT_PORTS:
            raise BrokerError("the broker's URL must start with mqtt://, mqtts://, ws:// or wss://")
        if not parts.hostname:
            raise BrokerError("the broker's URL names no host")
        return cls(
            host=parts.hostname,
            port=port or DEFAULT_PORTS[parts.scheme],
            scheme=parts.scheme,
            path=f"{parts.path}?{parts.query}" if parts.query else parts.path,
            username=unquote(parts.username) if parts.username else None,
            password=unquote(parts.password) if parts.password else None,
        )

    @property
    def uses_websockets(self) -> bool:
        return self.scheme in ("ws", "wss")

    def tls_context(self) -> ssl.SSLContext | None:
        """Read the certificate files as they are now, so that a reconnection picks up renewed ones."""
        if self.scheme not in ("mqtts", "wss"):
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            cause = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
            raise BrokerError(f"cannot use the CA file {self.ca_file}: {cause}") from None
        if self.cert_file is not None:
            try:
                # With no password at all, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, self.key_password or "")
            except OSError as error:
                cause = error.strerror
                if isinstance(error, ssl.SSLError):
                    cause = "they are not a matching pair in PEM form, or the key's password is wrong"
                raise BrokerError(f"cannot use the client certificate {self.cert_file} and its key: {cause}") from None
        return context

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"
