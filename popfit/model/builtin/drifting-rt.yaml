about: Daily reports of an epidemic whose Rt drifts, with a reporting delay and weekday effects.
dimensions:
  day: [Mon, Tue, Wed, Thu, Fri, Sat, Sun]
parameters:
  latent: {fixed: 3, min: 0, about: mean latent period, unit: days}
  infectious: {fixed: 3, min: 0, about: mean infectious period, unit: days}
  delay: {fixed: 6, min: 0, about: mean delay from onset to report, unit: days}
  rho: {fixed: 0.25, min: 0, max: 1, about: share of infections reported}
  Rt_0: {start: 1.5, min: 0, about: Rt at t0}
  incidence_0: {start: 20, min: 0, guess: (first(cases) + 1) / rho, about: infections before t0, unit: per day}
  sigma: {start: 0.1, min: 0, about: sd of a day's change in log Rt}
  k: {start: 20, min: 0, about: negative binomial size}  # smaller is noisier
  share[day]: {start: 1, simplex: week, about: share of a week's reports}
initial:
  E: {value: incidence_0 * latent, about: latent}
  I: {value: incidence_0 * infectious, about: infectious}
  unreported: {value: incidence_0 * delay, about: awaiting a report}
  Rt: {value: Rt_0, about: reproduction number}
step:
  Rt: Rt * exp(normal(0, sigma * sqrt(dt)))
flows:
  infection: {to: E, rate: Rt * I / infectious}
  onset: {from: E, to: [I, unreported], rate: 1 / latent}
  recovery: {from: I, rate: 1 / infectious}
  report: {from: unreported, rate: 1 / delay, stages: 2}
dt: 0.25
observe:
  cases: negbin(mean=rho * 7 * share[weekday(t)] * report, size=k)
