# line 5: YAML does not allow a tab here; use spaces
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
	step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
