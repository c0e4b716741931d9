# line 4: streams.tanks.model.sensor_std: must be a finite number
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: .nan}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
