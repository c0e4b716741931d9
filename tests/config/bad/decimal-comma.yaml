# line 4: streams.tanks.model.sensor_std: a comma between braces ends the value. Put the value in quotes, or use a decimal point
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0,3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
