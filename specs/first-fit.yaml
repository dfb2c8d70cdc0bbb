model:
  initial:
    S: {value: S_0, about: susceptible}
    I: {value: I_0, about: infectious}
  flows:
    infection: {from: S, to: I, rate: beta * I / 26060, unit: per week}
    recovery: {from: I, rate: 1 / 2}
  observe:
    cases: negbin(mean=infection / 2, size=k)  # half are reported
data: {file: ../data/measles_towns.csv, where: town == "Bexhill"}
parameters:
  beta: {start: 20, min: 0}
  S_0: {start: 1000, min: 0}
  I_0: {start: 2, min: 0}
  k: {start: 10, min: 0}
derived:
  R: 2 * beta * S_0 / 26060
method: trajectory
seed: 1
