# line 9: streams.tanks.sources[0].rebirth: does not apply to `format: json`
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
        rebirth: true
