# line 2: remove this Markdown fence
```yaml
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    gate: 0
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
```
