"""Gets partitions ready to be read: the committed offset of each, and the state that goes with it."""

import asyncio
import logging
import threading

from confluent_kafka import KafkaException

from kfstream.service.kafka.cluster import RETRY_S, Cluster, error_of, logger
from kfstream.service.kafka.lanes import Lane, Shard
from kfstream.service.kafka.runtime import Tally
from kfstream.service.kafka.state import fill_shelves


async def load(cluster: Cluster, lanes: list[Lane], tally: Tally) -> None:
    """Set each lane's offsets, and fill each shard's shelf. Keeps trying until it is cancelled."""
    abandon = threading.Event()
    try:
        while True:
            try:
                return await _load(cluster, lanes, tally, abandon)
            except KafkaException as exception:
                cluster.raise_if_hopeless(error_of(exception), "read its offsets and its state")
                cluster.log.write(logging.WARNING, "load", f"cannot load the state yet: {cluster.describe(exception)}")
                await asyncio.sleep(5 * RETRY_S)
    finally:
        abandon.set()


async def _load(cluster: Cluster, lanes: list[Lane], tally: Tally, abandon: threading.Event) -> None:
    partitions = [lane.partition for lane in lanes]
    shelves = [lane.shelf for lane in lanes if isinstance(lane, Shard)]
    # In this order: once the offsets are settled, no earlier owner can add to the state.
    committed = await cluster.committed(cluster.config.group, partitions, settled=True)
    ends = await cluster.ends([*partitions, *(shelf.partition for shelf in shelves)])
    beginnings = await cluster.beginnings(partitions)
    await asyncio.to_thread(fill_shelves, cluster, shelves, ends, abandon)

    for lane in lanes:
        first, lane.end = beginnings[lane.partition], ends[lane.partition]
        lane.committed = committed.get(lane.partition)
        lane.position = first if lane.committed is None else lane.committed
        if lane.position < first:
            tally.skipped += first - lane.position
            logger.error(
                "%s: Kafka deleted %d records before they were read. Raise the topic's retention, or add workers.",
                lane.partition,
                first - lane.position,
            )
            lane.position = first
        elif lane.position > lane.end:
            logger.warning("%s is shorter than what was read of it, so it is read from its start", lane.partition)
            lane.position = first
