"""A plain MQTT client that shares no code with the one under test."""

import json
import threading
import uuid
from typing import NamedTuple

from paho.mqtt import client as paho

from tests.support.waiting import wait_until


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool

    @property
    def json(self):
        return json.loads(self.payload)


class Client:
    """Runs in its own thread, reconnects by itself, and keeps all that it hears in `messages`.

    with Client(broker, "kfstream/#") as client:
        client.publish("plant/t1/data", {"level": 1.2})
        first = client.wait_for("kfstream/estimate/#")[0].json
    """

    def __init__(self, broker, *topics, persistent=False, username=None, password=None):
        self.messages = []
        self._topics = list(topics)
        self._subscribed = threading.Event()
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2, uuid.uuid4().hex, clean_session=not persistent)
        self._paho.max_inflight_messages_set(0)
        self._paho.reconnect_delay_set(0.1, 0.5)
        if username is not None:
            self._paho.username_pw_set(username, password)
        self._paho.on_connect = lambda *_: self._resubscribe()
        self._paho.on_subscribe = lambda *_: self._subscribed.set()
        self._paho.on_message = lambda _, __, new: self.messages.append(Heard(new.topic, new.payload, bool(new.retain)))
        self._paho.connect(broker.host, broker.port)
        self._paho.loop_start()
        assert self._subscribed.wait(60), "the test client could not connect"

    def subscribe(self, *topics):
        self._topics += topics
        self._subscribed.clear()
        self._paho.subscribe([(topic, 1) for topic in topics])
        assert self._subscribed.wait(60), "the test client could not subscribe"

    def publish(self, topic, payload, qos=1, retain=False):
        """Return once the broker has it. Anything but bytes or text goes as JSON."""
        self.publish_many([(topic, payload)], qos, retain)

    def publish_many(self, messages, qos=1, retain=False):
        """Publish pairs of topic and payload, in order."""
        wait_until(self._paho.is_connected, what="the test client to connect")
        for count, (topic, payload) in enumerate(messages, 1):
            data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
            last = self._paho.publish(topic, data, qos, retain)
            if count % 1000 == 0:
                last.wait_for_publish(60)
        last.wait_for_publish(60)
        assert last.is_published()

    def heard(self, pattern="#"):
        messages = self.messages[:]
        matching = {topic for topic in {each.topic for each in messages} if paho.topic_matches_sub(pattern, topic)}
        return [message for message in messages if message.topic in matching]

    def wait_for(self, pattern="#", count=1, seconds=60):
        """Wait for at least `count` messages on matching topics, and return all of those heard."""
        wait_until(
            lambda: len(self.messages) >= count and len(self.heard(pattern)) >= count,
            seconds,
            what=lambda: f"{count} messages on {pattern}; heard {len(self.heard(pattern))}",
        )
        return self.heard(pattern)

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()

    def _resubscribe(self):
        if self._topics:
            self._paho.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._subscribed.set()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()
