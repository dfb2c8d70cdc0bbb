"""Euler-multinomial and Gillespie flows, against closed forms and each engine against the other."""

import numpy as np
import pytest
from engines.fit import assert_counts_follow, assert_mean, assert_same_law
from engines.rigs import ENGINES, problem_of, simulate, started
from scipy import linalg, stats

from popfit.engines.flows import FAULT

SIZE = 20_000
EXITS = {
    "initial": {"A": "n", "B": 0, "C": 0},
    "flows": {
        "to_b": {"from": "A", "to": "B", "rate": "b"},
        "to_c": {"from": "A", "to": "C", "rate": "c"},
        "lost": {"from": "A", "rate": "d"},
    },
    "observe": {"y": "poisson(lost)"},
}
IMMIGRATION = {
    "initial": {"A": 0},
    "flows": {"arrival": {"to": "A", "rate": "inflow"}, "death": {"from": "A", "rate": "d"}},
    "observe": {"y": "poisson(arrival)"},
}
EPIDEMIC = {
    "initial": {"S": "0.6 * N", "E": "0.0105 * N", "I": "0.0105 * N", "R": "0.379 * N"},
    "flows": {
        "infection": {"from": "S", "to": "E", "rate": "beta * (I + 0.5)^0.97 / N", "noise": "sigma"},
        "vaccination": {"from": "S", "to": "R", "rate": 0.01},
        "onset": {"from": "E", "to": "I", "rate": 2},
        "recovery": {"from": "I", "to": "R", "rate": 1},
        "waning": {"from": "R", "to": "S", "rate": 0.1},
    },
    "dt": 0.2,
    "observe": {"y": "negbin(0.5 * recovery + 0.1, 5)"},
}
SIMULATORS = [{"dt": 0.25}, {"simulator": "gillespie"}]


def epidemic(times=(1, 2, 3, 4, 5), **columns):
    return problem_of(EPIDEMIC, times, {"N": 1000, "beta": 4, "sigma": 0.3}, **columns)


@pytest.mark.parametrize(
    ("simulator", "n", "b", "c", "d"),
    [
        *[(simulator, 30, *rates) for simulator in SIMULATORS for rates in [(0.3, 0.1, 0.2), (0.01, 3, 0), (0, 0, 1)]],
        *[(SIMULATORS[0], n, *rates) for n in (1, 4000, 10**9) for rates in [(0.3, 0.1, 0.2), (1, 1e-3, 1e-6)]],
    ],
)
def test_competing_exits_are_multinomial(engine, simulator, n, b, c, d):
    problem = problem_of(EXITS | simulator, [1, 2], {"n": n, "b": b, "c": c, "d": d})
    found, whole = simulate(problem, engine, SIZE), b + c + d
    lost, staying = found["lost"].sum(axis=0), np.exp(-2 * whole)
    np.testing.assert_array_equal(found["A"][1] + found["B"][1] + found["C"][1] + lost, n)
    assert_counts_follow(found["A"][1], stats.binom(n, staying))
    for count, rate in ((found["B"][1], b), (found["C"][1], c), (lost, d)):
        assert_counts_follow(count, stats.binom(n, (1 - staying) * rate / whole))
    shares = (1 - staying) * np.array([b, c]) / whole
    assert_mean((found["B"][1] - n * shares[0]) * (found["C"][1] - n * shares[1]), -n * shares.prod())


@pytest.mark.parametrize("inflow", [0.2, 40])
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_immigration_and_death_leave_a_poisson_count(engine, simulator, inflow):
    found = simulate(problem_of(IMMIGRATION | simulator, [1, 2], {"inflow": inflow, "d": 0.7}), engine, SIZE)
    kept = 0.25 * np.exp(-0.7 * 0.25 * np.arange(8)).sum() if "dt" in simulator else -np.expm1(-1.4) / 0.7
    assert_counts_follow(found["A"][1], stats.poisson(inflow * kept))
    assert_counts_follow(found["arrival"][1], stats.poisson(inflow))


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_window_is_not_widened_by_an_early_start_or_an_omitted_row(engine, simulator):
    problem = problem_of(IMMIGRATION | simulator, [3, 4, 5, 8], {"inflow": 2, "d": 0.7})
    for counts in simulate(problem, engine, SIZE)["arrival"]:
        assert_counts_follow(counts, stats.poisson(2))


