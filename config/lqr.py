"""Steer a simulated cart by LQR from kfstream's estimates, and compare the cost with the theory's.

By the separation principle, the best controller for a noisy plant is the one for a known state, fed with a
Kalman filter's estimate. Start `kfstream run config/lqr.yaml` first.
"""

import argparse
import asyncio
import json
import socket
import uuid
from pathlib import Path

import aiomqtt
import numpy as np
from scipy.linalg import solve_discrete_are

from kfstream.config import load_config

STATE_COST = np.diag([1.0, 0.1])
FORCE_COST = np.array([[0.1]])


def design(A, B, C, Q, R):
    """Return the feedback gain, and the mean cost of a step with the state known and with it estimated."""
    S = solve_discrete_are(A, B, STATE_COST, FORCE_COST)
    weight = FORCE_COST + B.T @ S @ B
    gain = np.linalg.solve(weight, B.T @ S @ A)
    predicted = solve_discrete_are(A.T, C.T, Q, R)
    corrected = predicted - predicted @ C.T @ np.linalg.solve(C @ predicted @ C.T + R, C @ predicted)
    known = np.trace(S @ Q)
    return gain, known, known + np.trace(corrected @ gain.T @ weight @ gain)


async def steer(config, steps, seed=0):
    """Return the mean cost of a step: as run, in theory, and in theory with the state known."""
    group = config.streams["carts"]
    model, dt = group.model, group.step_ns / 1e9
    A, B, C, Q, R = np.array(model.A), np.array(model.B), np.array(model.C), np.diag(model.Q), np.array([[model.R]])
    gain, known, estimated = design(A, B, C, Q, R)
    random, x, total = np.random.default_rng(seed), np.zeros(2), 0.0
    cart = uuid.uuid4().hex[:8]  # A new name is a new filter, so earlier runs leave no trace.
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(*config.mqtt.address, socket_options=no_delay) as client:
        await client.subscribe(f"{config.mqtt.prefix}/estimate/carts/{cart}")
        for step in range(steps):
            position = random.normal(C @ x, np.sqrt(R[0])).item()
            await client.publish(f"lqr/{cart}/laser", json.dumps({"ts": step * dt, "position": position}))
            message = await asyncio.wait_for(anext(client.messages), timeout=60)
            estimate = json.loads(message.payload)["state"]
            force = -gain @ [estimate["position"], estimate["speed"]]
            # The force carries its own step's time, so the filter uses it to predict the next.
            await client.publish(f"lqr/{cart}/motor", json.dumps({"ts": step * dt, "force": force.item()}))
            total += x @ STATE_COST @ x + force @ FORCE_COST @ force
            x = A @ x + B @ force + random.normal(0, np.sqrt(np.diag(Q)))
    return total / steps, estimated, known


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, default=Path(__file__).with_suffix(".yaml"))
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()
    try:
        cost, theory, ideal = asyncio.run(steer(load_config(options.config), options.steps))
    except (aiomqtt.MqttError, TimeoutError) as error:
        raise SystemExit(f"no estimates came ({error!r}): are the broker and `kfstream run` up?") from None
    print(f"mean cost of a step: {cost:.4f}; in theory {theory:.4f}, or {ideal:.4f} if the state were known")
