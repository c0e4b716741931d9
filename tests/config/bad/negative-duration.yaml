# line 6: streams.tanks.wait: a duration cannot be negative
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    wait: -1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
