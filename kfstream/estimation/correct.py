"""The correction: what the measurements should read, and how their innovations move the belief."""

import math

from kfstream.estimation.belief import FIXED, GIVEN, KALMAN, OPEN_LOOP, STEADY, Filter
from kfstream.estimation.block import run
from kfstream.estimation.factored import absorb, factor, triangularise, variance_along
from kfstream.estimation.jit import kernel
from kfstream.estimation.predict import complete_prediction

_LOG_TWO_PI = math.log(2 * math.pi)


@kernel
def observe(f: Filter) -> None:
    """Predict the measurements `f.y`, and their variance `f.spread`."""
    C, x, u = f.C, f.x, f.u
    if f.nonlinear:
        run(f.linearise_measurement)
    if f.learning:
        run(f.recall_sensor_noise)
    for j in range(f.m):
        if not f.nonlinear:
            total = f.d[j]
            for i in range(len(x)):
                total += C[j, i] * x[i]
            for k in range(len(u)):
                total += f.feedthrough[j, k] * u[k]
            f.y[j] = total
        if f.deferred:
            f.spread[j] = f.S_steady[j] - f.R[j, j]
        else:
            f.spread[j] = variance_along(f.U, f.D, C, j) + f.residual[j, j]


@kernel
def correct(f: Filter) -> bool:
    """Correct with the innovations `f.e`. Return whether each measurement had exactly one fresh sample."""
    count = singles = 0
    holding = False
    for j in range(f.m):
        if f.used[j] > 0 and not f.spent[j]:
            if f.held[j]:
                holding = True
                continue
            f.innovation[j] = f.e[j]
            f.innovation_std[j] = math.sqrt(f.spread[j] + f.R[j, j] / f.used[j])
            f.chosen[count] = j
            count += 1
            singles += f.used[j] == 1
    regular = singles == f.m
    if regular and f.deferred:
        _correct_steady(f)
        return True
    settled = regular and f.progress[0].settled
    complete_prediction(f)
    # Before the fresh samples, which would leave a held value's innovation out of date.
    if holding and f.gain != OPEN_LOOP:
        _correct_held(f)
    if count > 0:
        choose(f, count)
        unsolved = f.gain == FIXED and f.nonlinear and not f.progress[0].solved
        if f.gain == KALMAN or (f.gain == STEADY and not settled) or unsolved:
            _correct_optimally(f, count)
        else:
            _correct_by_gain(f, count)
    return regular


@kernel
def choose(f: Filter, count: int) -> None:
    """Gather C, e and the factored noise of the measurements `f.chosen[:count]`."""
    C, C_chosen, R_chosen, chosen, used = f.C, f.C_chosen, f.R_chosen, f.chosen, f.used
    for a in range(count):
        j = chosen[a]
        f.e_chosen[a] = f.e[j]
        for i in range(f.n):
            C_chosen[a, i] = C[j, i]
        for b in range(a, count):
            k = chosen[b]
            R_chosen[a, b] = f.R[j, k] / max(used[j], used[k]) + f.residual[j, k]
    factor(R_chosen, count, f.Ru, f.Rd)


@kernel
def apply_gain(f: Filter, count: int) -> None:
    """Add K e to the state, and give it its true covariance (I - K C) P (I - K C)' + K R K', for any K."""
    n, K, W, U = f.n, f.K_chosen, f.W, f.U
    for k in range(n):
        f.weights[k] = f.D[k]
        for i in range(n):
            W[i, k] = U[i, k]
        for a in range(count):
            projected = 0.0
            for i in range(k + 1):
                projected += f.C_chosen[a, i] * U[i, k]
            for i in range(n):
                W[i, k] -= K[i, a] * projected
    for a in range(count):
        f.weights[n + a] = f.Rd[a]
        for i in range(n):
            f.x[i] += K[i, a] * f.e_chosen[a]
            total = 0.0
            for b in range(a + 1):
                total += K[i, b] * f.Ru[b, a]
            W[i, n + a] = total
    triangularise(W, f.weights, n + count, U, f.D)


@kernel
def _correct_optimally(f: Filter, count: int) -> None:
    """Take the measurements one at a time, having made their noises independent."""
    n, x, C, e, Pc = f.n, f.x, f.C_chosen, f.e_chosen, f.vector
    for a in range(count - 2, -1, -1):
        for b in range(a + 1, count):
            share = f.Ru[a, b]
            if share != 0.0:
                e[a] -= share * e[b]
                for i in range(n):
                    C[a, i] -= share * C[b, i]
    surprise = 0.0
    for a in range(count):
        S = absorb(f.U, f.D, C, a, f.Rd[a], Pc)
        f.S_chosen[a] = S
        pull = e[a] / S
        surprise += _LOG_TWO_PI + math.log(S) + e[a] * pull
        for i in range(n):
            move = Pc[i] * pull
            x[i] += move
            for b in range(a + 1, count):
                e[b] -= C[b, i] * move
    f.progress[0].log_likelihood -= 0.5 * surprise


@kernel
def _correct_steady(f: Filter) -> None:
    x, e, K, S_inverse = f.x, f.e, f.K, f.S_inverse
    distance = 0.0
    for j in range(len(e)):
        for i in range(len(x)):
            x[i] += K[i, j] * e[j]
        for k in range(len(e)):
            distance += e[j] * S_inverse[j, k] * e[k]
    f.progress[0].log_likelihood += f.log_density[0] - 0.5 * distance
    f.deferred = False


@kernel
def _correct_by_gain(f: Filter, count: int) -> None:
    for a in range(count):
        j = f.chosen[a]
        std = f.innovation_std[j]
        scaled = f.e[j] / std
        # Each sample's own density: these innovations are not independent, so there is no exact likelihood.
        f.progress[0].log_likelihood -= 0.5 * (_LOG_TWO_PI + scaled * scaled) + math.log(std)
        for i in range(f.n):
            f.K_chosen[i, a] = f.K[i, j]
    if f.gain != OPEN_LOOP:
        apply_gain(f, count)


@kernel
def _correct_held(f: Filter) -> None:
    """Pull the state to each held value as a sample would, but never its variance below the sensor's."""
    n, U, Pc = f.n, f.U, f.vector
    for j in range(f.m):
        if not f.held[j] or f.used[j] == 0 or f.spent[j]:
            continue
        R, spread = f.R[j, j], variance_along(U, f.D, f.C, j)
        # The noise that brings the variance down to R exactly; or so much that it changes nothing.
        absorb(U, f.D, f.C, j, R * (spread / (spread - R)) if spread > R else R * 1e30, Pc)
        e = f.e[j]
        for i in range(n):
            move = e * (f.K[i, j] if FIXED <= f.gain <= GIVEN else Pc[i] / (spread + R))
            f.x[i] += move
            for k in range(f.m):
                f.e[k] -= f.C[k, i] * move
