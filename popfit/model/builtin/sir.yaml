about: Susceptible, infectious, recovered. Cases are reported as they recover. Needs the population size N.
parameters:
  N: {fixed: true, min: 0, about: population size}
  gamma: {start: 1, min: 0, guess: 1 / spacing, about: recovery rate, unit: per time unit}
  beta:
    about: transmission rate
    unit: per time unit
    start: 2
    min: 0
    guess: (gamma + max(slope(log(rise(cases) + 1), t), 0.2 * gamma)) / S_0
  mu: {fixed: 0, min: 0, about: birth and death rate, unit: per time unit}
  rho:
    about: share of cases reported
    start: 0.5
    min: 0
    max: 1
    guess: min(sum(cases) / (0.7 * N * S_0), 0.9)
  k: {start: 10, min: 0, about: negative binomial size}  # smaller is noisier
  S_0: {fixed: 1, min: 0, max: 1, about: susceptible share of the uninfected at t0}
  I_0:
    about: infectious share at t0
    start: 0.001
    min: 0
    max: 1
    guess: min(max(first(cases), 1) / (rho * N), 0.1)
initial:
  S: {value: S_0 * (N - I), about: susceptible}
  I: {value: I_0 * N, about: infectious}
  R: {value: (1 - S_0) * (N - I), about: recovered}
flows:
  birth: {to: S, rate: mu * N}
  infection: {from: S, to: I, rate: beta * I / N}
  recovery: {from: I, to: R, rate: gamma}
  death_S: {from: S, rate: mu}
  death_I: {from: I, rate: mu}
  death_R: {from: R, rate: mu}
observe:
  cases: negbin(mean=rho * recovery, size=k)
derived:
  R0: {value: beta / (gamma + mu), about: basic reproduction number}
