# line 4: streams.tanks.model.range: must be [low, high], with low below high
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3, range: [5, 1]}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