@pytest.mark.parametrize("sigma", [0.05, 0.4, 3])
def test_gamma_noise(engine, sigma):
    flows = {"arrival": {"to": "A", "rate": 9, "noise": "sigma"}, "death": {"from": "B", "rate": 0.8, "noise": "sigma"}}
    model = {"initial": {"A": 0, "B": 50}, "flows": flows, "dt": 0.25, "observe": {"y": "poisson(A)"}}
    found, shape = simulate(problem_of(model, [1, 2], {"sigma": sigma}), engine, SIZE), 2 / sigma**2
    assert_counts_follow(found["A"][1], stats.nbinom(shape, shape / (shape + 18)))
    # Falling factorial moments of the survivors are values of the noise's Laplace transform.
    left = found["B"][1]
    assert_mean(left, 50 * (1 + 0.8 * sigma**2) ** -shape)
    assert_mean(left * (left - 1), 50 * 49 * (1 + 1.6 * sigma**2) ** -shape)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_rates_follow_a_covariate(engine, simulator, tmp_path):
    (table := tmp_path / "inflow.csv").write_text("time,inflow\n0,2\n0.5,0\n1.25,12\n2,1\n")
    covariates = {"file": str(table), "interpolate": "constant"}
    found = simulate(problem_of(IMMIGRATION | simulator, [1, 2], {"d": 1}, covariates=covariates), engine, SIZE)
    for counts, mean in zip(found["arrival"], [1, 9], strict=True):
        assert_counts_follow(counts, stats.poisson(mean))


@pytest.mark.parametrize(("size", "beta", "sigma"), [(7, 4, 0.3), (1001, 1e6, 5), (10**7 + 3, 4, 0), (10**12, 30, 1)])
def test_compartments_stay_whole_and_keep_their_total(engine, size, beta, sigma):
    found = simulate(epidemic(), engine, 2000, N=size, beta=beta, sigma=sigma)
    states = np.array([found[name] for name in "SEIR"])
    assert np.all((states >= 0) & (states == np.floor(states)))
    np.testing.assert_array_equal(states.sum(axis=0), size)


@pytest.mark.parametrize("size", [40, 3000, 10**6])
def test_the_engines_simulate_the_same_epidemic(size):
    first, second = (simulate(epidemic(), engine, SIZE, N=size) for engine in ENGINES)
    for name in first:
        assert_same_law(first[name][-1], second[name][-1])


def test_the_engines_filter_the_same_epidemic():
    problem, logliks = epidemic(y=[5, 11, np.nan, 30, 41]), np.zeros((2, 60))
    for engine, found in zip(ENGINES, logliks, strict=True):
        system = started(problem, engine, 300)
        for seed in range(len(found)):
            system.start(system.inputs, seed)
            found[seed] = system.kernel.loglik[: system.kernel.filter(0, 5)].sum()
    assert_mean(np.subtract(*np.exp(logliks - logliks.mean())), 0)


