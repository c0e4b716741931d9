# line 13: streams.tanks.model: a preset needs its noise: {preset: trend, sensor_std: 0.1, process_std: 0.01}
models:
  tank:
    time: discrete
    states: [level, outflow]
    measurements: [value]
    A: [[1, -1], [0, 1]]
    C: [[1, 0]]
    Q: [0.01, 1e-6]
    R: 1e-4
streams:
  tanks:
    model: trend
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
