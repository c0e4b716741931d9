"""The least that a client can do: it answers each sample with as many bytes as an estimate has. Takes PORT and QOS."""

import sys
import time

import mqtt5

from benchmarks.support import wire

ESTIMATE = b"e" * 275
CROWD = 20
"""After this many samples at once it lets more gather. Waking for each would take the cores from the broker."""


def main(port, qos):
    link, rest = wire.connect(port, "fleet/+", qos), b""
    print("ready:", flush=True)
    while data := link.recv(wire.READ_BYTES):
        samples, rest = wire.split(rest + data)
        answers = [wire.publish(f"kfstream/estimate/{s.topic}", ESTIMATE, qos, s.packet_id) for s in samples]
        if qos:
            answers += [mqtt5.PubAckPacket(sample.packet_id).write() for sample in samples]
        link.sendall(b"".join(answers))
        if len(samples) >= CROWD:
            time.sleep(0.002)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
