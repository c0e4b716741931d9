# line 6: streams.tanks.health: `window` (10) must be larger than `lags` (20)
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    health: {window: 10, lags: 20}
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
