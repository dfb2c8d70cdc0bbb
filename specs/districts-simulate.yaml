# Reports from twelve coupled districts. It made data/districts_simulated.csv.
model: models/districts.yaml
data: {t0: 0, times: {to: 52}}
parameters:
  R0: 2
  g: 0.03
  rho[district]: [0.3, 0.5, 0.4, 0.6, 0.2, 0.5, 0.7, 0.3, 0.4, 0.6, 0.5, 0.3]
seed: 1
