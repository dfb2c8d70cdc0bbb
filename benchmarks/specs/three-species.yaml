# Three interacting species on the log scale: a linear Gaussian model of 16 parameters.
model:
  initial: {x1: 0, x2: 0, x3: 0}
  step:
    x1: a1 + b11 * x1 + b12 * x2 + b13 * x3 + normal(0, s1)
    x2: a2 + b21 * x1 + b22 * x2 + b23 * x3 + normal(0, s2)
    x3: a3 + b31 * x1 + b32 * x2 + b33 * x3 + normal(0, s3)
  observe:
    y1: normal(x1, tau)
    y2: normal(x2, tau)
    y3: normal(x3, tau)
data: {file: three_species.csv, t0: 0, times: {to: 100}}
parameters:
  a1: {start: 0.2, prior: "normal(0, 1)"}
  a2: {start: -0.1, prior: "normal(0, 1)"}
  a3: {start: 0.1, prior: "normal(0, 1)"}
  b11: {start: 0.7, prior: "normal(0, 1)"}
  b12: {start: -0.3, prior: "normal(0, 1)"}
  b13: {start: 0.1, prior: "normal(0, 1)"}
  b21: {start: 0.3, prior: "normal(0, 1)"}
  b22: {start: 0.6, prior: "normal(0, 1)"}
  b23: {start: -0.2, prior: "normal(0, 1)"}
  b31: {start: -0.1, prior: "normal(0, 1)"}
  b32: {start: 0.2, prior: "normal(0, 1)"}
  b33: {start: 0.7, prior: "normal(0, 1)"}
  s1: {start: 0.3, prior: "lognormal(-1.5, 0.7)"}
  s2: {start: 0.3, prior: "lognormal(-1.5, 0.7)"}
  s3: {start: 0.3, prior: "lognormal(-1.5, 0.7)"}
  tau: {start: 0.15, prior: "lognormal(-1.5, 0.7)"}
