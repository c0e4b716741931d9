# line 7: streams.tanks.sources[0].topic: a Sparkplug topic is spBv1.0/<group>/DDATA/<node>/<device>, or spBv1.0/<group>/NDATA/<node>
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
        format: sparkplug
