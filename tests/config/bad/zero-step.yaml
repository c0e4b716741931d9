# line 5: streams.tanks.step: must be longer than zero
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 0
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
