# line 7: streams.tanks.sources[0].topic: would hear kfstream's own output on kfstream/status/{client id}. Narrow it, or change mqtt.prefix.
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: +/status/+
        fields: {value: level}
