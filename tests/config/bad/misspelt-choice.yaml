# line 6: streams.tanks.publish: must be `steps` or `samples`. Did you mean `samples`?
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    publish: sample
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
