"""The usual way: paho, json and a filterpy filter for each topic. No gate, health or store. Takes PORT and QOS."""

import json
import sys

import numpy as np
import paho.mqtt.client as mqtt
from filterpy.kalman import KalmanFilter

from benchmarks.support.tracker import P0, STATES, A, C, Q, R

filters = {}


def new_filter():
    kalman = KalmanFilter(dim_x=4, dim_z=2)
    kalman.x, kalman.P = np.zeros(4), P0.copy()
    kalman.F, kalman.H, kalman.Q, kalman.R = A, C, Q, R
    return kalman


def on_message(client, qos, message):
    sample, topic = json.loads(message.payload), message.topic
    if (kalman := filters.get(topic)) is None:
        kalman = filters[topic] = new_filter()
    else:
        kalman.predict()
    kalman.update(np.array([sample["east"], sample["north"]]))
    estimate = {
        "stream": topic,
        "time": sample["ts"],
        "status": "ok",
        "state": dict(zip(STATES, kalman.x.tolist(), strict=True)),
        "std": dict(zip(STATES, np.sqrt(kalman.P.diagonal()).tolist(), strict=True)),
    }
    client.publish(f"kfstream/estimate/{topic}", json.dumps(estimate, separators=(",", ":")), qos)


def main(port, qos):
    # MQTT 3.1.1 is paho's default, and costs it less than 5 does.
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, userdata=qos)
    client.max_inflight_messages_set(0)
    client.on_connect = lambda *_: client.subscribe("fleet/+", qos)
    client.on_subscribe = lambda *_: print("ready:", flush=True)
    client.on_message = on_message
    client.connect("127.0.0.1", port)
    client.loop_forever()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
