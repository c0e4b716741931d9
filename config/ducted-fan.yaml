# yaml-language-server: $schema=kfstream.schema.json
# The ducted fan of Murray's Caltech course CDS 110b, with made-up values. An extended filter finds the
# pitch and all three speeds from the position and the two forces.
#   kfstream simulate config/ducted-fan.yaml --input 'f1=sine(-0.2,0.2,4s)' --input f2=39.2 -o log.csv
#   kfstream replay config/ducted-fan.yaml log.csv -o estimates.csv
models:
  fan:
    parameters: {m: 4, J: 0.0475, r: 0.25, g: 9.8, c: 0.05, l: 0.05, c_pitch: 0.01}
    inputs: {f1: {unit: N}, f2: {unit: N}}  # across the fan's axis, and along it
    define:
      force_x: f1*cos(pitch) - f2*sin(pitch)
      force_y: f1*sin(pitch) + f2*cos(pitch) - m*g
      torque: r*f1 - m*g*l*sin(pitch)
    states:
      x: {unit: m, rate: vx}
      y: {unit: m, rate: vy}
      pitch: {unit: rad, rate: spin, initial: 0, initial_std: 0.05}
      vx: {unit: m/s, rate: (force_x - c*vx) / m, process_std: 0.05, initial: 0, initial_std: 0.1}
      vy: {unit: m/s, rate: (force_y - c*vy) / m, process_std: 0.05, initial: 0, initial_std: 0.1}
      spin: {unit: rad/s, rate: (torque - c_pitch*spin) / J, process_std: 0.05, initial: 0, initial_std: 0.1}
    measurements:
      camera_x: {equals: x, sensor_std: 0.005}
      camera_y: {equals: y, sensor_std: 0.005}

streams:
  fan:
    model: fan
    step: 20ms
    method: ekf  # or ukf
    sources:
      - {topic: lab/fan, time: ts, fields: {camera_x: x, camera_y: y, f1: f1, f2: f2}}
