"""The `output` section."""

from collections.abc import Sequence

from kfstream.config.mqtt import BrokerConfig
from kfstream.config.section import Section


class OutputConfig(Section):
    """What is published, and where."""

    mqtt: BrokerConfig | None = None
    """A second broker to publish to. Default: the one that the samples come from."""
    covariance: bool = False
    """Add the full covariance to each estimate."""
    innovations: bool = False
    """Add each measurement's innovation to each estimate."""
    revisions: bool = False
    """Publish again, under `revised`, the steps that a late sample changed."""

    def filters(self, prefix: str, group: str, captures: Sequence[str]) -> list[str]:
        """Return MQTT filters that match what is published for a group's streams. No source may hear these."""
        streams = "/".join([group, *"+" * len(captures)])
        kinds = ["estimate", "health", *(["revised"] if self.revisions else [])]
        return [f"{prefix}/{kind}/{streams}" for kind in kinds]
