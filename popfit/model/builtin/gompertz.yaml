about: Density-dependent growth that is linear on the log scale, so the Kalman filter is exact.
parameters:
  r:
    about: rate of return to K
    unit: per time unit
    start: 0.1
    min: 0
    guess: min(max(-slope(diff(log(y)), log(y)) / 2, 0.02), 1) / spacing
  K: {start: 1, min: 0, guess: median(y), about: carrying capacity}
  sigma: {start: 0.1, min: 0, guess: sd(diff(log(y))) / 2, about: sd of the log process noise}
  tau: {start: 0.1, min: 0, guess: sd(diff(log(y))) / 2, about: sd of the log observation error}
  X_0: {start: 1, min: 0, guess: first(y), about: population at t0}
let:
  S: exp(-r * dt)
initial:
  X: {value: X_0, about: population}
step:
  X: lognormal((1 - S) * log(K) + S * log(X), sigma)
observe:
  y: lognormal(log(X), tau)
