# yaml-language-server: $schema=kfstream.schema.json
# An observer: its gain comes from where the error's poles should be, and not from the noise.
# It is example 20 in Haugen's "State estimation with Kalman Filter"; `kfstream check` shows the gain.
#   kfstream simulate config/observer.yaml -o log.csv
#   kfstream replay config/observer.yaml log.csv -o estimates.csv
models:
  motor:
    time: discrete
    states: [position, speed]
    measurements: [encoder]
    A: [[1, 0.05], [0, 0.95]]
    C: [[1, 0]]
    # The noise does not change the estimates. It gives their std, which is the real error under this gain.
    Q: [0, 1e-3]
    R: 1e-4
    x0: [0, 0]
    P0: 1

streams:
  motor:
    model: motor
    step: 50ms
    gain: {poles: [-2+2j, -2-2j]}  # or {butterworth: 2.83}, which is nearly the same pair
    sources:
      - {topic: lab/motor, time: ts, fields: {encoder: position}}
