# line 3: models.tank: needs the key `time`: discrete or continuous
models:
  tank:
    states: [level, outflow]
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
