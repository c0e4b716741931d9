"""Records a second through Kafka workers, and the time to take over. Run `make test-kafka` once, then:

python -m benchmarks kafka
"""

import argparse
import json
import os
import random
import signal
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

from tests.kafka.rig import T0, metric
from tests.support.kafka import Kafka, Writer
from tests.support.process import COLD_START_S, Kfstream
from tests.support.waiting import free_port, is_listening, wait_until

PARTITIONS = 12
WARM_UP_STEPS = 210
"""Enough to fill the health windows, which are most of a snapshot."""
TRACKER = {
    "states": {
        "x": {"rate": "vx"},
        "vx": {"rate": 0, "process_std": 0.1},
        "y": {"rate": "vy"},
        "vy": {"rate": 0, "process_std": 0.1},
    },
    "measurements": {"east": {"equals": "x", "sensor_std": 1}, "north": {"equals": "y", "sensor_std": 1}},
}
SOURCE = {"topic": "fleet/{id}/position", "time": "t", "fields": {"east": "x", "north": "y"}}


class Group:
    """Workers with the default settings, on topics of their own."""

    def __init__(self, kafka, stack, streams):
        self.name, self.streams, self.steps = f"bench{uuid.uuid4().hex[:6]}", streams, 0
        self.workers = []
        self._kafka, self._stack = kafka, stack
        self._offsets = Consumer(kafka.client_settings | {"group.id": self.name, "isolation.level": "read_uncommitted"})
        stack.callback(self._offsets.close)
        kafka.create_topic(f"{self.name}.samples", PARTITIONS)
        self._writer = Writer(kafka, f"{self.name}.samples")
        self._noise = random.Random(0).gauss

    def resize(self, count):
        while len(self.workers) < count:
            port = free_port()
            config = {
                "kafka": {"brokers": self._kafka.address, "group": self.name},
                "http": {"listen": port, "metrics": {"max_streams": 0}},
                "clock": "data",
                "models": {"tracker": TRACKER},
                "streams": {"fleet": {"model": "tracker", "step": "1s", "sources": [SOURCE]}},
            }
            path = self._kafka.folder / f"{port}.yaml"
            path.write_text(json.dumps(config))
            self.workers.append(self._stack.enter_context(Kfstream("run", path)))
            self.workers[-1].port = port
        wait_until(lambda: all(self._reading(worker) == PARTITIONS // count for worker in self.workers), COLD_START_S)

    def write(self, steps):
        for step in range(self.steps, self.steps + steps):
            for number in range(self.streams):
                x, y = step + self._noise(0, 1), number + self._noise(0, 1)
                payload = f'{{"t":{T0 + step},"x":{x:.3f},"y":{y:.3f}}}'.encode()
                self._writer.write(f"fleet/{number}", payload, f"fleet/{number}/position")
        self._writer.flush()
        self.steps += steps

    def drain(self):
        while self._committed() < self.steps * self.streams:
            time.sleep(0.02)

    def rate(self, rounds, steps):
        """Records a second, and the workers' CPU for each. The writing is left out: workers are paused for it."""
        seconds, cpu_s = 0.0, -self._cpu_s()
        for _ in range(rounds):
            with self._paused():
                self.write(steps)
            began = time.perf_counter()
            self.drain()
            seconds += time.perf_counter() - began
        records = rounds * steps * self.streams
        return records / seconds, (cpu_s + self._cpu_s()) / records * 1e6

    def seconds_to_get_over(self, signal_number):
        """From the signal to one worker until a sample sent to every stream after it is committed."""
        self.resize(2)
        self.write(1)
        self.drain()
        leaving = self.workers.pop()
        leaving.signal(signal_number)
        began = time.perf_counter()
        leaving.wait()
        self.write(1)
        self.drain()
        return time.perf_counter() - began

    def state_bytes(self):
        """What one step of every stream adds to the state topic, for each stream."""

        def sizes():
            return {path: path.stat().st_size for path in self._kafka.folder.glob(f"data/{self.name}.state-*/*.log")}

        before = sizes()
        self.write(1)
        self.drain()
        return sum(max(size - before.get(path, 0), 0) for path, size in sizes().items()) / self.streams

    def memory_mb(self):
        return sum(int(_proc(w, "statm").split()[1]) for w in self.workers) * os.sysconf("SC_PAGE_SIZE") / 2**20

    @contextmanager
    def _paused(self) -> Iterator[None]:
        for worker in self.workers:
            worker.signal(signal.SIGSTOP)
        yield
        for worker in self.workers:
            worker.signal(signal.SIGCONT)

    def _committed(self):
        partitions = [TopicPartition(f"{self.name}.samples", number) for number in range(PARTITIONS)]
        return sum(max(each.offset, 0) for each in self._offsets.committed(partitions, 60))

    def _cpu_s(self):
        ticks = (_proc(worker, "stat").rpartition(")")[2].split()[11:13] for worker in self.workers)
        return sum(int(user) + int(system) for user, system in ticks) / os.sysconf("SC_CLK_TCK")

    def _reading(self, worker):
        assert worker.returncode is None, worker.output
        return is_listening(worker.port) and metric(worker.port, "kfstream_kafka_partitions", state="reading")


def _proc(worker, name):
    return Path(f"/proc/{worker.process.pid}/{name}").read_text()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--streams", type=int, default=5000)
    streams = parser.parse_args().streams
    # Kafka's own defaults where they bear on the time to take over, and a JVM that optimises.
    settings = {"transaction.abort.timed.out.transaction.cleanup.interval.ms": None, "log.index.size.max.bytes": None}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="kfstream-kafka-"))
        kafka = stack.enter_context(Kafka(folder, java_options=["-XX:+UseSerialGC", "-Xmx1g"], settings=settings))
        group = Group(kafka, stack, streams)
        group.write(WARM_UP_STEPS)
        group.resize(1)
        group.drain()
        print(f"{streams:,} streams of 4 states and 2 sensors, on {os.cpu_count()} cores that also run Kafka\n")
        print("| Workers | Load | Records a second | Workers' CPU a record |\n|---|---|---|---|")
        for count in (1, 2):
            group.resize(count)
            for load, rounds, steps in (("live", 20, 1), ("backlog", 2, max(1, 200_000 // streams))):
                per_second, cpu_us = group.rate(rounds, steps)
                print(f"| {count} | {load} | {per_second:,.0f} | {cpu_us:.0f} µs |", flush=True)
        print(f"\nThe two workers hold {group.memory_mb():,.0f} MB.")
        print(f"A stream's snapshot takes {group.state_bytes():,.0f} bytes in the state topic.")
        for name, number in (("SIGTERM", signal.SIGTERM), ("SIGKILL", signal.SIGKILL)):
            print(f"Taking over after {name}: {group.seconds_to_get_over(number):.1f} s", flush=True)


if __name__ == "__main__":
    main()
