"""YAML 1.2 text to plain values, with the place of each and with `${VAR}` filled in."""

import os
import re
import warnings
from typing import Any, Final

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError

from kfstream.config.document import ConfigError, Document, Place
from kfstream.config.section import Keys

MAX_ALIASED_VALUES: Final = 50_000
MAX_DEPTH: Final = 32

_VARIABLE: Final = re.compile(r"\$\{([A-Za-z_]\w*(?::-[^{}\n]*)?)\}", re.ASCII)
# Braces would end a value inside {...} or [...], so these private characters stand in for them while YAML is parsed.
_OPEN, _CLOSE = "\ue000", "\ue001"
_HIDDEN_VARIABLE: Final = re.compile(rf"(\$?)\${_OPEN}(\w+)(?::-([^{_CLOSE}]*))?{_CLOSE}")
_COLON: Final = re.compile(r"\s*:")
# Text that is copied from a web page often has these where it shows spaces.
_NO_BREAK_SPACES: Final = re.compile(r"^[ \xa0-]+|(?<=[:,])[ \xa0]+|(?<![ \xa0])[ \xa0]++(?=#|$)", re.MULTILINE)
_TAG: Final = "tag:yaml.org,2002:"


class _Int(int):
    written: str


class _Float(float):
    written: str


def read_yaml(document: Document) -> Any:
    """Return the values in the document's text, and fill in its `places`."""
    text = _VARIABLE.sub(rf"${_OPEN}\1{_CLOSE}", document.text)
    if "\xa0" in text:
        text = _NO_BREAK_SPACES.sub(lambda found: found[0].replace("\xa0", " "), text)
    try:
        with warnings.catch_warnings(action="ignore"):
            root = YAML(typ="safe", pure=True).compose(text)
    except MarkedYAMLError as error:
        raise _syntax_error(document, error) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError("holds a control character; is it a text file?", file=document.name, line=line) from None
    except RecursionError:
        raise document.error((), f"is nested more than {MAX_DEPTH} deep") from None
    except (YAMLError, ValueError, AssertionError, OverflowError):
        raise document.error((), "is not YAML 1.2") from None
    return None if root is None else _Builder(document).build(root, (), 1)


def _syntax_error(document: Document, error: MarkedYAMLError) -> ConfigError:
    """Say what is wrong without quoting the line, which may hold a password."""
    problem, context = error.problem or "", error.context or ""
    unclosed = "flow" in context or "quoted scalar" in context or "simple key" in context
    mark = error.context_mark if unclosed and error.context_mark else error.problem_mark or error.context_mark
    lines = [*document.text.split("\n"), ""]
    line = lines[min(mark.line, len(lines) - 1)]
    if "'\\t'" in problem or "\t" in line[: len(line) - len(line.lstrip())]:
        cause = "YAML does not allow a tab here; use spaces"
    elif line.startswith("```"):
        cause = "remove this Markdown fence"
    elif "single document" in context:
        cause = "a config is one YAML document; remove this `---`"
    elif re.search(r"/\{\w+\}|\{\w+\}/", line) and not re.search(r"[\"'].*\{\w+\}.*[\"']", line):
        cause = 'put the topic in quotes, as in "plant/{tank}/data": YAML reads these braces as a mapping'
    elif "flow" in context and re.search(r"\w\[-?\d+\]", line):
        cause = 'put the path in quotes, as in "values[0]": YAML reads these brackets as a list'
    elif "flow" in context:
        cause = "a bracket that opens here is not closed, or a comma is missing"
    elif "escape" in problem:
        cause = "a backslash between double quotes starts an escape; use single quotes"
    elif "quoted scalar" in context:
        cause = "a quote that opens here is not closed"
    elif "simple key" in context:
        cause = "expected `key: value`, with a space after the colon"
    elif "mapping values" in problem:
        cause = "unexpected colon. Check the indentation and the line above, or put the value in quotes"
    elif "alias" in problem + context or "cannot start any token" in problem or "tag" in context:
        cause = "a value that starts with one of * & ! % @ ` needs quotes, unless it names an anchor above"
    elif "block" in context:
        cause = "this does not line up with the lines above; check the indentation, quotes and brackets"
    else:
        cause = f"is not valid YAML: {problem}"
    return ConfigError(cause, file=document.name, line=mark.line + 1)


