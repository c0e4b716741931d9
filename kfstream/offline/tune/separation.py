"""Gives a group a copy of the model that it shares, so that it can have values of its own."""

import re
from typing import Final

from kfstream.config import Config, ConfigError, parse_config

_MODEL: Final = re.compile(r"""(?<![\w/])model["']?\s*:\s*("[^"]*"|'[^']*'|[^\s,}&{#]+)""")
_KEY: Final = re.compile(r"""(\s*)(?:"[^"]*"|'[^']*'|[^:]*):(?:\s+&\S+)?""")


def with_own_model(config: Config, group: str) -> Config:
    """Return the config with the copy; or as it is, if its YAML leaves no place for one."""
    places, lines = config.document.places, config.document.text.split("\n")
    at = places["streams", group, "model"].line - 1
    lines_of_others = (places["streams", name, "model"].line - 1 for name in config.streams if name != group)
    if at in lines_of_others or not (reference := _MODEL.search(lines[at])):
        return config
    before, after = lines[at][: reference.start(1)], lines[at][reference.end(1) :]
    keys = config.streams[group].model.keys_in_config
    if keys[0] == "models":
        first = places[keys].line - 1
        name = re.sub(r"\W", "_", f"{keys[1]}_{group}")
        indent, rest, body = _entry(lines, first)
        lines[at] = f"{before}{name}{after}"
        lines[first + len(body)] += "\n".join(["", f"{indent}{name}:{rest}", *body])
    else:
        anchored = re.sub(r"^&\S+", "", config.document.text[places[keys].start : places[keys].end])
        if anchored.lstrip().startswith("{"):
            lines[at] = f"{before}{anchored.strip()}{after}"
        else:
            indent, _, body = _entry(lines, config.document.text.count("\n", 0, places[keys].start))
            moved = (" " * _indent(lines[at]) + line.removeprefix(indent) for line in body)
            lines[at] = "\n".join([f"{before.rstrip()}{after}", *moved])
    try:
        changed = parse_config("\n".join(lines), config.document.name)
    except ConfigError:
        return config
    return changed if _meaning(changed) == _meaning(config) else config


def _entry(lines: list[str], first: int) -> tuple[str, str, list[str]]:
    """Return a block mapping entry's indentation, what follows its key and anchor, and its further lines."""
    last = first
    for index in range(first + 1, len(lines)):
        if (content := lines[index].strip()) and _indent(lines[index]) > _indent(lines[first]):
            last = index
        elif content and not content.startswith("#"):
            break
    key = _KEY.match(lines[first])
    return " " * _indent(lines[first]), lines[first][key.end() if key else 0 :], lines[first + 1 : last + 1]


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _meaning(config: Config) -> list[object]:
    return [(dict(group.model), {**dict(group), "model": None}) for group in config.streams.values()]
