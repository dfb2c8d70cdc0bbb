# An epidemic with waning immunity, in twelve districts along a valley. A step is one generation of infections.
dimensions: {district: 12}
let:
  nearby[district]: mean(I[j] for j in district if abs(j - district) == 1)
  force[district]: R0 * gamma(100, 100) * ((1 - g) * I[district] + g * nearby[district]) / 20000
  infected[district]: binomial(S[district], 1 - exp(-force[district]))
  waned[district]: binomial(R[district], 0.06)
initial:
  S[district]: 20000 - I[district]
  I[district]: 0
  I[6]: 50
  R[district]: 0
step:
  S[district]: S[district] - infected[district] + waned[district]
  I[district]: infected[district]
  R[district]: R[district] + I[district] - waned[district]
observe:
  cases[district]: negbin(rho[district] * I[district] + 0.1, 20)
parameters:
  R0: {start: 1.5, min: 0}
  g: {start: 0.1, min: 0, max: 1}  # the share of contacts that are with the neighbouring districts
  rho[district]: {start: 0.5, min: 0, max: 1}
