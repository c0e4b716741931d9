"""Where the decoder gathers a batch's records and drops."""

import numpy as np

from kfstream.config import GroupConfig
from kfstream.records import CONTINUES, Drop, Reason, Records, SharedKey

_MAX_ORIGIN_LENGTH = 300


class GroupBatch:
    """One group's share of the messages being decoded. Flat lists, because they are the quickest to grow."""

    def __init__(self, group: GroupConfig, busy: list["GroupBatch"]) -> None:
        self.group = group.name
        self.width = max(len(source.fields) for source in group.sources)
        self.streams: list[str | SharedKey] = []
        self.numbers: list[int] = []
        """For each record: its message's number in the batch, source, time, arrival and flags."""
        self.values: list[float] = []
        self._drops: dict[tuple[Reason, bool], Drop] = {}
        self._busy = busy

    def begin(self) -> None:
        """Call before the first record is added, so that groups with none cost nothing."""
        if not self._drops:
            self._busy.append(self)

    def drop(self, reason: Reason, samples: int, topic: str, detail: str) -> None:
        """Count samples, keeping the first example for each reason. With no samples, it is only advice."""
        if not self.streams:
            self.begin()
        key = reason, samples > 0
        if earlier := self._drops.get(key):
            self._drops[key] = Drop(self.group, reason, earlier.samples + samples, earlier.origin, earlier.detail)
        else:
            self._drops[key] = Drop(self.group, reason, samples, topic[:_MAX_ORIGIN_LENGTH], detail)

    def take_drops(self) -> list[Drop]:
        drops, self._drops = self._drops, {}
        return list(drops.values())

    def take_records(self) -> Records:
        count = len(self.streams)
        message, source, time_ns, received_ns, flags = (
            np.fromiter(self.numbers, np.int64, 5 * count).reshape(count, 5).T.copy()
        )
        if count > 1:
            flags[:-1] += CONTINUES * (message[:-1] == message[1:])
        values = np.fromiter(self.values, np.float64, self.width * count).reshape(count, self.width)
        records = Records(self.group, self.streams, source, time_ns, received_ns, flags.astype(np.uint8), values)
        self.streams, self.numbers, self.values = [], [], []
        return records
