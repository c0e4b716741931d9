# line 4: streams.tanks.model.sensor_std: must be greater than 0
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
