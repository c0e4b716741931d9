# yaml-language-server: $schema=kfstream.schema.json
# Ship positioning, along one axis. Wind and current are one unknown force, added as a state, which
# a controller can then cancel. The values are made up.
#   kfstream simulate config/ship.yaml --input 'thrust=square(-100,100,4min)' -o log.csv
#   kfstream replay config/ship.yaml log.csv -o estimates.csv
models:
  surge:
    parameters: {mass: 7000, drag: 50, quadratic_drag: 8}  # t, kN per m/s, kN per (m/s)^2
    inputs: {thrust: {unit: kN}}
    define:
      resistance: drag*speed + quadratic_drag*speed*abs(speed)
    states:
      position: {unit: m, rate: speed}
      speed: {unit: m/s, rate: (thrust + weather - resistance) / mass, process_std: 0.002, initial: 0, initial_std: 0.3}
      weather: {unit: kN, rate: 0, process_std: 1, initial: 0, initial_std: 50}
    measurements:
      fix: {equals: position, sensor_std: 0.5}

streams:
  ship:
    model: surge
    step: 1s
    sources:  # two topics feed one filter
      - {topic: vessel/thrusters, time: ts, fields: {thrust: surge_kn}}
      - {topic: vessel/gnss, time: ts, fields: {fix: along_m}}
