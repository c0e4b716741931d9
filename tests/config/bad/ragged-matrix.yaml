# line 7: models.tank.A[1]: has length 1, but the first row has length 2
models:
  tank:
    time: discrete
    states: [level, outflow]
    measurements: [value]
    A: [[1, -1], [0]]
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
