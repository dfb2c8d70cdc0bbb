# Five species in a ring, each helped by the one before and harmed by the one after. All 35 parameters are fitted.
model:
  dimensions: {species: [a, b, c, d, e]}
  initial:
    x[species]: level[species]
  step:
    x[species]: level[species] + sum(B[species, j] * (x[j] - level[j]) for j in species) + normal(0, sigma[species])
  observe:
    y[species]: poisson(exp(x[species]))
data: {t0: 0, times: {to: 200}}
parameters:
  level[species]: 3
  sigma[species]: {start: 0.3, min: 0}
  B[species, species]: 0
  B[a, a]: 0.6
  B[a, e]: 0.2
  B[a, b]: -0.2
  B[b, b]: 0.6
  B[b, a]: 0.2
  B[b, c]: -0.2
  B[c, c]: 0.6
  B[c, b]: 0.2
  B[c, d]: -0.2
  B[d, d]: 0.6
  B[d, c]: 0.2
  B[d, e]: -0.2
  B[e, e]: 0.6
  B[e, d]: 0.2
  B[e, a]: -0.2
