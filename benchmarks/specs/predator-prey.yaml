# Lotka and Volterra's equations: an ODE of 8 parameters.
model:
  initial: {H: H_0, P: P_0}
  ode:
    H: (growth - attack * P) * H
    P: (gain * H - death) * P
  observe:
    prey: lognormal(log(H), sd_prey)
    predators: lognormal(log(P), sd_predators)
data: {file: predator_prey.csv, t0: 0, times: {to: 20}}
parameters:
  growth: {start: 0.55, prior: "lognormal(log(0.7), 0.5)"}
  attack: {start: 0.03, prior: "lognormal(log(0.03), 0.5)"}
  death: {start: 0.8, prior: "lognormal(log(0.7), 0.5)"}
  gain: {start: 0.025, prior: "lognormal(log(0.03), 0.5)"}
  H_0: {start: 30, prior: "lognormal(log(20), 1)"}
  P_0: {start: 5, prior: "lognormal(log(10), 1)"}
  sd_prey: {start: 0.25, prior: "lognormal(-1, 1)"}
  sd_predators: {start: 0.25, prior: "lognormal(-1, 1)"}
