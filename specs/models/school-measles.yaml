about: Measles with school terms, in years, as in He, Ionides and King (2010). Needs the covariates pop and birthrate.
let:
  day: 365.25 * mod(t, 1)
  holiday: day < 7 or 100 < day < 115 or 199 < day < 252 or 300 < day < 308 or day > 356
  term_share: 0.7589
  contact: 1 + amplitude * if_else(holiday, -1, (1 - term_share) / term_share)  # averages 1 over the year
  leaving: (1 - exp(-(gamma + mu) * dt)) / dt  # the rate at which Euler steps empty I
  first_school_day: abs(mod(t, 1) - 251 / 365) < dt / 2
  mean_reports: rho * recovery
initial:
  S: round(S_0 * pop)
  E: round(E_0 * pop)
  I: round(I_0 * pop)
flows:
  entry: {to: S, rate: (1 - cohort) * birthrate + first_school_day * cohort * birthrate / dt}
  infection: {from: S, to: E, rate: R0 * leaving * contact * (I + iota)^alpha / pop, noise: sigma_se}
  onset: {from: E, to: I, rate: sigma}
  recovery: {from: I, rate: gamma}
  death_S: {from: S, rate: mu}
  death_E: {from: E, rate: mu}
  death_I: {from: I, rate: mu}
dt: 1 / 365.25
observe:
  cases: rounded_normal(mean_reports, sqrt((1 - rho) * mean_reports + (psi * mean_reports)^2))
parameters:
  R0: {start: 30, min: 0}
  amplitude: {start: 0.3, min: 0, max: 1}  # of the school-term forcing
  sigma: {start: 45, min: 0}
  gamma: {start: 73, min: 0}
  mu: {fixed: 0.02}
  alpha: {start: 1, min: 0}  # mixing exponent
  iota: {start: 0.5, min: 0}  # infectious visitors
  cohort: {start: 0.5, min: 0, max: 1}  # the share of children who join on the first day of school
  sigma_se: {start: 0.1, min: 0}
  rho: {start: 0.5, min: 0, max: 1}
  psi: {start: 0.3, min: 0}  # overdispersion of the reports
  S_0: {start: 0.035, min: 0, max: 1}
  E_0: {start: 3e-5, min: 0, max: 1}
  I_0: {start: 3e-5, min: 0, max: 1}
