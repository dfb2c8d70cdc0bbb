about: The sir model with a latent stage, E. Needs the population size N.
extends: sir
parameters:
  sigma: {start: 1, min: 0, guess: 1 / spacing, about: rate of becoming infectious, unit: per time unit}
  beta:
    guess: (gamma + max(slope(log(rise(cases) + 1), t), 0.2 * gamma))^2 / (gamma * S_0)
  E_0: {fixed: 0, min: 0, max: 1, about: latent share at t0}
initial:
  S: S_0 * (N - E - I)
  E: {value: E_0 * N, about: latent}
  R: (1 - S_0) * (N - E - I)
flows:
  infection: {from: S, to: E, rate: beta * I / N}
  onset: {from: E, to: I, rate: sigma}
  death_E: {from: E, rate: mu}
derived:
  R0: beta * sigma / ((sigma + mu) * (gamma + mu))
