"""CPU time to decode a message, beside `json.loads` alone on the same payloads.

python -m benchmarks decode
"""

import json

from benchmarks.support.timing import cpu_seconds
from kfstream.config import config_from_data
from kfstream.formats.decoder import Decoder

NOW_NS = 1_740_830_400 * 10**9
CASES = {
    "bare number": ({"fields": {"value": "$"}}, "21.4"),
    "flat JSON": ({"fields": {"value": "y"}}, '{"y":21.4,"battery":88}'),
    "flat JSON, epoch time": ({"fields": {"value": "y"}, "time": "ts"}, '{"ts":1740830400.25,"y":21.4,"battery":88}'),
    "flat JSON, ISO time": ({"fields": {"value": "y"}, "time": "ts"}, '{"ts":"2025-03-01T12:00:00.250Z","y":21.4}'),
    "nested JSON": ({"fields": {"value": "a.y"}, "time": "ts"}, '{"ts":1740830400250,"a":{"y":21.4,"battery":88}}'),
}


def measure(source, payload):
    group = {"model": "auto", "sources": [{"topic": "plant/{device}/data", **source}]}
    decoder = Decoder(config_from_data({"streams": {"plant": group}}))
    messages = [(f"plant/d{device}/data", payload.encode(), NOW_NS, False) for device in range(2000)]
    assert len(decoder.decode(messages).records[0].streams) == len(messages)
    works = (lambda: decoder.decode(messages), lambda: [json.loads(message[1]) for message in messages])
    return [seconds / len(messages) * 1e6 for seconds in cpu_seconds(works, 30)]


if __name__ == "__main__":
    for name, case in CASES.items():
        ours, theirs = measure(*case)
        print(f"{name:24} {ours:5.2f} µs   json.loads {theirs:5.2f} µs   ratio {ours / theirs:.2f}")
