# line 6: models.tank.states.level.rate: a comma between braces ends the value. Put the value in quotes, or use a decimal point
models:
  tank:
    parameters: {area: 0.1}
    states:
      level: {rate: max(-outflow, 0)/area}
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
