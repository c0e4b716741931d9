# line 14: streams.tanks.overrides.north/t7: is not the id of a stream of this group, whose ids look like tanks/<tank>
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
    overrides: {north/t7: {area: 2}}
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
