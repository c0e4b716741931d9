# line 15: streams.tanks.sources: no source has a field for the input `pump`, and it has no `default`
models:
  tank:
    parameters: {area: 0.1}
    inputs: [pump]
    states:
      level: {rate: -outflow/area}
      outflow: {rate: 0, process_std: 1e-5}
    measurements:
      value: {equals: level, sensor_std: 0.01}
streams:
  tanks:
    model: tank
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
