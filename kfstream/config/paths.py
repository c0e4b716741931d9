"""Paths into a payload."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Final, Self, TypeAlias

from pydantic import PlainValidator

from kfstream.config.section import as_text

_SEGMENT: Final = re.compile(r"([^\[\]]*)((?:\[-?[0-9]{1,9}\])*)")


@dataclass(frozen=True, slots=True)
class PayloadPath:
    text: str
    """As it was written; for a list of keys, those joined by dots. In a table, it is the column's name."""
    keys: tuple[str | int, ...]
    """Empty for `$`, the whole payload."""
    exact: bool = False
    """It was a list of keys, so a single key spelt like `text` is not meant."""

    @classmethod
    def parse(cls, written: Any) -> Self:
        if isinstance(written, cls):
            return written
        if isinstance(written, list | tuple) and written:
            if not all(isinstance(key, str | int | float) and not isinstance(key, bool) for key in written):
                raise ValueError("a path's list must hold only keys and positions")
            listed = tuple(int(key) if isinstance(key, int) else as_text(key) for key in written)
            return cls(".".join(map(str, listed)), listed, exact=True)
        text = as_text(written)
        if not isinstance(text, str):
            raise ValueError("must be a path such as `level`, `a.b[0].c` or `$`, or a list of keys")
        if text == "$":
            return cls(text, ())
        keys: list[str | int] = []
        for segment in re.sub(r"^\$(\.|(?=\[))", "", text).split("."):
            found = _SEGMENT.fullmatch(segment)
            if found is None or not found[2]:
                keys.append(segment)
            else:
                keys += [found[1]] if found[1] else []
                keys += map(int, found[2][1:-1].split("]["))
        return cls(text, tuple(keys))

    def __str__(self) -> str:
        return self.text


PathSetting: TypeAlias = Annotated[
    PayloadPath, PlainValidator(PayloadPath.parse, json_schema_input_type=str | int | list[str | int])
]
