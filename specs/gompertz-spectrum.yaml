# Spectrum matching, on data simulated with r = 0.3, K = 100 and sigma = 0.2. A spectrum leaves out the mean.
model: gompertz
data: ../data/gompertz_simulated.csv
parameters:
  tau: {fixed: 0.1}
  X_0: {fixed: 100}
method:
  name: synthetic
  simulations: 300
  intervals: wald
  probes:
    - {kind: mean, transform: log}
    - {kind: spectrum, transform: log}
seed: 1