def test_a_small_outbreak_follows_its_master_equation(engine):
    flows = {"infection": {"from": "S", "to": "I", "rate": "0.3 * I"}, "recovery": {"from": "I", "rate": 0.8}}
    model = {"initial": {"S": 8, "I": 1}, "flows": flows, "simulator": "gillespie", "observe": {"y": "poisson(I)"}}
    generator = np.zeros((90, 90))  # a state is 10 S + I
    for s, i in [(a, b) for a in range(9) for b in range(1, 10 - a)]:
        for change, rate in ((-9, 0.3 * s * i), (-1, 0.8 * i)):
            generator[10 * s + i, [10 * s + i + change, 10 * s + i]] += rate, -rate
    chances = np.maximum(linalg.expm(2 * generator)[81], 0)
    found = simulate(problem_of(model, [0.5, 2]), engine, SIZE)
    assert_counts_follow(10 * found["S"][1] + found["I"][1], stats.rv_discrete(values=(range(90), chances)))


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("wrong", [{"b": -1e-9}, {"c": np.nan}, {"d": np.inf}, {"n": -3}, {"n": np.nan}])
def test_an_impossible_rate_or_start_freezes_the_particle(engine, simulator, wrong):
    system = started(problem_of(EXITS | simulator, [1, 2], {"n": 30, "b": 1, "c": 1, "d": 1}), engine, 50, **wrong)
    assert system.kernel.filter(0, 2) == 1
    assert (system.kernel.loglik[0], system.kernel.faults[0]) == (-np.inf, 50)
    np.testing.assert_array_equal(system.columns()[FAULT], -1 if "n" in wrong else 1)
    np.testing.assert_array_equal(system.columns()["A"], wrong.get("n", 30))


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_only_the_particles_with_a_negative_rate_are_lost(engine, simulator):
    model = IMMIGRATION | simulator | {"initial": {"A": "poisson(3)"}, "let": {"inflow": "4.5 - A"}}
    system = started(problem_of(model, [1, 2], {"d": 0}), engine, 1000)
    doomed, start = system.columns()["A"] >= 5, system.columns()["A"]
    counts = system.kernel.simulate(0, 1)[0, 0]
    assert np.isnan(counts[doomed]).all()
    np.testing.assert_array_equal(system.columns()["A"][doomed], start[doomed])
    assert (counts < 5).sum() > 100


def test_gillespie_gives_up_on_a_runaway_and_not_on_a_burst(engine):
    problem = problem_of(IMMIGRATION | SIMULATORS[1], [1, 2], {"inflow": 1e12, "d": 0})
    runaway = started(problem, engine, 2)
    runaway.kernel.filter(0, 1)
    np.testing.assert_array_equal(runaway.columns()[FAULT], 1.5)
    burst = problem_of(EXITS | SIMULATORS[1], [1, 2], {"n": 500, "b": 1e9, "c": 0, "d": 0})
    np.testing.assert_array_equal(simulate(burst, engine, 2)["B"], 500)


@pytest.mark.parametrize("particles", [700, 5003])
@pytest.mark.parametrize("simulator", ["euler", "gillespie"])
def test_threads_change_nothing(particles, simulator):
    times, y = np.arange(1.0, 9), [5, 11, np.nan, 30, 41, 1, 3, 2]
    exact = problem_of(IMMIGRATION | SIMULATORS[1], times, {"inflow": 12, "d": 1}, y=y)
    problem = epidemic(3 * times, y=y) if simulator == "euler" else exact
    alone, *shared = (started(problem, "compiled", particles).kernel for _ in range(3))
    alone.filter(0, 8)
    for threads, swarm in enumerate(shared, start=2):
        assert swarm.filter(0, 8, threads=threads) == 8
        for found, expected in ((swarm.loglik, alone.loglik), (swarm.x, alone.x), (swarm.weights(), alone.weights())):
            np.testing.assert_array_equal(found, expected)


def test_threads_stop_together_where_all_particles_die():
    problem = problem_of(IMMIGRATION | SIMULATORS[0], [1, 2, 3, 4], {"inflow": 0, "d": 1}, y=[0, 0, 1, 0])
    assert started(problem, "compiled", SIZE).kernel.filter(0, 4, threads=2) == 3


@pytest.mark.parametrize("rates", [(1e-9, 0, 3, 40, 0), (0, 2e6, 1, 1e6, 1e-3), (0.2, 1e-11, 0.1, 0, 1e-10)])
def test_many_exits_of_very_unlike_rates_from_a_huge_compartment(engine, rates):
    flows = {f"exit{k}": {"from": "N", "to": f"A{k}", "rate": f"r{k}"} for k in range(len(rates))}
    initial = {"N": 1e11, **{flow["to"]: 0 for flow in flows.values()}}
    model = {"initial": initial, "flows": flows, "dt": 1, "observe": {"y": "N"}}
    found = simulate(problem_of(model, [1], {f"r{k}": rate for k, rate in enumerate(rates)}), engine, 4000)
    assert (sum(found[state] for state in initial) == 1e11).all()
    for k, rate in enumerate(rates):
        counts, share = found[f"A{k}"][0], -np.expm1(-sum(rates)) * rate / sum(rates)
        if rate:
            assert_counts_follow(counts, stats.binom(10**11, share))
        else:
            assert not counts.any()