class _Builder:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._values = 0

    def build(self, node: Node, keys: Keys, line: int) -> Any:
        self._document.places[keys] = Place(line, node.start_mark.index, node.end_mark.index)
        self._count(keys, len(keys))
        if str(node.tag).removeprefix(_TAG) not in ("map", "seq", "str", "int", "float", "bool", "null", "timestamp"):
            raise self._document.error(keys, "YAML tags are not read. Quote a value that starts with `!` or is `=`")
        if isinstance(node, MappingNode):
            entries = self._entries(node, keys, len(keys)).items()
            return {name: self.build(value, (*keys, name), key.start_mark.line + 1) for name, (key, value) in entries}
        if isinstance(node, SequenceNode):
            return [self.build(item, (*keys, at), item.start_mark.line + 1) for at, item in enumerate(node.value)]
        return self._scalar(node, keys)

    def _count(self, keys: Keys, depth: int) -> None:
        # Aliases let a few lines stand for billions of values, or for a value that holds itself.
        self._values += 1
        if self._values > MAX_ALIASED_VALUES + len(self._document.text):
            raise self._document.error((), f"its aliases stand for more than {MAX_ALIASED_VALUES:,} values")
        if depth > MAX_DEPTH:
            raise self._document.error(keys[:3], f"is nested more than {MAX_DEPTH} deep")

    def _entries(self, node: MappingNode, keys: Keys, depth: int) -> dict[str, tuple[Node, Node]]:
        """Return a mapping's keys and values by name, with those that `<<` merges in."""
        merged: dict[str, tuple[Node, Node]] = {}
        own: dict[str, tuple[Node, Node]] = {}
        for key, value in node.value:
            self._count(keys, depth)
            if not isinstance(key, ScalarNode):
                raise self._error_at(key, keys, "a key must be plain text. Put a value that has braces in quotes")
            if str(key.tag) == f"{_TAG}merge":
                for other in value.value if isinstance(value, SequenceNode) else [value]:
                    if not isinstance(other, MappingNode):
                        raise self._error_at(key, keys, "`<<` merges mappings only")
                    self._count(keys, depth)
                    merged = self._entries(other, keys, depth + 1) | merged
                continue
            if own and not self._has_colon(key) and self._has_colon(node.value[0][0]):
                # The stray text is not repeated: it may be the end of a password.
                cause = "a comma between braces ends the value. Put the value in quotes, or use a decimal point"
                raise self._error_at(key, (*keys, next(reversed(own))), cause)
            name = self._expand(key, keys)
            if name in own:
                first = own[name][0].start_mark.line + 1
                raise self._error_at(key, (*keys, name), f"repeated key (duplicate of the one on line {first})")
            own[name] = key, value
        return merged | own

    def _has_colon(self, key: Node) -> bool:
        return ":" in key.value or _COLON.match(self._document.text, key.end_mark.index) is not None

    def _scalar(self, node: Node, keys: Keys) -> Any:
        kind, text = str(node.tag).removeprefix(_TAG), node.value
        if kind == "null":
            return None
        if kind == "bool" and text.lower() in ("true", "false"):
            return text.lower() == "true"
        number: _Int | _Float
        try:
            if kind == "int":
                number = _Int(text, 0 if re.match(r"[-+]?0[xob]", text) else 10)
            elif kind == "float":
                number = _Float(re.sub(r"(?i)\.(inf|nan)", r"\1", text))
            else:
                return self._expand(node, keys)
        except ConfigError:
            raise
        except ValueError:
            return text
        number.written = text
        return number

    def _expand(self, node: Node, keys: Keys) -> str:
        def fill(found: re.Match[str]) -> str:
            escaped, name, default = found.groups()
            if escaped:
                return found[0][1:].replace(_OPEN, "{").replace(_CLOSE, "}")
            if default is not None:
                return os.environ.get(name) or default
            if name not in os.environ:
                raise self._error_at(node, keys, f"the environment variable {name} is not set")
            return os.environ[name]

        text = _HIDDEN_VARIABLE.sub(fill, node.value)
        try:
            # JSON writes a rare character as two escapes.
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            raise self._error_at(node, keys, "is not valid Unicode") from None

    def _error_at(self, node: Node, keys: Keys, cause: str) -> ConfigError:
        return ConfigError(cause, file=self._document.name, line=node.start_mark.line + 1, keys=keys)
