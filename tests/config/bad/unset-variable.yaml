# line 2: mqtt.url: the environment variable KFSTREAM_TEST_UNSET is not set
mqtt: {url: ${KFSTREAM_TEST_UNSET}}
streams:
  tanks:
    model: {preset: level, process_std: 0.1, sensor_std: 0.3}
    step: 1s
    sources:
      - topic: plant/{tank}/data
        fields: {value: level}
