# line 6: streams.tanks.gain: unknown gain. Did you mean `steady`?
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    gain: stedy
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
