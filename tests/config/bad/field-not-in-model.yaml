# line 8: streams.tanks.sources[0].fields.valeu: the model has no measurement or input `valeu`. Did you mean `value`?
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {valeu: level}
