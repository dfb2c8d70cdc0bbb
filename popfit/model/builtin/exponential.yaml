about: Density-independent growth, the null model against which density dependence is tested.
parameters:
  r: {start: 0.02, guess: "slope(log(y), t)", about: growth rate, unit: per time unit}
  sigma: {start: 0.1, min: 0, guess: sd(diff(log(y))) / 2, about: sd of the log process noise}
  tau: {start: 0.1, min: 0, guess: sd(diff(log(y))) / 2, about: sd of the log observation error}
  X_0: {start: 100, min: 0, guess: first(y), about: population at t0}
initial:
  X: {value: X_0, about: population}
step:
  X: lognormal(log(X) + r * dt, sigma)
observe:
  y: lognormal(log(X), tau)
