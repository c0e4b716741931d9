# line 2: stream: unknown key `stream`. Did you mean `streams`?
stream:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
