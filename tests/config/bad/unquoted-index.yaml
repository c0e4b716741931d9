# line 8: put the path in quotes, as in "values[0]": YAML reads these brackets as a list
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level[0]}
