# line 7: streams.tanks.sources[0].topic: a shared subscription deals one topic's messages out to many clients; leave out $share
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: $share/a/plant/{tank}/data
        fields: {value: level}
