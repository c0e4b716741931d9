# line 6: streams.tanks.sources: must be a list: in [brackets], or with a dash before each item
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
        topic: plant/{tank}/data
        fields: {value: level}
