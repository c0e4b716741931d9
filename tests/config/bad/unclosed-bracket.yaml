# line 8: a bracket that opens here is not closed, or a comma is missing
models:
  tank:
    time: discrete
    states: [level, outflow]
    measurements: [value]
    A: [[1, -1], [0, 1]]
    C: [[1, 0]
    Q: [0.01, 1e-6]
    R: 1e-4
streams:
  tanks:
    model: tank
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
