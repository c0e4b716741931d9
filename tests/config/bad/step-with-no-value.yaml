# line 5: streams.tanks.step: has no value
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step:
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
