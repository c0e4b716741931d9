"""Takes a stream through its steps, for the first time or again after a late sample."""

import math

from kfstream.engine.chains import END, room
from kfstream.engine.history import load, prune, save
from kfstream.engine.machine import Machine, announce, drop
from kfstream.engine.publishing import publish
from kfstream.engine.rules import FOREVER, NEVER, step_of
from kfstream.engine.silence import note_heard, status_of, update_silence
from kfstream.engine.verdicts import observe_health
from kfstream.estimation.belief import BAD_NOISE, DIVERGED, MAX_SAMPLES_IN_STEP, USED
from kfstream.estimation.block import run
from kfstream.estimation.filter import can_start
from kfstream.estimation.jit import kernel
from kfstream.estimation.smoother import begin_link, seal_trace
from kfstream.records import Reason

_USED = -1
_BAD_QUALITY, _OUTLIER = int(Reason.BAD_QUALITY), int(Reason.OUTLIER)
_WAITING, _LIMIT = int(Reason.WAITING), int(Reason.LIMIT)

# Sensors that never report in the same step would never start a stream. After this many tries, each one's last
# value will do.
_TRIES_TO_START = 10
# With `publish: samples`, a held value is applied at each of this many steps, and then only at the next sample.
_MOST_HELD_STEPS = 10_000
# Of each kind of thing, no step or record makes more than this.
_HEADROOM = 2


@kernel
def is_crowded(g: Machine) -> bool:
    """Return whether Python must empty the outbox, or enlarge a table, before the next step or record."""
    out = g.out
    spare = min(len(out.reports) - out.report_count, len(out.events) - out.event_count, room(g.tables.checkpoints))
    return out.estimate_count == len(out.estimates) or spare < _HEADROOM or out.paused


@kernel
def take_steps(g: Machine, row: int, through: int) -> bool:
    """Take the steps up to this one that anything happens in. False if it has to stop for room, and be called again."""
    samples, stream, cursor = g.tables.samples, g.tables.streams[row], g.cursor[0]
    last = load(g, row)
    while True:
        node = samples.chains[row].first if last == END else samples.nodes[last].next
        stream.next_open = FOREVER if node == END else samples.nodes[node].step
        step = _next_step(g, stream.next_open)
        if step > through:
            break
        if is_crowded(g):
            return False
        last = _take_step(g, row, step, node, last)
    stream.stale_at, stream.dirty = cursor.stale_at, FOREVER
    # Empty steps after the newest sample stay open: nothing was said of them, so a backlog may still fill them.
    stream.done = max(stream.done, min(through, step_of(g.rules, stream.newest_ns)))
    stream.closed = max(stream.closed, stream.done)
    prune(g, row)
    return True


@kernel
def _next_step(g: Machine, next_sample: int) -> int:
    rules, cursor = g.rules, g.cursor[0]
    if not cursor.started or cursor.step >= cursor.stale_at:
        return next_sample
    if rules.every_step or cursor.step < cursor.held_until:
        return int(cursor.step + 1)
    return int(min(next_sample, cursor.stale_at)) if rules.wall else next_sample


@kernel
def _take_step(g: Machine, row: int, step: int, first: int, last: int) -> int:
    """Take one step, whose samples begin at `first` if it has any, and return the last sample taken so far."""
    f, rules, cursor, stream = g.f, g.rules, g.cursor[0], g.tables.streams[row]
    before = last
    last = _gather(g, row, step, first, last)
    measured = f.sample_count
    _add_held(g, step)
    if f.linked and (cursor.published or not cursor.started):
        begin_link(f)
    f.steps = step - cursor.step if cursor.started else 0
    f.t = step * rules.step_ns / 1e9
    cursor.step, cursor.published = step, False
    if not cursor.started and not can_start(f):
        cursor.waited += measured > 0
        for k in range(measured):
            node, usable = g.sample_node[k], f.outcome[k] == USED
            _decide(g, row, node, _WAITING if usable else _BAD_QUALITY)
            g.heard[g.tables.samples.nodes[node].channel].used_step = step if usable else NEVER
    else:
        was_live = cursor.started and step <= cursor.stale_at
        run(f.step)
        _account(g, row, step, measured)
        update_silence(g, row, step)
        cursor.started = True
        observe_health(g, row)
        if f.progress[0].resets > stream.resets:
            announce(g, row, f.reset)
            stream.diverged_for = rules.health.window // 4 if f.reset == DIVERGED else stream.diverged_for
        going_stale = was_live and step == cursor.stale_at
        cursor.published = measured > 0 or (was_live if rules.every_step else going_stale and rules.wall)

    cursor.since_kept += last != before
    kept = cursor.since_kept >= rules.spacing or (rules.lag > 0 and cursor.published)
    if kept:
        cursor.since_kept = 0
    if f.linked and cursor.published:
        seal_trace(f)
    save(g, row, last, kept)
    if cursor.published and (step > stream.done or (rules.revisions and step >= stream.dirty)):
        publish(g, row, step, status_of(g, row, step), step <= stream.done)
    stream.done = max(stream.done, step)
    return last


