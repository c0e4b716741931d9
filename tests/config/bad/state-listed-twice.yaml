# line 5: models.tank.states[1]: `level` is listed twice
models:
  tank:
    time: discrete
    states: [level, level]
    measurements: [value]
    A: [[1, -1], [0, 1]]
    C: [[1, 0]]
    Q: [0.01, 1e-6]
    R: 1e-4
streams:
  tanks:
    model: tank
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
