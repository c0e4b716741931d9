# yaml-language-server: $schema=../../config/kfstream.schema.json
# The config of docker-compose.yml. The daemon filters with it, and the simulated plant is made from it.
mqtt:
  url: mqtt://mosquitto:1883

http:
  listen: 0.0.0.0:9464 # inside the container; the published port is on loopback
  metrics: {estimates: true}

state_dir: /var/lib/kfstream/state

models:
  tank:
    parameters: {area: 0.1, pump_gain: 0.001, drain: 0.002}
    inputs: {pump: {unit: V, default: 3}}
    states:
      level: {unit: m, rate: (pump_gain*pump - drain*level - leak)/area, process_std: 0.002, initial: 1.5, initial_std: 0.2}
      leak: {unit: m3/s, rate: -leak/600, process_std: 2e-5, initial: 0, initial_std: 3e-4}
    measurements:
      height: {equals: level, sensor_std: 0.01, unit: m}

streams:
  tanks:
    model: tank
    step: 500ms
    forecast: 10s
    sources:
      - topic: plant/{tank}/data
        time: ts
        fields: {height: level_m, pump: pump_v}
