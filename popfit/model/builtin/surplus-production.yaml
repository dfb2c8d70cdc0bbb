about: A fished stock's biomass, from a column `catch` and an index `cpue`. Reports MSY and depletion.
parameters:
  r: {start: 0.3, min: 0, max: 2, guess: 0.3 / spacing, about: intrinsic rate of increase, unit: per time unit}
  K: {start: 1000, min: 0, guess: 2 * highest(catch) + 10 * mean(catch), about: unfished biomass}
  q: {start: 0.001, min: 0, guess: highest(cpue) / K, about: catchability}
  sigma: {start: 0.05, min: 0, about: sd of the log process noise}
  tau: {start: 0.1, min: 0, guess: sd(diff(log(cpue))) / 2, about: sd of the log index error}
  shape: {fixed: 2, min: 0, about: shape of the production curve}  # Pella and Tomlinson's: 2 is Schaefer's
  depletion_0: {fixed: 1, min: 0, about: B / K in the first row}
let:
  production: r / (shape - 1) * B * (1 - (B / K)^(shape - 1))
  best_depletion: shape^(1 / (1 - shape))
t0: first
initial:
  B: {value: depletion_0 * K, about: biomass}
step:
  B: lognormal(log(max(B + production * dt - catch, 0.001 * K)), sigma)
track:
  depletion: {value: B / K, about: biomass as a share of K}
observe:
  cpue:
    about: abundance index
    value: lognormal(log(q * B), tau)
derived:
  B_MSY: {value: best_depletion * K, about: biomass at MSY}
  F_MSY: {value: r / shape, about: harvest rate at MSY, unit: per time unit}
  MSY: {value: F_MSY * B_MSY, about: maximum sustainable yield, unit: per time unit}
