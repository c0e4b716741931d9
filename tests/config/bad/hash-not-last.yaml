# line 7: streams.tanks.sources[0].topic: `#` must be the last level
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/#/data
        fields: {value: level}
