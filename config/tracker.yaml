# yaml-language-server: $schema=kfstream.schema.json
# Constant velocity in a plane: positions in, positions and velocities out. A model written as matrices.
#   kfstream simulate config/tracker.yaml --initial x=100 --initial vx=40 --initial y=200 --initial vy=-50 -o log.csv
#   kfstream replay config/tracker.yaml log.csv -o estimates.csv
models:
  constant_velocity:
    time: discrete  # so A holds the step of 0.5 s
    states: {x: {unit: m}, vx: {unit: m/s}, y: {unit: m}, vy: {unit: m/s}}
    measurements: [east, north]
    A: [[1, 0.5, 0, 0],
        [0, 1, 0, 0],
        [0, 0, 1, 0.5],
        [0, 0, 0, 1]]
    C: [[1, 0, 0, 0],
        [0, 0, 1, 0]]
    Q: [25, 0.01, 25, 0.01]  # the diagonal
    R: 400                   # 20 m on each axis
    x0: [0, 0, 0, 0]
    P0: 1e4

streams:
  vehicles:
    model: constant_velocity
    step: 500ms
    gain: steady  # the same answers, for less work once the filter has settled
    forecast: 5s
    sources:
      - {topic: "fleet/{vehicle}/position", time: ts, fields: {east: east, north: north}}
