"""The draws against SciPy's distributions, exactly, through keys that hold the bits they give."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import define_prng_impl
from scipy import stats

from glabcjax import random

TOLERANCE = 1e-4
INVALID = -2_000_000_000
BLOCK = 2**13
LAST = 2**32 - 1


def own_bits(words, width, shape):
    bits = words[: math.prod(shape)].reshape(shape)
    return bits if width == 32 else (bits.astype(np.uint64) << 32) + np.uint64(2**31)


# It can neither split nor fold, and gives the same bits to a second call.
TRANSPARENT = define_prng_impl(
    key_shape=(2,), seed=None, split=None, fold_in=None, random_bits=own_bits
)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.fixture(autouse=True)
def optimised(optimise_costly_tests):
    """The compiler's rearrangements of arithmetic are part of what is tested."""
    jax.config.update("jax_disable_most_optimizations", False)


@functools.cache
def compiled(draw):
    def one(words, *arguments):
        return draw(jax.random.wrap_key_data(words, impl=TRANSPARENT), *arguments)

    return jax.jit(jax.vmap(one))


def at(draw, bits, *arguments, second=0):
    """The draws that these bits give. Blocks of one size compile once."""
    columns = np.broadcast_arrays(bits, second, *arguments)
    size = columns[0].size
    blocks = zip(*(np.resize(column, (-(-size // BLOCK), BLOCK)) for column in columns))
    draws = [compiled(draw)(np.uint32([a, b]).T, *rest) for a, b, *rest in blocks]
    return np.concatenate(draws)[:size].reshape(columns[0].shape + draws[0].shape[1:])


def cdf(draw, values, *arguments):
    """The share of all bits whose draw is at most each value, by bisection."""
    count = np.zeros(np.shape(values), np.int64)
    for step in 2 ** np.arange(31, -1, -1):
        count += step * (at(draw, count + step - 1, *arguments) <= values)
    return count / 2**32


def total_variations(draw, family, *arguments):
    """For each set of arguments, over every count between the quantiles at 1e-8 and 1 - 1e-8."""
    arguments = [np.ravel(a) for a in np.broadcast_arrays(*arguments)]
    exact = family(*arguments)
    low, high = exact.ppf(1e-8) - 1, exact.isf(1e-8) + 1
    values = np.concatenate([np.arange(*ends) for ends in zip(low, high)])
    sizes = (high - low).astype(int)
    repeated = [np.repeat(a, sizes) for a in arguments]
    errors = cdf(draw, values, *repeated) - family(*repeated).cdf(values)
    parts = np.split(errors, np.cumsum(sizes)[:-1])
    return np.array([np.abs(np.diff(part, prepend=0, append=0)).sum() / 2 for part in parts])


def single(values):
    """The nearest numbers that both precisions hold."""
    return np.float32(values).astype(float)


def test_poisson_is_within_the_total_variation(precision):
    rates = single([*np.geomspace(1e-9, 1, 10), *np.arange(1.25, 40, 0.25), 1e3, 5e3, 1e6, 2e9])
    assert total_variations(random.poisson, stats.poisson, rates).max() < TOLERANCE


def test_binomial_is_within_the_total_variation(precision):
    n = np.array([*range(1, 45), 60, 100, 150, 1000, 10**5])[:, None]
    p = single([1e-7, 0.01, 0.1, 0.25, 0.4, 0.48, 0.5, 0.51, 0.8, 1 - 1e-5])
    assert total_variations(random.binomial, stats.binom, n, p).max() < TOLERANCE


def test_binomial_of_a_billion_is_within_the_total_variation(precision):
    p = single([1e-12, 1e-8, 1e-4, 0.3, 1 - 1e-7])
    assert total_variations(random.binomial, stats.binom, 10**9 + 7, p).max() < TOLERANCE


def test_binomial_of_a_float_is_within_the_total_variation():
    n, p = single([1, 20, 500, 2**24, 1e9]), single([0.3, 0.5, 0.9, 0.6, 1e-3])
    assert total_variations(random.binomial, stats.binom, n, p).max() < TOLERANCE


def test_gamma_is_within_the_total_variation_over_a_hundred_cells(precision):
    shapes = single([*np.geomspace(1e-3, 1e4, 50), 3.999, 4])[:, None]
    edges = np.maximum(stats.gamma(shapes).ppf(np.linspace(1e-6, 1 - 1e-6, 101)), 1e-36)
    assert gamma_variation(shapes, edges).max() < TOLERANCE


@pytest.mark.parametrize("shape", [1e5, 1e6])
def test_gamma_of_a_huge_shape_is_too(shape, precision):
    edges = stats.gamma(shape).ppf(np.linspace(1e-6, 1 - 1e-6, 101))
    assert gamma_variation(shape, edges) < TOLERANCE


def gamma_variation(shapes, edges):
    """Cells end halfway between floats, as those of exact draws do once they are rounded."""
    edges = edges.astype(jnp.result_type(float))
    ends = edges.astype(float) + np.spacing(edges).astype(float) / 2
    errors = cdf(random.gamma, edges, shapes) - stats.gamma(shapes).cdf(ends)
    return np.abs(np.diff(errors, prepend=0, append=0)).sum(axis=-1) / 2


def test_draws_rise_with_their_bits_out_to_the_most_extreme(precision):
    """The most extreme, at one in ten billion, is at most two counts too far out."""
    tail = np.unique(np.geomspace(1, 2**31, 100).astype(np.int64)) - 1
    bits = np.concatenate([tail, LAST - tail[::-1]])[:, None]
    rates = single(np.geomspace(1e-8, 1e4, 400))
    n, p = np.meshgrid([1, 2, 5, 13, 14, 15, 20, 40, 1000], single(np.linspace(0.001, 0.999, 40)))
    cases = [(random.poisson, stats.poisson, rates), (random.binomial, stats.binom, n.flat, p.flat)]
    for draw, family, *arguments in cases:
        counts = at(draw, bits, *arguments)
        exact = family(*map(np.array, arguments))
        assert (np.diff(counts, axis=0) >= 0).all()
        assert (counts[0] >= exact.ppf(2.0**-33) - 2).all()
        assert (counts[-1] <= exact.isf(2.0**-33) + 2).all()
    shapes = single(np.geomspace(1e-3, 1e6, 100))
    exact = stats.gamma(shapes).ppf((bits + 0.5) / 2**32)
    np.testing.assert_allclose(at(random.gamma, bits, shapes)[1:], exact[1:], rtol=0.3, atol=1e-36)


def test_rare_events_keep_their_relative_chance():
    rates = single([1e-7, 1e-6, 1e-4])
    chances = 1 - cdf(random.poisson, np.zeros(3), rates)
    np.testing.assert_allclose(chances, -np.expm1(-rates), rtol=1e-5, atol=2.0**-31)


@pytest.mark.parametrize(("mean", "size"), [(3.0, 0.05), (40.0, 2.5), (1e6, 30.0), (7.0, np.inf)])
def test_negative_binomial_is_a_poisson_at_a_gamma_rate(mean, size):
    first, second = np.random.default_rng(0).integers(0, 2**32, (2, BLOCK))
    counts = at(random.negative_binomial, first, mean, size, second=second)
    rates = mean * stats.gamma(size).ppf(first / 2**32) / size if size < np.inf else mean
    exact = stats.poisson(rates).ppf(second / 2**32)
    np.testing.assert_allclose(counts, exact, rtol=1e-5, atol=1)
    assert abs(np.mean(counts - exact)) < 1e-3 + 1e-5 * mean


def test_exits_are_multinomial():
    rates, dt, n = np.array([0.5, 0.0, 2.0, 1.0]), 0.3, 6
    counts = np.asarray(random.exits(0, np.full(200_000, n), rates, dt))
    chances = -np.expm1(-rates.sum() * dt) * rates / rates.sum()
    outcomes, seen = np.unique(counts, axis=0, return_counts=True)
    outcomes = np.column_stack([outcomes, n - outcomes.sum(axis=1)])
    expected = len(counts) * stats.multinomial(n, [*chances, 1 - chances.sum()]).pmf(outcomes)
    assert (expected > 0).all()
    common = expected > 10
    statistic = np.sum((seen - expected)[common] ** 2 / expected[common])
    assert stats.chi2(common.sum()).sf(statistic) > 1e-3


def test_exits_keep_the_few_who_stay_among_a_billion():
    """One minus the chance of leaving would be zero in float32."""
    counts = random.exits(0, np.full(10_000, 10**9), [12.0, 8.0], 1.0)
    expected = 1e9 * np.exp(-20)
    assert abs(np.mean(10**9 - counts.sum(axis=1)) - expected) < 4 * np.sqrt(expected / 10_000)


def test_certain_outcomes(precision):
    bits = np.array([0, 2**31 - 1, 2**31, LAST])[:, None]
    most = 2**31 - 1
    assert (at(random.poisson, bits, 0.0) == 0).all()
    assert (at(random.gamma, bits, 0.0) == 0).all()
    counts = at(random.binomial, bits, [0, 0, 9, 9, most, most], [0.3, 1, 0, 1, 0, 1])
    assert (counts == [0, 0, 0, 9, 0, most]).all()
    rates = np.array([[0, 0], [1, 1], [np.inf, 1], [0, 1e9], [0, 1]])
    counts = random.exits(0, 9, rates, np.array([np.inf, 0, 1, 1, np.inf]))
    assert counts.tolist() == [[0, 0], [0, 0], [9, 0], [0, 9], [0, 9]]


def test_invalid_arguments_give_no_count():
    bad = np.array([-1e-3, np.nan, -np.inf])
    assert (at(random.poisson, 0, [*bad, np.inf, 3e9]) == INVALID).all()
    assert (at(random.binomial, 0, 5, [*bad, 1.001]) == INVALID).all()
    assert (at(random.binomial, 0, [-1, INVALID], 0.5) == INVALID).all()
    assert np.isnan(at(random.binomial, 0, [*bad, np.inf, 2.5], 0.5)).all()
    assert np.isnan(at(random.gamma, 0, [*bad, np.inf])).all()
    assert (at(random.negative_binomial, 0, bad, 1e-3) == INVALID).all()
    assert (at(random.negative_binomial, 0, 1.0, [*bad, 0]) == INVALID).all()
    rates = np.array([[2, -1], [np.nan, 1], [1, 1], [1, 1], [1, 1]])
    assert np.isnan(random.exits(0, [5.0, 5, 5, 5, -1], rates, [1, 1, -1, np.nan, 1])).all()
    with pytest.raises(ValueError, match="dtype is uint8"):
        random.poisson(0, 1.0, dtype=np.uint8)


def test_floats_hold_counts_that_integers_cannot():
    rates = np.repeat([[1e12], [1e30]], 2000, axis=1)
    counts = np.asarray(random.poisson(0, rates, dtype=float), float)
    assert abs(counts[0].std() / 1e6 - 1) < 4 / np.sqrt(2 * 2000)
    np.testing.assert_allclose(counts, rates, rtol=1e-5)


@pytest.mark.parametrize("start", [100, 100.0, np.int32(100), np.float32(100)])
def test_a_compartment_keeps_its_type_through_a_scan(start, precision):
    def step(n, key):
        died, moved = random.exits(key, n, [0.1, 0.2], 1.0)
        return n - died - moved - random.binomial(key, n, 0.1), None

    keys = jax.random.split(jax.random.key(0), 3)
    end, _ = jax.eval_shape(lambda: jax.lax.scan(step, start, keys))
    assert end.dtype == jnp.asarray(start).dtype


def test_arguments_broadcast_and_keys_are_of_any_kind():
    n, rates = np.ones((4, 1), np.uint8), [1.0, np.ones(3)]
    for key in (0, jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")):
        counts = jax.eval_shape(random.exits, key, n, rates, 1)
        assert (counts.shape, counts.dtype) == ((4, 3, 2), np.int32)


def test_gradients_are_those_of_the_gamma_quantile_and_zero_for_counts():
    def slope(key, shape):
        return jax.grad(lambda a: random.gamma(key, a) + random.binomial(key, 0.0, a / 1e3))(shape)

    bits = np.linspace(0.01, 0.99, 9)[:, None] * 2**32 // 1
    shapes = np.array([0.1, 1, 3.9, 4, 50])
    above, below = (stats.gamma(shapes + h).ppf(bits / 2**32) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(at(slope, bits, shapes), (above - below) / 2e-6, rtol=2e-3)


def test_the_draws_lower_for_accelerators_with_no_loop():
    def draw(key, x):
        return random.exits(key, random.negative_binomial(key, x, x), [x, x], x)

    arguments = jax.random.key(0), jnp.ones(3)
    for platform in ("cuda", "tpu"):
        module = jax.export.export(jax.jit(draw), platforms=[platform])(*arguments).mlir_module()
        assert "stablehlo.while" not in module
