"""The parts of Sparkplug B's Protobuf messages that kfstream reads and writes."""

import zlib
from functools import cache
from typing import Any, Final

from kfstream.formats.payloads import MAX_PAYLOAD_BYTES
from kfstream.formats.values import PayloadError
from kfstream.records import Reason

# Message -> field -> (number, type). A type in brackets repeats. Protobuf skips the fields that are left out.
# Text is read as bytes, so that one bad name cannot spoil a message.
_MESSAGES: Final[dict[str, dict[str, tuple[int, str]]]] = {
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "[Metric]"), "uuid": (4, "bytes"), "body": (5, "bytes")},
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_null": (7, "bool"),
        "properties": (9, "Properties"),
        "int_value": (10, "uint32"),
        "long_value": (11, "uint64"),
        "float_value": (12, "float"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "bytes"),
    },
    "Properties": {"keys": (1, "[bytes]"), "values": (2, "[Property]")},
    "Property": {"int_value": (3, "uint32"), "long_value": (4, "uint64")},
}
_BOOLEAN: Final = 11
_COMPRESSED: Final = b"SPBV1.0_COMPRESSED"
_ZLIB_OR_GZIP: Final = 32 + zlib.MAX_WBITS


@cache
def _payload_class() -> Any:
    # Imported late: most configs never need it.
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds: Any = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for name, (number, written) in fields.items():
            kind = written.strip("[]")
            label = kinds.LABEL_OPTIONAL if kind == written else kinds.LABEL_REPEATED
            field = message.field.add(name=name, number=number, label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
            if name.endswith("_value"):
                if not message.oneof_decl:
                    message.oneof_decl.add(name="value")
                field.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def read_payload(payload: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        message = _payload_class().FromString(payload)
        if message.uuid == _COMPRESSED:
            return _payload_class().FromString(_inflate(message.body))
    except (DecodeError, zlib.error):
        raise PayloadError("the payload is not a Sparkplug B message") from None
    return message


def _inflate(body: bytes) -> bytes:
    inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
    content = inflater.decompress(body, MAX_PAYLOAD_BYTES + 1)
    if len(content) > MAX_PAYLOAD_BYTES:
        raise PayloadError(f"the payload inflates to more than {MAX_PAYLOAD_BYTES // 2**20} MiB", Reason.LIMIT)
    if not inflater.eof:
        raise PayloadError("the compressed payload is cut short")
    return content


def rebirth_request(time_ms: int) -> bytes:
    message = _payload_class()(timestamp=time_ms)
    message.metrics.add(name=b"Node Control/Rebirth", timestamp=time_ms, datatype=_BOOLEAN, boolean_value=True)
    return bytes(message.SerializeToString())
