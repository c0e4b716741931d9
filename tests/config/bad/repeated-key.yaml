# line 6: streams.tanks.step: repeated key (duplicate of the one on line 5)
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    step: 2s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
