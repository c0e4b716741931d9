# line 3: streams.north/tanks: a group's name is one level of a topic: 1 to 256 characters, and none of / + # %
streams:
  north/tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
