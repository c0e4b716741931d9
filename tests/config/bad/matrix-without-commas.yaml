# line 8: models.tank.C[0][0]: must be a number; put commas between numbers
models:
  tank:
    time: discrete
    states: [level, outflow]
    measurements: [value]
    A: [[1, -1], [0, 1]]
    C: [[1 0]]
    Q: [0.01, 1e-6]
    R: 1e-4
streams:
  tanks:
    model: tank
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