@kernel
def _gather(g: Machine, row: int, step: int, node: int, last: int) -> int:
    """Hand the filter the step's samples and inputs."""
    f, nodes = g.f, g.tables.samples.nodes
    for k in range(f.p):
        f.u_next[k] = math.nan
    for j in range(f.m):
        f.held[j] = g.sampled[j] = g.watched[j] = False
    count = 0
    while node != END and nodes[node].step == step:
        sample = nodes[node]
        rule, heard = g.rules.channels[sample.channel], g.heard[sample.channel]
        if math.isnan(sample.value):
            heard.held_until = min(heard.held_until, step - 1)
        elif count == MAX_SAMPLES_IN_STEP:
            _decide(g, row, node, _LIMIT)
        else:
            heard.value = sample.value
            if rule.hold > 0:
                heard.held_until = step + rule.hold
            if rule.target >= f.m:
                f.u_next[rule.target - f.m] = sample.value
                note_heard(g, sample.channel, step, True)
                _decide(g, row, node, _USED)
            else:
                f.sample_of[count], f.sample_value[count], g.sample_node[count] = rule.target, sample.value, node
                g.sampled[rule.target] = True
                g.watched[rule.target] |= sample.decided
                count += 1
        last, node = node, sample.next
    f.sample_count = count
    return last


@kernel
def _add_held(g: Machine, step: int) -> None:
    f, cursor = g.f, g.cursor[0]
    tired = not cursor.started and cursor.waited >= _TRIES_TO_START and f.sample_count > 0
    cursor.held_until = NEVER
    for channel in range(len(g.heard)):
        j, heard = g.rules.channels[channel].target, g.heard[channel]
        if j >= f.m:
            continue
        if heard.held_until >= step:
            began = heard.held_until - g.rules.channels[channel].hold
            cursor.held_until = max(cursor.held_until, min(heard.held_until, began + _MOST_HELD_STEPS))
        stands = heard.held_until >= step or (tired and f.seeds[j] >= 0 and heard.used_step != NEVER)
        if stands and not g.sampled[j] and not f.held[j]:
            f.held[j] = True
            f.sample_of[f.sample_count], f.sample_value[f.sample_count] = j, heard.value
            f.sample_count += 1


@kernel
def _account(g: Machine, row: int, step: int, measured: int) -> None:
    for k in range(measured):
        node, outcome = g.sample_node[k], g.f.outcome[k]
        _decide(g, row, node, _USED if outcome == USED else _BAD_QUALITY if outcome == BAD_NOISE else _OUTLIER)
        if outcome != BAD_NOISE:
            note_heard(g, g.tables.samples.nodes[node].channel, step, outcome == USED)


@kernel
def _decide(g: Machine, row: int, node: int, reason: int) -> None:
    """Count a sample as used or dropped, unless that was done before a rewind."""
    sample = g.tables.samples.nodes[node]
    if not sample.decided:
        sample.decided = True
        g.tables.streams[row].pending -= 1
        if reason == _USED:
            g.ledger.used += 1
        else:
            drop(g, reason, row, sample.channel, sample.time_ns, sample.time_ns, sample.value)
