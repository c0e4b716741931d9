import gzip
import json

import pytest

from tests.service.format1.make import HERE, live
from tests.support.durable import Node, by_step, estimates


def test_a_stored_file_of_format_1_carries_on_where_it_crashed(tmp_path):
    (tmp_path / "state.db").write_bytes(gzip.decompress((HERE / "state.db.gz").read_bytes()))
    with Node((HERE / "config.yaml").read_text(), tmp_path) as node:
        assert not node.runtime.condition.store_set_aside
        live(node, range(39, 42))
        heard = by_step(estimates(node.outbox.waiting))
    expected = by_step(map(json.loads, (HERE / "expected.jsonl").read_text().splitlines()))
    assert heard.keys() == expected.keys()
    for step, estimate in expected.items():
        assert heard[step]["status"] == estimate["status"]
        # The filter may be refined, but a stream that had lost its past would be far outside these.
        assert heard[step]["std"] == pytest.approx(estimate["std"], rel=0.02)
        for name, value in estimate["state"].items():
            assert heard[step]["state"][name] == pytest.approx(value, abs=0.05 * estimate["std"][name])
