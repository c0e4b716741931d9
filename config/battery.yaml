# yaml-language-server: $schema=kfstream.schema.json
# A cell's state of charge: counting charge drifts, and the voltage pulls it back. The values are a
# least-squares fit to a pulse test of a Nissan Leaf cell, cell-low-current-hppc-25c-2.csv in
# batterysim's equiv-circ-model repository (MIT), whose columns the fields name.
#   kfstream simulate config/battery.yaml --input 'current=random(-30,20,30s)' -o log.csv
#   kfstream replay config/battery.yaml log.csv -o estimates.csv
models:
  cell:
    parameters: {capacity: 30.5, R0: 0.00184, R1: 0.00317, tau: 100}  # Ah, ohm, ohm, s
    inputs: {current: {unit: A}}  # positive when charging
    define:
      open_circuit: 3.6566 + 0.7633*soc - 0.6816*soc^2 + 0.4306*soc^3 - 0.5737*exp(-20*soc)
    states:
      soc: {rate: current / (3600*capacity), process_std: 1e-4, initial: 0.6, initial_std: 0.1, min: 0, max: 1}
      polarisation: {unit: V, rate: (R1*current - polarisation) / tau, process_std: 0.001, initial: 0, initial_std: 0.01}
    measurements:
      voltage: {unit: V, equals: open_circuit + polarisation + R0*current, sensor_std: 0.01, range: [2, 5]}

streams:
  battery:
    model: cell
    step: 1s
    method: ukf
    sources:
      - {topic: lab/cell, time: Time(s), fields: {current: Current(A), voltage: Voltage(V)}}
