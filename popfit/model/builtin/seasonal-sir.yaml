about: The sir model with seasonal transmission, imported infections and noise on the force of infection. Needs N.
extends: sir
parameters:
  beta: null
  beta1: &weight
    about: weight of a seasonal B-spline
    unit: per time unit
    start: 2
    min: 0
    guess: 1.2 * gamma / S_0
  beta2: *weight
  beta3: *weight
  period: {fixed: 1, min: 0, about: length of a year in units of t}
  iota: {start: 1, min: 0, about: infectious visitors}
  sigma: {start: 0.05, min: 0, about: sd of the noise in transmission}
let:
  beta:
    about: transmission rate
    unit: per time unit
    value: periodic_spline(t, beta1, beta2, beta3, period=period, degree=2)
flows:
  infection: {from: S, to: I, rate: beta * (I + iota) / N, noise: sigma}
derived:
  R0: (beta1 + beta2 + beta3) / 3 / (gamma + mu)
