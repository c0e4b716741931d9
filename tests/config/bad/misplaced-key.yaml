# line 6: streams.tanks.topic: unknown key `topic`. It goes in an item of `sources`.
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    topic: plant/a
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
