"""Which samples count: the outlier gate, its way back, and the samples that start a state."""

import math
from typing import Final

from kfstream.estimation.belief import BAD_NOISE, GAVE_WAY, OPEN_LOOP, REJECTED, USED, Filter
from kfstream.estimation.correct import apply_gain, choose, observe
from kfstream.estimation.factored import confine, expand, factor, shortest
from kfstream.estimation.jit import kernel
from kfstream.estimation.predict import FULL_DOUBT, complete_prediction, note_reset
from kfstream.estimation.smoother import cut_link
from kfstream.estimation.witnesses import aim_past_witnesses, is_contradicted, leans, note_agreement

PATIENCE: Final = 5
"""Once the gate has refused this many of a measurement's samples in a row, the next step takes the change as real."""
_STEPS_TO_TRUST = 10
_NEWTON_STEPS = 8
_WIDENING, _MOST_WIDENING = 1e4, 1e16


@kernel
def admit_samples(f: Filter) -> None:
    """Decide each sample's `outcome`, and leave each measurement's mean and innovation for the correction."""
    progress = f.progress[0]
    progress.ticks += 1
    if progress.unseeded:
        observe_at_seeds(f)
    else:
        observe(f)
    _screen(f)
    if progress.unseeded:
        _seed_states(f)
    accepted = refused = False
    for j in range(f.m):
        if _refused(f, j) and f.sensors[j].streak >= PATIENCE and not is_contradicted(f, j):
            _give_way(f, j)
    for j in range(f.m):
        sensor = f.sensors[j]
        if f.used[j] > 0:
            note_agreement(f, j)
            accepted = True
            sensor.streak = 0
            sensor.gated = f.gain != OPEN_LOOP
            # Noise that is learnt widens the gate, so passing it does not show that the estimate has come right.
            if progress.doubt > 0 and leans(f, j):
                progress.trust = 0
        elif _refused(f, j):
            if sensor.streak == 0:
                sensor.refused_since = progress.ticks
            refused |= sensor.streak + 1 < PATIENCE
            sensor.heard_at, sensor.lean = progress.ticks, f.e[j]
            for k in range(f.sample_count):
                sensor.streak = min(sensor.streak + (f.sample_of[k] == j), PATIENCE)
    if accepted and not refused and progress.trust < _STEPS_TO_TRUST:
        progress.trust += 1
        if progress.trust == _STEPS_TO_TRUST:
            progress.doubt = 0


@kernel
def observe_at_seeds(f: Filter) -> None:
    """Observe as if each `initial: first` state were its sample already, since a sensor's noise may depend on it."""
    kept = f.weights
    for i in range(f.n):
        kept[i] = f.x[i]
    for k in range(f.sample_count):
        j = f.sample_of[k]
        if f.nonlinear and f.sensors[j].seeding:
            f.x[f.seeds[j]] = f.sample_value[k]
    observe(f)
    for i in range(f.n):
        f.x[i] = kept[i]


@kernel
def _refused(f: Filter, j: int) -> bool:
    return f.used[j] == 0 and not math.isnan(f.measured[j])


@kernel
def _screen(f: Filter) -> None:
    """Gate each sample on its own, so that a spike cannot spoil a mean, and average those that pass."""
    used, measured, offsets, periods = f.used, f.measured, f.e, f.measurement_period
    for j in range(f.m):
        used[j], measured[j], offsets[j] = 0, math.nan, 0.0
    for k in range(f.sample_count):
        j, value = f.sample_of[k], f.sample_value[k]
        R = f.R[j, j]
        if not 0.0 < R < math.inf:
            f.outcome[k] = BAD_NOISE
            continue
        # A rounding sensor may flip by a whole step on the least change.
        excess = abs(shortest(value - f.y[j], periods[j])) - f.resolution[j]
        refused = excess > f.gate[j] * math.sqrt(f.spread[j] + R) and f.sensors[j].gated and not f.spent[j]
        f.outcome[k] = REJECTED if refused else USED
        if used[j] == 0:
            measured[j] = value
        if not refused:
            offsets[j] += shortest(value - measured[j], periods[j])
            used[j] += 1
    for j in range(f.m):
        if used[j] > 1:
            measured[j] += offsets[j] / used[j]
        f.e[j] = shortest(measured[j] - f.y[j], periods[j])


