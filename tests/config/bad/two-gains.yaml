# line 6: streams.tanks.gain: needs exactly one of poles, z_poles, butterworth and matrix
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    gain: {poles: [-1], butterworth: 2}
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
