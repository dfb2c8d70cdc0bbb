model:
  initial: {x: 4}
  step: {x: x + r + normal(0, sigma)}
  observe: {y: normal(x, tau)}
data: {times: {to: 30}}
parameters:
  r: {random: normal(mu, omega)}
  mu: 0.02
  omega: {start: 0.05, min: 0}
  sigma: {start: 0.1, min: 0}
  tau: {start: 0.15, min: 0}
