# line 8: models.tank.H: write the measurement matrix as `C`. The letters are those of x' = A x + B u + G w, y = C x + D u + H w + v.
models:
  tank:
    time: discrete
    states: [level, outflow]
    measurements: [value]
    A: [[1, -1], [0, 1]]
    H: [[1, 0]]
    Q: [0.01, 1e-6]
    R: 1e-4
streams:
  tanks:
    model: tank
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
