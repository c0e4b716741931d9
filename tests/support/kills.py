"""Kills a daemon under load, again and again, and compares all that it published with an unbroken run."""

import json
import random
import threading
import time

from tests.support.client import Client
from tests.support.daemon import level_group, write_config
from tests.support.durable import Node, by_step, estimates
from tests.support.process import Kfstream
from tests.support.waiting import wait_until

STREAMS = 20
STEP_S = 0.05


class Load(threading.Thread):
    """Publishes a sample of every stream at each step, but for a few that are left out."""

    def __init__(self, broker, seed):
        super().__init__(daemon=True)
        self.sent = []
        self.stopping = threading.Event()
        self._broker, self._random = broker, random.Random(seed)

    def run(self):
        step, last = round(time.time() / STEP_S), False
        with Client(self._broker) as client:
            while not last:
                step += 1
                last = self.stopping.wait(max(0, step * STEP_S - time.time()))
                messages = [
                    (f"plant/t{stream}", json.dumps({"ts": round(step * STEP_S, 2), "v": self._random.gauss(5, 0.1)}))
                    for stream in range(STREAMS)
                    if last or self._random.random() > 0.05
                ]
                client.publish_many(messages)
                self.sent += messages


def kill_under_load(folder, broker, kills, *, mqtt=None, clock="data", seed=0):
    """Raise an AssertionError if a step is missing or changed. Return how many there were, and how many repeats."""
    streams = {"tanks": level_group(preset="trend", step=STEP_S, wait="1s")}
    path = write_config(folder, broker, streams, mqtt=mqtt, clock=clock, checkpoint="300ms")
    chance, load = random.Random(seed), Load(broker, seed)
    with Client(broker, "kfstream/estimate/#") as client:
        try:
            for life in range(kills):
                with Kfstream("run", path) as daemon:
                    if life == 0:
                        daemon.wait_for_output("ready:")
                        load.start()
                    # Some lives end while the journal is replayed or the backlog drains, and some well after.
                    daemon.wait_for_output(chance.choice(["restored", "ready:", "ready:"]) if life > 1 else "ready:")
                    if life == 0:
                        client.wait_for(count=30 * STREAMS)
                    time.sleep(chance.uniform(0, 1) ** 2)
                    assert daemon.returncode is None and "ERROR" not in daemon.output, daemon.output
            with Kfstream("run", path) as daemon:
                daemon.wait_for_output("ready:")
                load.stopping.set()
                load.join()
                expected = _unbroken(write_config(folder, broker, streams, clock="data").read_text(), load.sent)
                wait_until(
                    lambda: len(client.messages) >= len(expected) and expected.keys() <= _heard(client).keys(),
                    what=lambda: f"the steps {sorted(expected.keys() - _heard(client).keys())[:10]}",
                )
                assert daemon.stop() == 0
        finally:
            load.stopping.set()
    heard = _heard(client)
    for step, estimate in expected.items():
        assert heard[step] == estimate
    return len(expected), len(client.messages) - len(heard)


def _heard(client):
    return by_step(estimates(client.messages[:]))


def _unbroken(text, sent):
    node = Node(text, None)
    node.ingest([(topic, payload.encode(), 0, False) for topic, payload in sent])
    return by_step(estimates(node.outbox.waiting))
