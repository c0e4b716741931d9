# yaml-language-server: $schema=kfstream.schema.json
# A soft sensor: the level and the pump's voltage tell the outflow, which nothing measures.
# The numbers are those of the tank in Haugen's "State estimation with Kalman Filter".
#   kfstream simulate config/tank.yaml --input 'pump=square(2,4,20s)' --initial level=2 -o log.csv
#   kfstream replay config/tank.yaml log.csv -o estimates.csv
models:
  tank:
    parameters: {area: 0.1, pump_gain: 0.001}  # m2, and m3/s for each volt
    inputs: {pump: {unit: V}}
    states:
      level: {unit: m, rate: (pump_gain*pump - outflow) / area, process_std: 0.001}
      # An unknown that changes slowly is a state with no rate. process_std says how fast it may wander.
      outflow: {unit: m3/s, rate: 0, process_std: 2e-5, initial: 0.003, initial_std: 0.001}
    measurements:
      height: {equals: level, sensor_std: 0.01}

streams:
  tanks:
    model: tank
    step: 100ms
    sources:
      - topic: plant/{tank}/data  # one filter for each tank
        time: ts
        fields: {height: level_m, pump: pump_v}