@kernel
def _look_again(f: Filter) -> None:
    confine(f.x, f.lower, f.upper, f.state_period)
    observe(f)
    _screen(f)


@kernel
def _seed_states(f: Filter) -> None:
    """Set each `initial: first` state that has a sample to that sample, with the sensor's variance."""
    count = 0
    for j in range(f.m):
        if f.sensors[j].seeding and f.used[j] > 0:
            seeded = f.seeds[j]
            for k in range(f.m):
                f.sensors[k].seeding &= f.seeds[k] != seeded
            for i in range(f.n):
                f.K_chosen[i, count] = 1.0 if i == seeded else 0.0
            # Not by way of the innovation, which would round it.
            f.x[seeded], f.e[j] = f.measured[j], 0.0
            f.spent[j] = True
            f.chosen[count] = j
            count += 1
    waiting = False
    for j in range(f.m):
        waiting |= f.sensors[j].seeding
    f.progress[0].unseeded = waiting
    if count > 0:
        complete_prediction(f)
        for a in range(count):
            # Exactly, where the UKF has a fit over sigma points that may be far apart.
            for i in range(f.n):
                f.C[f.chosen[a], i] = f.K_chosen[i, a] if f.nonlinear else f.C[f.chosen[a], i]
            for k in range(f.m):
                f.residual[f.chosen[a], k] = f.residual[k, f.chosen[a]] = 0.0
        choose(f, count)
        apply_gain(f, count)
        cut_link(f)
    if count > 0 or f.nonlinear:
        _look_again(f)


@kernel
def _give_way(f: Filter, j: int) -> None:
    """Move the states that measurement j sees to where it says they are, and leave their rates alone.

    If the gate has to give way again before it has regained trust, the rates were wrong too, and the filter
    forgets how well it knew them; the third time, or at once if it has no rates, the constant states as well.
    """
    complete_prediction(f)
    progress = f.progress[0]
    if f.reset != GAVE_WAY:
        if progress.doubt > 0:
            _loosen(f, progress.doubt == FULL_DOUBT or not _has_hidden_rate(f))
        progress.doubt = min(progress.doubt + 1, FULL_DOUBT)
        note_reset(f, GAVE_WAY)
    f.spent[j] = True
    f.chosen[0] = j
    _look_again(f)
    for _ in range(_NEWTON_STEPS if f.nonlinear else 1):
        _aim(f, j)
        for i in range(f.n):
            f.x[i] += f.K_chosen[i, 0] * f.e[j]
        _look_again(f)
    _aim(f, j)
    choose(f, 1)
    apply_gain(f, 1)
    _look_again(f)


@kernel
def _aim(f: Filter, j: int) -> None:
    """Find the gain that explains all of an innovation by the least sure states, sparing the constant ones."""
    P = f.squares[0]
    expand(f.U, f.D, P)
    weights = f.variance
    for attempt in range(4):
        for i in range(f.n):
            weights[i] = 0.0 if attempt == 0 and f.constant[i] else 1.0 if attempt == 3 else P[i, i]
        if aim_past_witnesses(f, j, weights, attempt < 2):
            return
    for i in range(f.n):
        f.K_chosen[i, 0] = 0.0


@kernel
def _is_seen(f: Filter, i: int) -> bool:
    seen = False
    for j in range(f.m):
        seen |= f.C[j, i] != 0.0
    return seen


@kernel
def _has_hidden_rate(f: Filter) -> bool:
    """Return whether some state is neither measured nor constant."""
    found = False
    for i in range(f.n):
        found |= not (f.constant[i] or _is_seen(f, i))
    return found


@kernel
def _loosen(f: Filter, everything: bool) -> None:
    P = f.squares[0]
    expand(f.U, f.D, P)
    for i in range(f.n):
        if f.constant[i] and not everything:
            continue
        strayed = shortest(f.x[i] - f.x0[i], f.state_period[i])
        variance = P[i, i] + f.P0[i, i] + strayed * strayed
        if everything and not _is_seen(f, i):
            f.x[i] = f.x0[i]
            # Forgetting has not helped, so the prior itself is too narrow, as it is for a counter's rate.
            if f.progress[0].resets > 0 and not f.nonlinear:
                variance += min(_WIDENING * P[i, i], _MOST_WIDENING * f.P0[i, i])
        for k in range(f.n):
            P[i, k] = P[k, i] = 0.0
        P[i, i] = variance
    factor(P, f.n, f.U, f.D)
