about: Density-dependent growth whose shape is estimated too. P is the log of the population.
parameters:
  theta: {start: 1, min: 0, about: shape of density dependence}  # 1 is the Ricker curve
  r0:
    about: growth rate when rare
    unit: per step
    start: 0.2
    min: 0
    guess: min(max(-slope(diff(log(y)), y) * median(y), 0.05), 1.5)
  K: {start: 1000, min: 0, guess: median(y), about: carrying capacity}
  Q: {start: 0.01, min: 0, guess: sd(diff(log(y)))^2 / 3, about: variance of the log process noise}
  R: {start: 0.04, min: 0, guess: sd(diff(log(y)))^2 / 3, about: variance of the log observation error}
initial:
  P: {value: flat(log(K / 10)), about: log of the population}
step:
  P: normal(P + r0 * (1 - (exp(P) / K)^theta), sqrt(Q))
observe:
  y: lognormal(P, sqrt(R))
