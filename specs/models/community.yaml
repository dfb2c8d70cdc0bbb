about: Three interacting species, counted with Poisson error. x is the log of each one's expected count.
dimensions:
  species: [grazer, rival, predator]
parameters:
  level[species]: 2  # the equilibrium of x
  B[species, species]: 0  # the effect of the second species on the first, a year later
  sigma: {start: 0.3, min: 0}  # sd of the process noise
initial:
  x[species]: level[species]
step:
  x[species]: level[species] + sum(B[species, j] * (x[j] - level[j]) for j in species) + normal(0, sigma)
observe:
  count[species]: poisson(exp(x[species]))
