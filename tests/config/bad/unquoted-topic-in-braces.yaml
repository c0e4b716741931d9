# line 7: put the topic in quotes, as in "plant/{tank}/data": YAML reads these braces as a mapping
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - {topic: plant/{tank}/data, fields: {value: level}}
