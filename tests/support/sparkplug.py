"""Sparkplug B messages, encoded straight from Protobuf's wire format so as to share nothing with the decoder."""

import struct

INT8, INT16, INT32, INT64, UINT8, UINT16, UINT32, UINT64, FLOAT, DOUBLE, BOOLEAN, STRING = range(1, 13)


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    data = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(data)) + data


def metric(name=None, *, alias=None, time_ms=None, datatype=None, null=None, quality=None, **value):
    """The value is one of int32, int64, single, double, boolean and text."""
    parts = [field(1, name), field(2, alias), field(3, time_ms), field(4, datatype), field(7, null)]
    if quality is not None:
        parts.append(field(9, field(1, "Quality") + field(2, field(1, INT32) + field(3, quality))))
    parts += [field(number, value.get(key)) for number, key in ((10, "int32"), (11, "int64"), (14, "boolean"))]
    parts.append(field(15, value.get("text")))
    if "single" in value:
        parts.append(varint(12 << 3 | 5) + struct.pack("<f", value["single"]))
    if "double" in value:
        parts.append(varint(13 << 3 | 1) + struct.pack("<d", value["double"]))
    return field(2, b"".join(parts))


def payload(*metrics, time_ms=None, seq=None):
    return field(1, time_ms) + b"".join(metrics) + field(3, seq)
