# line 5: expected `key: value`, with a space after the colon
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step:1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
