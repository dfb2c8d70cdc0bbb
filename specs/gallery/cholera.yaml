# Cholera deaths in Dhaka, 1891 to 1940, in years: the SIRS model of King and others (2008), from round guesses.
model:
  let:
    contact: exp(periodic_spline(t - 1 / 12, b1, b2, b3, b4, b5, b6) + beta_trend * (t - 1916.08))
    reservoir: exp(periodic_spline(t - 1 / 12, o1, o2, o3, o4, o5, o6))
    infected: S * (reservoir * dt + (contact * dt + normal(0, sigma * sqrt(dt))) * I / pop)
    born: (growth + delta * pop) * dt
    waning: 3 * epsilon * dt  # immunity passes through three stages
    dying: delta * dt
  initial:
    S: S_0 * pop
    I: I_0 * pop
    R1: R1_0 * pop
    R2: R2_0 * pop
    R3: R3_0 * pop
  step:
    S: max(0, (1 - dying) * S + born - infected + waning * R3)
    I: max(0, (1 - dying - (m + gamma) * dt) * I + infected)
    R1: (1 - dying - waning) * R1 + gamma * dt * I
    R2: (1 - dying - waning) * R2 + waning * R1
    R3: (1 - dying - waning) * R3 + waning * R2
  accumulate:
    cholera_deaths: m * I * dt
  dt: 1 / 240
  observe:
    deaths: normal(cholera_deaths, tau * cholera_deaths)
data: {file: ../../data/dhaka_cholera.csv, t0: 1891}
covariates: ../../data/dhaka_population.csv
parameters:
  gamma: {start: 25, min: 0}  # recovery
  epsilon: {start: 10, min: 0}  # loss of immunity
  m: {start: 0.2, min: 0}  # death from cholera
  delta: {fixed: 0.02}  # other deaths
  sigma: {start: 3, min: 0}
  tau: {start: 0.3, min: 0}
  beta_trend: -0.005
  b1: 0
  b2: 4
  b3: 0
  b4: 4
  b5: 4
  b6: 4
  o1: -5
  o2: -5
  o3: -5
  o4: -5
  o5: -5
  o6: -5
  S_0: {start: 0.6, simplex: initial}
  I_0: {start: 0.3, simplex: initial}
  R1_0: {start: 0.03, simplex: initial}
  R2_0: {start: 0.03, simplex: initial}
  R3_0: {start: 0.04, simplex: initial}
seed: 2
