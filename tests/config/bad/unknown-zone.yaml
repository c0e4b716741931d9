# line 9: streams.tanks.sources[0].time.zone: unknown time zone `Berlin`. Did you mean `Europe/Berlin`?
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
        time: {path: ts, zone: Berlin}
