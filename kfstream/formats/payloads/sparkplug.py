"""Sparkplug B. Its data messages mean nothing without the births before them, so this parser has a memory."""

from typing import Any, Final, NamedTuple

import msgspec

from kfstream.config.durations import MINUTE
from kfstream.config.sources import SPARKPLUG_NAMESPACE
from kfstream.config.topics import MAX_NAME_LENGTH
from kfstream.formats.payloads import MAX_RECORDS, Parsed
from kfstream.formats.payloads.sparkplug_wire import read_payload, rebirth_request
from kfstream.formats.timestamps import number_to_ns
from kfstream.formats.values import PayloadError, Unusable
from kfstream.records import Message, Reason

MAX_REMEMBERED: Final = 1_000_000
"""Metrics and devices, over all edge nodes."""
MAX_REBIRTH_NODES: Final = 10_000
REBIRTH_INTERVAL_NS: Final = MINUTE

_SIGNED_BITS: Final = {1: 8, 2: 16, 3: 32, 4: 64}
_GOOD_QUALITY: Final = 192
_NO_BIRTH: Final = Unusable(
    Reason.MISSING,
    "this Sparkplug metric's birth message has not been heard; restart the edge node, or set `rebirth: true`",
)


class Device(msgspec.Struct):
    """What the birth of a device, or of the edge node itself, declared."""

    names: dict[int, str] = {}
    """By alias."""
    datatypes: dict[str, int] = {}


class Node(msgspec.Struct):
    session: int | None = None
    """The `bdSeq` of its birth, which its death repeats."""
    devices: dict[str, Device] = {}
    """The node's own metrics are under the empty name."""


class Report(NamedTuple):
    """What one message says of one device."""

    topic: str
    """A topic of that device. A node's death speaks for devices that its own topic does not name."""
    records: Parsed
    complete: bool = False
    """A birth, which names every metric that there is."""
    needs_birth: bool = False


class Address(NamedTuple):
    group: str
    kind: str
    node: str
    device: str

    @classmethod
    def of(cls, topic: str) -> "Address | None":
        """Return None for commands, and for all else that is not a birth, data or a death."""
        namespace, *levels = topic.split("/")
        if namespace != SPARKPLUG_NAMESPACE or len(levels) not in (3, 4):
            return None
        kind = levels[1]
        if kind[:1] != ("N" if len(levels) == 3 else "D") or kind[1:] not in ("BIRTH", "DATA", "DEATH"):
            return None
        return cls(levels[0], kind, levels[2], levels[3] if len(levels) == 4 else "")

    @property
    def node_id(self) -> str:
        return f"{self.group}/{self.node}"


