# Measles in London, 1950 to 1963, at the estimates of He, Ionides and King (2010). `popfit loglik` takes seconds.
model: models/school-measles.yaml
data: ../data/london_measles.csv
covariates: ../data/london_covariates.csv
parameters:
  R0: 56.8
  amplitude: 0.554
  sigma: 28.9
  gamma: 30.4
  alpha: 0.976
  iota: 2.9
  cohort: 0.557
  sigma_se: 0.0878
  rho: 0.488
  psi: 0.116
  S_0: 0.0297
  E_0: 5.17e-5
  I_0: 5.14e-5
method: {name: particle, particles: 5000, replicates: 4}
seed: 1
