import math

import numpy as np
import pytest
from engines.fit import LEVEL, SIGMAS, assert_counts_follow, assert_mean, assert_uniform
from engines.rigs import draw
from scipy import special, stats

from popfit.engines.compiled.codegen.workspace import TILE
from popfit.engines.compiled.samplers.normal import LAYERS, layer_widths
from popfit.engines.compiled.samplers.screen import KNOWN_BITS, LARGE_MEAN, MODEST_MEAN, SMALL_MEAN
from popfit.engines.vectorized.sampling import sampler

SIZE = 200_000
CELLS = 2**KNOWN_BITS
MEANS = [1e-4, 0.01, 0.7, SMALL_MEAN - 1e-6, SMALL_MEAN, 9.6, 40, 300, LARGE_MEAN - 0.01, LARGE_MEAN, 3e4, 1e9]


def test_uniform_draws_are_uniform_and_inside_the_interval():
    u = draw("uniform", SIZE)
    assert 0 < u.min() < u.max() < 1
    assert_uniform(u)


@pytest.mark.parametrize("lag", [1, 2, 8, 16, TILE])
@pytest.mark.parametrize(("kind", "args"), [("uniform", ()), ("normal", ()), ("poisson", (6.0,)), ("gamma", (0.4,))])
def test_lanes_and_tiles_are_uncorrelated(kind, args, lag):
    x = draw(kind, SIZE // 4, *args)
    assert abs(np.corrcoef(x[lag:], x[:-lag])[0, 1]) < SIGMAS / math.sqrt(len(x))


def test_normal_draws_out_to_the_far_tails():
    z = draw("normal", 4_000_000)
    assert_uniform(special.ndtr(z[:SIZE]))
    edges = np.array([-np.inf, -4.4, *np.linspace(-4, 4, 161), 4.4, np.inf])
    assert stats.chisquare(np.histogram(z, edges)[0], np.diff(special.ndtr(edges)) * len(z)).pvalue > LEVEL
    assert_mean(z * z, 1)


def test_the_ziggurats_layers_have_equal_areas():
    widths = np.array(layer_widths())
    heights = np.exp(-(widths**2) / 2)
    assert len(widths) == LAYERS + 1
    np.testing.assert_allclose(widths[1:-1] * np.diff(heights)[1:], widths[0] * heights[1], rtol=1e-9)


@pytest.mark.parametrize("shape", [0.02, 0.355, 0.999, 1, 1.5, 10, 1e4, 1e12])
def test_gamma(shape):
    x = draw("gamma", SIZE, shape)
    assert_uniform(special.gammainc(shape, x) if shape < 1e6 else special.ndtr((x - shape) / math.sqrt(shape)))


@pytest.mark.parametrize("mean", MEANS)
def test_poisson(mean):
    assert_counts_follow(draw("poisson", SIZE, mean), stats.poisson(mean))


@pytest.mark.parametrize("p", [1e-6, 0.03, 0.499, 0.5, 0.501, 0.97, 1 - 1e-6])
@pytest.mark.parametrize("mean", [0.01, 0.7, SMALL_MEAN, 25, LARGE_MEAN - 1, LARGE_MEAN + 1, 1e6])
def test_binomial(mean, p):
    n = math.ceil(mean / min(p, 1 - p))
    assert_counts_follow(draw("binomial", SIZE // 2, n, p), stats.binom(n, p))


@pytest.mark.parametrize("tile", [TILE, 37, 1])
def test_each_lane_has_its_own_arguments(tile):
    rng, size = np.random.default_rng(0), min(SIZE // 2, 4000 * tile)
    n, p, jitter = np.floor(10 ** rng.uniform(0, 6, size)), rng.beta(0.3, 0.3, size), rng.random(size)
    for law, k in (
        (stats.binom(n, p), draw("binomial", size, n, p, tile=tile)),
        (stats.poisson(n * p), draw("poisson", size, n * p, tile=tile)),
    ):
        assert_uniform(law.cdf(k) - jitter * law.pmf(k))
    shape = 10 ** rng.uniform(-1, 3, size)
    assert_uniform(special.gammainc(shape, draw("gamma", size, shape, tile=tile)))


def _cells_beside_steps(rng, cumulative):
    """Leading bits that lie at all distances, down to none, from a step of the distribution function."""
    distance = np.floor(2 ** rng.uniform(0, 19, len(cumulative)) - 1) * rng.choice([-1, 1], len(cumulative))
    return np.clip(np.floor(cumulative * CELLS) + distance, 0, CELLS - 1).astype(np.uint32)


def _assert_quantiles(k, law, cells):
    assert np.all(law.cdf(k) >= cells / CELLS - 1e-12)
    assert np.all(law.cdf(k - 1) <= (cells + 1.0) / CELLS + 1e-12)


def check_quantiles(kind, size, seed, sort):
    rng = np.random.default_rng(seed)
    ranges = np.log([[1e-7, 1], [1, SMALL_MEAN], [SMALL_MEAN, MODEST_MEAN], [MODEST_MEAN, 60], [60, LARGE_MEAN - 1]])
    mean = np.exp(rng.uniform(*ranges[rng.integers(len(ranges), size=size)].T))
    mean = np.sort(mean) if sort else mean  # a tile's range of means chooses its screens
    args, law, sd = (mean,), stats.poisson(mean), np.sqrt(mean)
    if kind == "binomial":
        n = np.ceil(2 * mean * (1 + 10 ** rng.uniform(-2, 3, size)))
        args, law, sd = (n, mean / n), stats.binom(n, mean / n), np.sqrt(mean * (1 - mean / n))
    steps = np.floor(np.maximum(mean + rng.uniform(-4.5, 4.5, size) * (sd + 0.3), 0))
    cells = _cells_beside_steps(rng, law.cdf(steps))
    k = draw(kind, size, *args, words=cells << (32 - KNOWN_BITS))
    _assert_quantiles(k, law, cells)


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("kind", ["poisson", "binomial"])
def test_counts_are_the_exact_quantiles_of_their_uniforms(kind, sort):
    check_quantiles(kind, 300_000, 0, sort)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 12, 20])
def test_few_trials_are_exact_quantiles_too(n):
    rng = np.random.default_rng(n)
    p = np.sort(rng.random(40_000))
    rarer = stats.binom(n, np.minimum(p, 1 - p))
    cells = _cells_beside_steps(rng, rarer.cdf(rng.integers(n + 1, size=len(p))))
    k = draw("binomial", len(p), n, p, words=cells << (32 - KNOWN_BITS))
    _assert_quantiles(np.where(p > 0.5, n - k, k), rarer, cells)


@pytest.mark.parametrize("mean", [0.1, 0.3, 7.0, 500.0])
def test_a_step_inside_the_leading_bits_is_decided_by_further_bits(mean):
    k = math.floor(mean)
    cell, share = divmod(stats.poisson.cdf(k, mean) * CELLS, 1)
    words = np.full(20_000, int(cell) << (32 - KNOWN_BITS))
    assert_mean(draw("poisson", len(words), mean, words=words) - k, 1 - share)


def _numpy_draw(kind, size, *args):
    return sampler(np.random.default_rng(0), size)(kind, *map(np.float64, args))


@pytest.mark.parametrize("sample", [draw, _numpy_draw])
def test_certain_outcomes(sample):
    for n, p, expected in [(0, 0.3, 0), (50, 0, 0), (50, -0.0, 0), (50, 1, 50), (1e15, 1, 1e15), (9, 1e-300, 0)]:
        assert np.all(sample("binomial", 300, n, p) == expected)
    for mean in (0, -0.0, 1e-300):
        assert np.all(sample("poisson", 300, mean) == 0)


@pytest.mark.parametrize("sample", [draw, _numpy_draw])
@pytest.mark.parametrize("bad", [-1, -1e-300, math.nan, -math.nan, math.inf, -math.inf])
def test_arguments_out_of_range_give_nan(sample, bad):
    for kind, *args in [("poisson", bad), ("gamma", bad), ("binomial", bad, 0.2), ("binomial", 9, bad)]:
        assert np.isnan(sample(kind, 40, *args)).all()
    for kind, *args in [("poisson", 1e16), ("gamma", 0), ("binomial", 1e16, 1e-20), ("binomial", 9, 1 + 1e-15)]:
        assert np.isnan(sample(kind, 40, *args)).all()


@pytest.mark.parametrize("others", [2.0, LARGE_MEAN - 100])
def test_large_means_among_smaller_ones(others):
    means = np.resize([others, 2500.0, others], SIZE // 2)
    assert_counts_follow(draw("poisson", len(means), means)[1::3], stats.poisson(2500))
    k = draw("binomial", len(means), means * 10, 0.9)
    assert_counts_follow(k[1::3], stats.binom(25_000, 0.9))
    assert_counts_follow(k[::3], stats.binom(others * 10, 0.9))


def test_a_bad_lane_leaves_its_neighbours_alone():
    means = np.resize([2.0, math.nan, 30.0, -1.0, 5000.0], SIZE // 4)
    k = draw("poisson", len(means), means)
    for lane in (0, 2, 4):
        assert_counts_follow(k[lane::5], stats.poisson(means[lane]))
