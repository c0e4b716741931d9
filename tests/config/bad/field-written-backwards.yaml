# line 8: streams.tanks.sources[0].fields.level: the model has no measurement or input `level`. The model's name goes first, then the path in the payload.
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {level: value}
