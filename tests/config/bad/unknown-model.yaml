# line 13: streams.tanks.model: there is no model `tnak`. Did you mean `tank`?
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
    model: tnak
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
