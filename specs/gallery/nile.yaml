# The Nile's flow at Aswan as a random walk seen with error: the local level model of Durbin and Koopman (2012).
model:
  initial: {level: flat}
  step: {level: "level + normal(0, sqrt(level_variance))"}
  observe: {volume: "normal(level, sqrt(error_variance))"}
data: ../../data/nile.csv
parameters:
  level_variance: {start: 1000, min: 0}
  error_variance: {start: 10000, min: 0}
