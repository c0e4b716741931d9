# line 5: streams.tanks.step: `m` could be minutes or months: write 5min
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 5m
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
