# line 7: streams.tanks.sources[0].topic: `tank+`: a wildcard or {name} must be a whole level, between slashes
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/tank+/data
        fields: {value: level}
