"""Finding the sources that a topic matches, in time that does not grow with their number."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(slots=True)
class _Branch:
    branches: dict[str, "_Branch"] = field(default_factory=dict)
    ends: list[int] = field(default_factory=list)


class TopicTree(Generic[T]):
    """Values filed under MQTT filters."""

    def __init__(self) -> None:
        self._root = _Branch()
        self._values: list[T] = []

    def add(self, topic_filter: str, value: T) -> None:
        branch = self._root
        for level in topic_filter.split("/"):
            branch = branch.branches.setdefault(level, _Branch())
        branch.ends.append(len(self._values))
        self._values.append(value)

    def match(self, topic: str) -> list[T]:
        """Return the values whose filters match, in the order in which they were added."""
        found: set[int] = set()
        reached = [self._root]
        for depth, level in enumerate(topic.split("/")):
            # Wildcards at the start of a filter do not match the broker's own topics, such as $SYS.
            wild = depth > 0 or not level.startswith("$")
            following = []
            for branch in reached:
                if wild and "#" in branch.branches:
                    found.update(branch.branches["#"].ends)
                if wild and "+" in branch.branches:
                    following.append(branch.branches["+"])
                if level in branch.branches and level != "+":
                    following.append(branch.branches[level])
            reached = following
            if not reached:
                break
        for branch in reached:
            found.update(branch.ends)
            if "#" in branch.branches:
                found.update(branch.branches["#"].ends)
        return [self._values[index] for index in sorted(found)]
