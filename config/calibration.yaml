# yaml-language-server: $schema=kfstream.schema.json
# Recursive least squares: a load cell's offset, gain and temperature coefficient, from known loads.
# The unknowns are constant states and the regressors are inputs, so each estimate is the weighted
# least-squares fit to all the samples so far.
#   kfstream simulate config/calibration.yaml --input 'load=random(0,100,1s)' --input 'temperature=sine(10,30,3min)' -o log.csv
#   kfstream replay config/calibration.yaml log.csv -o estimates.csv
models:
  load_cell:
    inputs: {load: {unit: kg}, temperature: {unit: °C}}
    states:  # Give one a process_std to follow it as the cell ages.
      offset: {unit: mV, next: offset, initial: 0, initial_std: 1}
      gain: {unit: mV/kg, next: gain, initial: 0.2, initial_std: 0.05}
      warming: {unit: mV/K, next: warming, initial: 0, initial_std: 0.01}
    measurements:
      output:
        unit: mV
        equals: offset + gain*load + warming*(temperature - 20)
        sensor_std: 0.01 + 0.0002*load  # noisier samples weigh less

streams:
  cells:
    model: load_cell
    step: 1s
    publish: samples
    sources:
      - {topic: "bench/{cell}", time: ts, fields: {load: load_kg, temperature: temperature_c, output: output_mv}}
