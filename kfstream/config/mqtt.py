"""The `mqtt` section."""

from pydantic import Field, field_validator

from kfstream.config.section import Section, Text
from kfstream.config.topics import check_topic_text


class BrokerConfig(Section):
    """A broker, and how to log in to it."""

    url: Text = Field("mqtt://localhost:1883", repr=False)
    """`mqtt://host:port`; also `mqtts://`, `ws://` and `wss://`."""
    client_id: Text | None = None
    """Names the session at the broker. Default: made up once, and kept in `state_dir`."""


class MqttConfig(BrokerConfig):
    """The broker that the samples come from."""

    prefix: Text = "kfstream"
    """The root of every topic that kfstream publishes."""

    @field_validator("prefix")
    @classmethod
    def _publishable(cls, prefix: str) -> str:
        prefix = prefix.rstrip("/")
        check_topic_text(prefix)
        if "+" in prefix or "#" in prefix:
            raise ValueError("must not hold the wildcards + or #")
        return prefix
