# line 7: models.tank.states.outflow: a model uses `rate` or `next` for all its states, not both
models:
  tank:
    parameters: {area: 0.1}
    states:
      level: {rate: -outflow/area}
      outflow: {next: outflow, process_std: 1e-5}
    measurements:
      value: {equals: level, sensor_std: 0.01}
streams:
  tanks:
    model: tank
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
