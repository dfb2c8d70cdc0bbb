about: Overcompensating growth, chaotic at high r, counted with Poisson error. The expected count is phi N.
parameters:
  r:
    about: growth factor when rare
    unit: per step
    start: exp(3.8)
    min: 0
    guess: exp(max(-slope(diff(log(y + 0.5)), y) * mean(y), 0.1))
  sigma:
    about: sd of the log process noise
    start: 0.3
    min: 0
    guess: min(sd(diff(log(y + 0.5))), 0.5)
  phi: {start: 10, min: 0, guess: mean(y) / log(r), about: counts per unit of N}
  N_0: {start: 7, min: 0, guess: (first(y) + 0.5) / phi, about: population at t0}
let:
  e: normal(0, sigma)
initial:
  N: {value: N_0, about: population}
step:
  N: r * N * exp(-N + e)
observe:
  y: poisson(phi * N)
