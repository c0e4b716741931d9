# line 9: streams.tanks.sources[0].time.format: must be a strptime format with a whole date in it, such as "%d/%m/%Y %H:%M:%S"
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
        time: {path: ts, format: yyyy-MM-dd}