class Sparkplug:
    def __init__(self, nodes: dict[str, Node] | None = None) -> None:
        self.nodes = nodes or {}
        self._remembered = sum(_size(node) for node in self.nodes.values())
        self._asked_ns: dict[str, int] = {}
        self._requests: dict[str, bytes] = {}

    def parse(self, message: Message, address: Address) -> list[Report]:
        topic, payload, _, _ = message
        if max(map(len, address)) > MAX_NAME_LENGTH:
            raise PayloadError(f"a level of the topic is longer than {MAX_NAME_LENGTH} characters", Reason.LIMIT)
        content = read_payload(payload)
        if len(content.metrics) > MAX_RECORDS:
            raise PayloadError(f"the message has more than {MAX_RECORDS:,} metrics", Reason.LIMIT)
        if address.kind.endswith("DEATH"):
            return self._deaths(address, content)
        born = address.kind.endswith("BIRTH")
        if born:
            self._remember(address, content)
        node = self.nodes.get(address.node_id)
        device = (node and node.devices.get(address.device)) or Device()
        records = [_record(metric, device, content.timestamp) for metric in content.metrics]
        needs_birth = any(record is _NO_BIRTH for record, _ in records)
        if needs_birth:
            # Which metrics they were is not known, so they count as one loss.
            records = [*(entry for entry in records if entry[0] is not _NO_BIRTH), (_NO_BIRTH, None)]
        return [Report(topic, records, born, needs_birth)]

    def ask_for_rebirth(self, address: Address, now_ns: int) -> None:
        topic = f"{SPARKPLUG_NAMESPACE}/{address.group}/NCMD/{address.node}"
        if topic in self._asked_ns and abs(now_ns - self._asked_ns[topic]) < REBIRTH_INTERVAL_NS:
            return
        self._asked_ns.pop(topic, None)
        if len(self._asked_ns) >= MAX_REBIRTH_NODES:
            oldest = next(iter(self._asked_ns))
            if abs(now_ns - self._asked_ns[oldest]) < REBIRTH_INTERVAL_NS:
                return
            del self._asked_ns[oldest]
            self._requests.pop(oldest, None)
        self._asked_ns[topic] = now_ns
        self._requests[topic] = rebirth_request(max(now_ns, 0) // 10**6)

    def take_requests(self) -> list[tuple[str, bytes]]:
        requests, self._requests = self._requests, {}
        return list(requests.items())

    def _remember(self, address: Address, content: Any) -> None:
        device = Device()
        for metric in content.metrics:
            if name := _name(metric):
                device.datatypes[name] = metric.datatype
                if metric.HasField("alias"):
                    device.names[metric.alias] = name
        # Put last, so that the nodes born longest ago are the first to be forgotten.
        node = self.nodes.pop(address.node_id, None) or Node()
        if address.kind == "NBIRTH":
            # A new session may give the old aliases to other metrics.
            self._remembered -= _size(node)
            node = Node(_session(content))
        elif address.device in node.devices:
            self._remembered -= 1 + len(node.devices[address.device].datatypes)
        node.devices[address.device] = device
        self.nodes[address.node_id] = node
        self._remembered += 1 + len(device.datatypes)
        while self._remembered > MAX_REMEMBERED:
            self._remembered -= _size(self.nodes.pop(next(iter(self.nodes))))

    def _deaths(self, address: Address, content: Any) -> list[Report]:
        node = self.nodes.get(address.node_id)
        if node is None:
            return []
        if address.kind == "DDEATH":
            dead, time_ns = node.devices.keys() & {address.device}, _time_ns(content.timestamp)
        elif node.session is not None and _session(content) not in (None, node.session):
            return []  # The will of an earlier connection, delivered after the node had come back.
        else:
            # A will is written when the node connects, so its timestamp is not the time of death.
            dead, time_ns = set(node.devices), None
        offline = Unusable(Reason.BAD_QUALITY, f"its Sparkplug {'device' if address.device else 'node'} is offline")
        stem = f"{SPARKPLUG_NAMESPACE}/{address.group}/{address.kind}/{address.node}"
        return [
            Report(
                f"{stem}/{name}" if name else stem, [(dict.fromkeys(node.devices[name].datatypes, offline), time_ns)]
            )
            for name in sorted(dead)
        ]


def _size(node: Node) -> int:
    return sum(1 + len(device.datatypes) for device in node.devices.values())


def _name(metric: Any) -> str:
    name: bytes = metric.name
    return name[: 4 * MAX_NAME_LENGTH].decode(errors="replace")


def _session(content: Any) -> int | None:
    return next((metric.long_value or metric.int_value for metric in content.metrics if metric.name == b"bdSeq"), None)


def _time_ns(time_ms: int) -> int | None:
    return number_to_ns(time_ms, 10**6) if time_ms else None


def _record(metric: Any, device: Device, message_time_ms: int) -> tuple[Any, int | None]:
    name = _name(metric) or (device.names.get(metric.alias) if metric.HasField("alias") else None)
    value = _value(metric, device.datatypes.get(name) or metric.datatype) if name else _NO_BIRTH
    if value is _NO_BIRTH:
        return _NO_BIRTH, None
    try:
        return {name: value}, _time_ns(metric.timestamp or message_time_ms)
    except PayloadError as error:
        return {name: Unusable(error.reason, "its time is after 2115: the edge node's clock is wrong")}, None


def _value(metric: Any, datatype: int) -> Any:
    if metric.HasField("properties"):
        for key, entry in zip(metric.properties.keys, metric.properties.values, strict=False):
            if key == b"Quality" and (quality := entry.int_value or entry.long_value) != _GOOD_QUALITY:
                return Unusable(Reason.BAD_QUALITY, f"its Sparkplug quality is {quality}")
    field = metric.WhichOneof("value")
    if metric.is_null or field is None:
        return None
    value = getattr(metric, field)
    if field == "string_value":
        return value.decode(errors="replace")
    if field in ("int_value", "long_value"):
        if not datatype:
            return _NO_BIRTH
        if bits := _SIGNED_BITS.get(datatype):
            # A negative number travels unsigned, and encoders differ in how many of the high bits they set.
            value &= (1 << bits) - 1
            return value - (1 << bits) if value >> (bits - 1) else value
    return value
