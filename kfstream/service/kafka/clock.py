"""How far the wall clock may move a partition's streams."""

from dataclasses import dataclass


@dataclass(slots=True)
class Clock:
    """It reaches a time only once every record that Kafka had at that time has been read.

    So a backlog, a pause or a slow worker never makes a step close without samples that are waiting for it.
    """

    catch_up_ns: int
    now_ns: int | None = None
    """None until the first backlog has drained."""
    _goal: tuple[int, int] | None = None

    def sight(self, time_ns: int, end: int) -> None:
        """Note that all that was written before this time lies before this offset."""
        if self._goal is None:
            self._goal = (time_ns, end)

    def move(self, position: int, arrival_ns: int | None, wall_ns: int) -> None:
        """`arrival_ns` is that of the last record read."""
        if self._goal is None:
            return
        time_ns, end = self._goal
        if position >= end:
            self.now_ns, self._goal = time_ns, None
        elif arrival_ns is not None and wall_ns - time_ns > self.catch_up_ns:
            # In a long backlog, time passes as it did when the records arrived, so that silent sensors are noticed.
            self.now_ns = max(self.now_ns or 0, min(arrival_ns, time_ns))
