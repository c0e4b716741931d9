# line 5: streams.tanks.step: YAML tags are not read. Quote a value that starts with `!` or is `=`
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: !!python/name:math.pi ""
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
