# line 6: streams.tanks.gain.poles[0]: must be a number, such as -2 or -2+2j
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    gain: {poles: [fast]}
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
