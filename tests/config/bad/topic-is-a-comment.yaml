# line 7: streams.tanks.sources[0].topic: has no value
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: #
        fields: {value: level}
