# yaml-language-server: $schema=kfstream.schema.json
# The TCLab board: two heaters, each with a temperature sensor. Only the first sensor is read, and T2 is
# estimated. The field names are the columns of mimo_steps_1s.txt in APMonitor's arduino repository
# (Apache-2.0), and U, Us, alpha1, alpha2 and tau were fitted to that recording.
#   kfstream simulate config/tclab.yaml --input 'Q1=random(0,100,1min)' --input 'Q2=random(0,100,90s)' --initial T1=21 -o log.csv
#   kfstream replay config/tclab.yaml log.csv -o estimates.csv
models:
  board:
    parameters:
      U: 4.2          # W/m2/K, to the air
      Us: 11          # W/m2/K, between the heaters
      alpha1: 0.0067  # W for each % of power
      alpha2: 0.0031
      tau: 20         # s, the sensors' lag
      capacity: 2     # J/K
      outer: 1e-3     # m2
      inner: 2e-4     # m2, facing the other heater
      radiation: 5.103e-8  # an emissivity of 0.9, times the Stefan-Boltzmann constant
    inputs: {Q1: {unit: "%"}, Q2: {unit: "%"}}
    define:
      glow1: radiation * (H1 + 273.15)^4
      glow2: radiation * (H2 + 273.15)^4
      glow_air: radiation * (Ta + 273.15)^4
      exchange: inner * (Us*(H2 - H1) + glow2 - glow1)
      loss1: outer * (U*(H1 - Ta) + glow1 - glow_air)
      loss2: outer * (U*(H2 - Ta) + glow2 - glow_air)
    states:
      H1: {unit: °C, rate: (alpha1*Q1 - loss1 + exchange) / capacity, process_std: 0.1, initial: 21, initial_std: 1}
      H2: {unit: °C, rate: (alpha2*Q2 - loss2 - exchange) / capacity, process_std: 0.1, initial: 21, initial_std: 1}
      T1: {unit: °C, rate: (H1 - T1) / tau, process_std: 0.02}
      T2: {unit: °C, rate: (H2 - T2) / tau, process_std: 0.02, initial: 21, initial_std: 1}
      Ta: {unit: °C, rate: 0, process_std: 0.01, initial: 21, initial_std: 1}  # the air
    measurements:
      sensor1: {equals: T1, sensor_std: 0.1}

streams:
  tclab:
    model: board
    step: 1s
    sources:
      - topic: lab/tclab
        time: Time (sec)
        fields: {Q1: Heater 1 (%), Q2: Heater 2 (%), sensor1: Temperature 1 (degC)}
