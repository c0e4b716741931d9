# line 4: streams.tanks.model.sensor_std: unknown key `sensor_std:...`. A colon needs a space after it.
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std:0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
