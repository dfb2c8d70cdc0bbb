# A random walk with drift in the log counts, seen with error. The values are the truth; the jobs start elsewhere.
model: exponential
data: {file: long_trend.csv, t0: 0, times: {to: 1000}}
parameters: {r: 0.005, sigma: 0.1, tau: 0.1, X_0: 55}
