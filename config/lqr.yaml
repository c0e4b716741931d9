# yaml-language-server: $schema=kfstream.schema.json
# The estimator of a closed loop: lqr.py simulates this cart, and steers it from the published estimates.
#   kfstream run config/lqr.yaml
#   python config/lqr.py
mqtt:
  url: mqtt://localhost:1883
clock: data  # The simulation's timestamps move time, so the loop runs as fast as the broker lets it.

models:
  cart:  # A mass of 1 kg, pushed about by gusts. Only its position is measured.
    time: discrete
    states: {position: {unit: m}, speed: {unit: m/s}}
    inputs: {force: {unit: N, default: 0}}
    measurements: [laser]
    A: [[1, 0.5], [0, 1]]
    B: [[0.125], [0.5]]
    C: [[1, 0]]
    Q: [1e-3, 1e-2]
    R: 1e-2
    x0: [0, 0]
    P0: 0.01

streams:
  carts:
    model: cart
    step: 500ms
    sources:
      - {topic: "lqr/{cart}/laser", time: ts, fields: {laser: position}}
      - {topic: "lqr/{cart}/motor", time: ts, fields: {force: force}}
