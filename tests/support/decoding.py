"""Decoding a few messages, with the results as plain values."""

import json
import math
from collections import Counter

from kfstream.config import config_from_data
from kfstream.formats.decoder import Decoder

NOW = 1_770_714_000
"""2026-02-10T09:00:00Z."""
NOW_NS = NOW * 10**9


def config_with(*sources, inputs=(), **top):
    """A config whose one group, `feed`, has a measurement for each field that is not named as an input."""
    sources = [{"topic": "t", "fields": {"value": "y"}, **source} for source in sources]
    names = {name: None for source in sources for name in source["fields"] if name not in inputs}
    measurements = {name: {"equals": "x", "sensor_std": 1} for name in names}
    model = {"states": {"x": {"rate": 0, "process_std": 1}}, "inputs": list(inputs), "measurements": measurements}
    return config_from_data({"streams": {"feed": {"model": model, "step": 1, "sources": sources}}, **top})


def message(payload, topic="t", arrival_ns=NOW_NS, retained=False):
    text = payload if isinstance(payload, bytes | str) else json.dumps(payload)
    return topic, text.encode() if isinstance(text, str) else text, arrival_ns, retained


class Feed:
    """A decoder that keeps what it has made: `rows` of (stream, time, values...), `flags` and `drops`."""

    def __init__(self, *sources, config=None, **options):
        self.config = config or config_with(*sources or [{}], **options)
        self.decoder = Decoder(self.config)
        self.rows, self.sources, self.flags, self.drops = [], [], [], []

    def send(self, payload, topic="t", **options):
        return self.send_all([message(payload, topic, **options)])

    def send_all(self, messages):
        decoded = self.decoder.decode(messages)
        self.drops += decoded.drops
        for records in decoded.records:
            self.flags += records.flags.tolist()
            self.sources += records.source.tolist()
            for stream, time_ns, values in zip(records.streams, records.time_ns, records.values.tolist(), strict=True):
                self.rows.append((stream, int(time_ns), *(None if math.isnan(value) else value for value in values)))
        return self

    @property
    def values(self):
        return [value for row in self.rows for value in row[2:] if value is not None]

    @property
    def dropped(self):
        counts = Counter()
        for drop in self.drops:
            counts[drop.reason.label] += drop.samples
        return dict(+counts)

    @property
    def said(self):
        return "\n".join(drop.detail for drop in self.drops)
