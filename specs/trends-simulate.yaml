# Makes data/trends_simulated.csv, with --simulations 20: each simulation draws a trend and a start of its own.
model: exponential
data:
  times: {to: 15}
parameters:
  r: {random: "normal(-0.03, 0.05)"}
  X_0: {random: "lognormal(log(200), 0.8)"}
  sigma: 0.08
  tau: 0.15
seed: 1
