# line 9: streams.tanks.sources[1].topic: captures {stie}, which the group's other sources do not. Did you mean `site`?
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{site}/{tank}/data
        fields: {value: level}
      - topic: weather/{stie}
        fields: {value: level}
