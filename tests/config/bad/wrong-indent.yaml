# line 5: this does not line up with the lines above; check the indentation, quotes and brackets
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
   step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
