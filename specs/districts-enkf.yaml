# The ensemble Kalman filter, on the data of districts.yaml, with the reporting rates known.
model: models/districts.yaml
data: {file: ../data/districts_simulated.csv, t0: 0}
parameters:
  R0: {start: 2}
  g: {start: 0.03}
  rho[district]: {fixed: [0.3, 0.5, 0.4, 0.6, 0.2, 0.5, 0.7, 0.3, 0.4, 0.6, 0.5, 0.3]}
method: enkf
seed: 1
