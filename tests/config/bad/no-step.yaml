# line 3: streams.tanks: needs the key `step`
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
