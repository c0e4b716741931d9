"""InfluxDB's line protocol."""

import re
from typing import Any, Final

from kfstream.formats.payloads import MAX_RECORDS, Parsed
from kfstream.formats.timestamps import number_to_ns
from kfstream.formats.values import PayloadError, Unusable, describe
from kfstream.records import Message, Reason

_NAME: Final = r"(?:[^\\,= \n]++|\\.)++"
_MEASUREMENT: Final = r"(?:[^\\, \n]++|\\.)++"
_VALUE: Final = r'"(?:[^"\\]++|\\[\s\S])*+"|[^", \r\n]++'
_LINE: Final = re.compile(
    rf"({_MEASUREMENT})((?:,{_NAME}={_NAME})*+) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
)
_TAG: Final = re.compile(rf",({_NAME})=({_NAME})")
_FIELD: Final = re.compile(rf"({_NAME})=({_VALUE}),?")
_BLANKS_AND_COMMENTS: Final = re.compile(r"(?:[\s\0]++|#.*+)*+")
_ESCAPED_IN_NAME: Final = re.compile(r"\\([,= \\])")
_ESCAPED_IN_STRING: Final = re.compile(r'\\(["\\])')
_INTEGER: Final = re.compile(r"-?[0-9]{1,20}[iu]")
_BOOLEANS: Final = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), False
)


def parse_influx(message: Message) -> Parsed:
    """Return a record for each line. A bad line spoils no other."""
    text = message[1].decode(errors="replace").removeprefix("\ufeff")
    if text.count("\n") > MAX_RECORDS:
        raise PayloadError(f"the payload has more than {MAX_RECORDS:,} lines", Reason.LIMIT)
    records: Parsed = []
    position = _skip_blanks(text, 0)
    while position < len(text):
        if line := _LINE.match(text, position):
            records.append(_record(*line.groups()))
            end = line.end()
        else:
            end = text.find("\n", position) + 1 or len(text)
            detail = f"not line protocol: {describe(text[position:end].rstrip())}"
            records.append((Unusable(Reason.MALFORMED, detail), None))
        position = _skip_blanks(text, end)
    return records


def _skip_blanks(text: str, position: int) -> int:
    blanks = _BLANKS_AND_COMMENTS.match(text, position)
    return blanks.end() if blanks else position


def _record(measurement: str, tag_set: str, field_set: str, timestamp: str | None) -> tuple[Any, int | None]:
    tags = {_unescape(key): _unescape(value) for key, value in _TAG.findall(tag_set)}
    fields = {_unescape(key): _field_value(value) for key, value in _FIELD.findall(field_set)}
    record: dict[str, Any] = {"measurement": _unescape(measurement), **tags, **fields, "tags": tags, "fields": fields}
    if timestamp is None:
        return record, None
    record.setdefault("timestamp", int(timestamp))
    try:
        return record, number_to_ns(int(timestamp))
    except PayloadError as error:
        return Unusable(error.reason, str(error)), None


def _unescape(name: str) -> str:
    return _ESCAPED_IN_NAME.sub(r"\1", name) if "\\" in name else name


def _field_value(written: str) -> Any:
    if written[0] == '"':
        return _ESCAPED_IN_STRING.sub(r"\1", written[1:-1])
    if written[-1] in "iu" and _INTEGER.fullmatch(written):
        return int(written[:-1])
    try:
        return written if "_" in written else float(written)
    except ValueError:
        return _BOOLEANS.get(written, written)
