# line 6: streams.tanks.stale_aftr: unknown key `stale_aftr`. Did you mean `stale_after`?
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    stale_aftr: 5s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
