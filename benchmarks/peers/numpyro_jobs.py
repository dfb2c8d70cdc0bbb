"""Time NumPyro's NUTS:  python numpyro_jobs.py JOB DATA_FOLDER REPEATS

The states are integrated out by a Kalman filter, so NUTS sees only the parameters. It starts at the true values and
learns a dense metric. Its warm-up and its draws are one compiled loop, and the compiling is not timed. The times are
for 1,000 effective draws.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import init_to_value
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from scipy import stats

WARMUP, DRAWS = 300, 700
ENOUGH_SECONDS = 5  # after which two repeats will do
STEPS_A_ROW = 4  # of the Runge-Kutta method: far rougher than popfit's solver, but enough for this posterior


def columns(file: Path, *names: str) -> np.ndarray:
    table = np.genfromtxt(file, delimiter=",", names=True)
    return np.column_stack([table[name] for name in names])


def observe(loglik: jax.Array) -> None:
    numpyro.factor("data", numpyro.deterministic("loglik", loglik))


def gompertz(folder: Path):
    log_y = np.log(columns(folder / "gompertz.csv", "Y")[:, 0])

    def model() -> None:
        decay = jnp.exp(-numpyro.sample("r", dist.Uniform(0.01, 1)))
        sigma, tau = (numpyro.sample(name, dist.Uniform(0.01, 0.3)) for name in ("sigma", "tau"))

        def update(state, y):
            mean, variance = decay * state[0], decay**2 * state[1] + sigma**2
            innovation, total = y - mean, variance + tau**2
            return (mean + variance / total * innovation, variance * tau**2 / total), (innovation, total)

        innovations, totals = jax.lax.scan(update, (0.0, 0.0), log_y)[1]
        observe(dist.Normal(0, jnp.sqrt(totals)).log_prob(innovations).sum() - log_y.sum())

    return model, {"r": 0.1, "sigma": 0.1, "tau": 0.1}


def predator_prey(folder: Path):
    y = columns(folder / "predator_prey.csv", "prey", "predators")

    def model() -> None:
        growth, attack, death, gain = numpyro.sample("rates", dist.LogNormal(np.log([0.7, 0.03, 0.7, 0.03]), 0.5))
        start = numpyro.sample("start", dist.LogNormal(np.log([20.0, 10.0]), 1))
        sd = numpyro.sample("sd", dist.LogNormal(-np.ones(2), 1))

        def slope(x):
            return jnp.array([growth - attack * x[1], gain * x[0] - death]) * x

        def step(x, _):
            h = 1 / STEPS_A_ROW
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
            return x, x

        path = jax.lax.scan(step, start, length=len(y) * STEPS_A_ROW)[1][STEPS_A_ROW - 1 :: STEPS_A_ROW]
        observe(dist.LogNormal(jnp.log(path), sd, validate_args=False).log_prob(y).sum())

    return model, {"rates": np.array([0.55, 0.03, 0.8, 0.025]), "start": np.array([30.0, 5]), "sd": np.full(2, 0.25)}


def three_species(folder: Path):
    y = columns(folder / "three_species.csv", "y1", "y2", "y3")

    def model() -> None:
        a, b = numpyro.sample("a", dist.Normal(np.zeros(3))), numpyro.sample("b", dist.Normal(np.zeros((3, 3))))
        s, tau = (
            numpyro.sample("s", dist.LogNormal(np.full(3, -1.5), 0.7)),
            numpyro.sample("tau", dist.LogNormal(-1.5, 0.7)),
        )

        def update(state, row):
            """One observation at a time, which is quicker than a call to LAPACK for so small a matrix."""
            mean, variance, found = a + b @ state[0], b @ state[1] @ b.T + jnp.diag(s**2), []
            for k in range(3):
                innovation, total = row[k] - mean[k], variance[k, k] + tau**2
                gain = variance[k] / total
                mean, variance = mean + gain * innovation, variance - jnp.outer(gain, variance[k])
                found.append([innovation, total])
            return (mean, variance), jnp.array(found)

        innovations, totals = jax.lax.scan(update, (jnp.zeros(3), jnp.zeros((3, 3))), y)[1].T
        observe(dist.Normal(0, jnp.sqrt(totals), validate_args=False).log_prob(innovations).sum())

    b = np.array([[0.7, -0.3, 0.1], [0.3, 0.6, -0.2], [-0.1, 0.2, 0.7]])
    return model, {"a": np.array([0.2, -0.1, 0.1]), "b": b, "s": np.full(3, 0.3), "tau": 0.15}


def least_effective_size(draws: list[np.ndarray]) -> float:
    """The least bulk effective sample size of any parameter."""
    table = np.column_stack([np.reshape(each, (DRAWS, -1)) for each in draws])
    scores = stats.norm.ppf((stats.rankdata(table, axis=0) - 3 / 8) / (DRAWS + 1 / 4))
    return float(effective_sample_size(scores.reshape(2, DRAWS // 2, -1)).min())


def main() -> None:
    numpyro.enable_x64()
    jobs = {"mcmc-gompertz": gompertz, "mcmc-ode": predator_prey, "mcmc-kalman": three_species}
    model, truth = jobs[sys.argv[1]](Path(sys.argv[2]))
    info = initialize_model(jax.random.key(0), model, init_strategy=init_to_value(values=truth))
    begin, advance = hmc(info.potential_fn, algo="NUTS")
    first = begin(info.param_info, WARMUP, dense_mass=True, rng_key=jax.random.key(0))

    def run(state):
        return jax.lax.scan(lambda state, _: (new := advance(state), new.z), state, length=WARMUP + DRAWS)[1]

    compiled, natural = jax.jit(run).lower(first).compile(), jax.jit(jax.vmap(info.postprocess_fn))
    seconds, loglik, thousands = [], [], []
    while len(seconds) < (2 if sum(seconds) > ENOUGH_SECONDS else int(sys.argv[3])):
        state = first._replace(rng_key=jax.random.key(len(seconds) + 1))
        began = time.perf_counter()
        points = jax.block_until_ready(compiled(state))
        seconds.append(time.perf_counter() - began)
        draws = {name: np.asarray(each[WARMUP:]) for name, each in natural(points).items()}
        loglik.append(float(draws.pop("loglik").mean()))
        thousands.append(least_effective_size(list(draws.values())) / 1000)
    for_a_thousand = [each / np.mean(thousands) for each in seconds]
    print(json.dumps({"seconds": for_a_thousand, "loglik": loglik, "version": numpyro.__version__}))


if __name__ == "__main__":
    main()
