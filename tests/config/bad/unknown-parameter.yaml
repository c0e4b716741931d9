# line 14: streams.tanks.parameters.aera: the model has no parameter `aera`. Did you mean `area`?
models:
  tank:
    parameters: {area: 0.1}
    states:
      level: {rate: -outflow/area}
      outflow: {rate: 0, process_std: 1e-5}
    measurements:
      value: {equals: level, sensor_std: 0.01}
streams:
  tanks:
    model: tank
    step: 1s
    parameters: {aera: 2}
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
