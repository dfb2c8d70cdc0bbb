# Twenty sites, surveyed in different years. Each has its own trend and start, drawn from distributions that they share.
# effects.csv and effects.png give each site's values, which are shrunk most where its data are fewest.
model: exponential
data:
  file: ../data/trends_simulated.csv
  series: site
  t0: 2000
parameters:
  r: {random: "normal(mu, omega)"}
  X_0: {random: "lognormal(log(size), spread)"}
  mu: 0
  omega: {start: 0.1, min: 0}
  size: {start: 100, min: 0}
  spread: {start: 1, min: 0}
derived:
  yearly_change: 100 * (exp(r) - 1)
