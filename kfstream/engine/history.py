"""A stream's samples and checkpoints: beginning them, rewinding them, and letting go of the old."""

import math

from kfstream.engine.chains import END, clear, insert, remove
from kfstream.engine.machine import Machine, announce, drop
from kfstream.engine.rules import FOREVER, NEVER, earlier, step_of
from kfstream.engine.tables import MAX_SAMPLES_IN_STREAM
from kfstream.estimation.belief import CLOCK_BACK
from kfstream.estimation.block import run
from kfstream.estimation.filter import select
from kfstream.estimation.jit import kernel
from kfstream.estimation.lowering import copy_long
from kfstream.estimation.smoother import cut_link
from kfstream.records import Reason

_FUTURE = int(Reason.FUTURE)


@kernel
def begin_stream(g: Machine, row: int) -> None:
    """Give a zeroed row the belief of a new stream."""
    stream = g.tables.streams[row]
    stream.latest_ns = stream.reported_ns = NEVER
    select(g.f, stream.system)
    run(g.f.begin)
    _begin_time(g, row)


@kernel
def restart_time(g: Machine, row: int, now_ns: int) -> None:
    """Start again on a clock that has gone back. The inputs, constant states and learnt noise are kept."""
    expel_after(g, row, NEVER, now_ns)
    load(g, row)
    if g.cursor[0].started:
        run(g.f.restart)
        cut_link(g.f)
        announce(g, row, CLOCK_BACK)
        g.f.progress[0].resets = g.tables.streams[row].resets
        g.f.progress[0].age = 0
    g.tables.streams[row].reported_ns = NEVER
    _begin_time(g, row)


@kernel
def _begin_time(g: Machine, row: int) -> None:
    tables, cursor = g.tables, g.cursor[0]
    stream = tables.streams[row]
    stream.newest_ns = stream.suspect_ns = stream.measured = stream.closed = stream.done = stream.stale_at = NEVER
    stream.dirty = stream.next_open = FOREVER
    stream.lag_ns = stream.stride_ns = stream.strays = stream.late_for = 0
    cursor.step = cursor.stale_at = cursor.held_until = NEVER
    cursor.started = cursor.published = False
    cursor.waited = 0
    for channel in range(len(g.heard)):
        heard, arrival = g.heard[channel], tables.arrivals[row, channel]
        heard.step = heard.used_step = heard.held_until = NEVER
        heard.samples = 0
        arrival.newest_ns = arrival.heard_ns = arrival.since_ns = NEVER
        arrival.lag_ns = arrival.worst_ns = arrival.worst_before_ns = arrival.samples = 0
    for target in range(tables.reached.shape[1]):
        tables.reached[row, target] = NEVER
    clear(tables.samples, row)
    clear(tables.checkpoints, row)
    save(g, row, END, True)


@kernel
def load(g: Machine, row: int) -> int:
    """Take up the stream's last checkpoint, and return the last sample that it includes, if that is still kept."""
    tables = g.tables
    nodes, chain = tables.checkpoints.nodes, tables.checkpoints.chains[row]
    select(g.f, tables.streams[row].system)
    copy_long(tables.beliefs[chain.last], g.f.belief)
    head = nodes[chain.last]
    return head.sample if head.sample_step > nodes[chain.first].step else END


@kernel
def save(g: Machine, row: int, last_sample: int, kept: bool) -> None:
    """Add a checkpoint. The last two always stay, since most late samples are for the latest step."""
    tables = g.tables
    pool = tables.checkpoints
    nodes, chain = pool.nodes, pool.chains[row]
    if chain.length > 2 and not nodes[nodes[chain.last].previous].kept:
        remove(pool, row, nodes[chain.last].previous)
    node = insert(pool, row, chain.last)
    checkpoint = nodes[node]
    checkpoint.step, checkpoint.published, checkpoint.kept = g.cursor[0].step, g.cursor[0].published, kept
    checkpoint.sample = last_sample
    checkpoint.sample_step = NEVER if last_sample == END else tables.samples.nodes[last_sample].step
    copy_long(g.f.belief, tables.beliefs[node])


@kernel
def oldest_step(g: Machine, row: int) -> int:
    """Return the step of the first checkpoint. Nothing up to it can be taken again."""
    pool = g.tables.checkpoints
    return int(pool.nodes[pool.chains[row].first].step)


@kernel
def rewind(g: Machine, row: int, step: int) -> None:
    """Discard the checkpoints that a new sample for this step makes wrong."""
    pool, stream = g.tables.checkpoints, g.tables.streams[row]
    chain = pool.chains[row]
    while pool.nodes[chain.last].step >= step:
        remove(pool, row, chain.last)
    if step <= stream.done:
        stream.dirty = min(stream.dirty, step)
    else:
        stream.next_open = min(stream.next_open, step)


@kernel
def reference_ns(g: Machine, row: int) -> int:
    """Return the time from which lateness is measured."""
    stream = g.tables.streams[row]
    return int(min(stream.newest_ns, stream.heard_ns) if g.rules.wall else stream.newest_ns)


@kernel
def final_step(g: Machine, row: int) -> int:
    """Return the last step that no sample can change once it is closed."""
    return step_of(g.rules, earlier(reference_ns(g, row), g.rules.max_delay_ns)) - 1


@kernel
def prune(g: Machine, row: int) -> None:
    checkpoints, samples = g.tables.checkpoints, g.tables.samples
    chain, sample_chain = checkpoints.chains[row], samples.chains[row]
    limit = final_step(g, row) - g.rules.lag
    while chain.length > 1:
        step = checkpoints.nodes[checkpoints.nodes[chain.first].next].step
        if step > limit and sample_chain.length <= MAX_SAMPLES_IN_STREAM // 2:
            break
        remove(checkpoints, row, chain.first)
        while sample_chain.length > 0 and samples.nodes[sample_chain.first].step <= step:
            remove(samples, row, sample_chain.first)


@kernel
def expel_after(g: Machine, row: int, limit_ns: int, now_ns: int) -> None:
    """Remove the samples after a time that has turned out to be the present. No checkpoint may rest on them."""
    samples, stream = g.tables.samples, g.tables.streams[row]
    chain = samples.chains[row]
    while chain.length > 0 and samples.nodes[chain.last].time_ns > limit_ns:
        sample = samples.nodes[chain.last]
        if not sample.decided and not math.isnan(sample.value):
            drop(g, _FUTURE, row, sample.channel, sample.time_ns, now_ns, sample.value)
            stream.pending -= 1
        remove(samples, row, chain.last)
    if chain.length == 0 or samples.nodes[chain.last].step < stream.next_open:
        stream.next_open = FOREVER
