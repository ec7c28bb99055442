"""A step that is rewritten for speed computes what it did before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from glabcjax.internals.lanes import vectorised
from glabcjax.internals.particle_keys import over_particles, particle_key


def walk(key, scale):
    """Draws in a scan and of a shape, a power, and a draw whose bounds have a derivative."""

    def turn(x, key):
        return abs(x) ** scale + jax.random.normal(key), None

    first, second, third = jax.random.split(key, 3)
    start = jax.random.truncated_normal(first, -scale, scale)
    end, _ = jax.lax.scan(turn, start, jax.random.split(second, 4))
    return end + jax.random.normal(third, (3, 2))


def keys_of_particles(count):
    return over_particles(lambda key: key, particle_key(jax.random.key(0)), count)()


def test_each_particle_has_the_draws_and_the_derivatives_that_it_has_alone():
    def with_slope(fn):
        return lambda key: (fn(key, 0.7), jax.grad(lambda scale: fn(key, scale).sum())(0.7))

    keys = keys_of_particles(12)
    found = jax.jit(jax.vmap(jax.vmap(with_slope(vectorised(walk)))))(keys.reshape(3, 4))
    wanted = jax.lax.map(with_slope(walk), keys)
    for own, other in zip(found, wanted):
        np.testing.assert_allclose(own.reshape(other.shape), other, rtol=1e-4, atol=1e-4)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU needs the rewriting")
def test_the_rewriting_is_not_given_up_in_silence():
    with jax.enable_x64(False):
        trace = jax.make_jaxpr(vectorised(walk))(keys_of_particles(1)[0], 0.7)
    assert " pow " not in str(trace)


def test_a_power_is_right_at_its_edges_and_whole_where_it_should_be():
    bases = np.float32([-3, -1, -0.5, 0, 1e-6, 0.3, 1, 2, 10, 1234.5, np.inf, np.nan])
    exponents = np.float32([-2, -1, -0.5, 0, 0.976, 1, 2, 3, 5, np.nan])
    x, y = np.meshgrid(bases, exponents)
    found = np.asarray(jax.jit(vectorised(jnp.power))(x, y))
    with np.errstate(all="ignore"):
        wanted = x.astype(float) ** y
        is_whole = (x % 1 == 0) & (y % 1 == 0) & (y >= 0)
    np.testing.assert_allclose(found, wanted.astype(np.float32), rtol=1e-5)
    np.testing.assert_array_equal(found[is_whole], wanted[is_whole])


def in_a_branch(key, scale):
    return jax.lax.cond(scale > 0, jax.random.normal, jax.random.uniform, key)


def by_rejection(key, scale):
    return jax.random.gamma(key, scale)


def in_a_loop(key, scale):
    def turn(carry):
        key, total = carry
        key, own = jax.random.split(key)
        return key, total + jax.random.uniform(own)

    return jax.lax.while_loop(lambda carry: carry[1] < 3 * scale, turn, (key, 0.0))[1]


def of_many_keys(key, scale):
    return jax.vmap(lambda own: jax.random.randint(own, (2,), 0, 4))(jax.random.split(key, 3))


@pytest.mark.parametrize("fn", [walk, in_a_branch, by_rejection, in_a_loop, of_many_keys])
def test_particles_that_share_a_key_draw_what_their_own_keys_give(fn):
    key = particle_key(jax.random.key(0))
    found = jax.jit(lambda: over_particles(fn, key, 12, (None,))(0.7))()
    wanted = jax.lax.map(lambda own: fn(own, 0.7), keys_of_particles(12))
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)
    assert np.ptp(found, axis=0).all()


def test_each_draw_is_stratified_over_neighbours_and_two_draws_are_unrelated():
    def of_all(key):
        return over_particles(lambda own: jax.random.uniform(own, (2,)), particle_key(key), 256)()

    rows = 2000
    table = np.asarray(jax.vmap(of_all)(jax.random.split(jax.random.key(0), rows)))
    for run in 4, 256:
        strata = np.sort((table * run).astype(int).reshape(rows, -1, run, 2), axis=2)
        assert (strata == np.arange(run)[:, None]).all()
    # Independent particles would have this variance, of the share that lands in a small square.
    shares = ((table > 0.3) & (table < 0.5)).all(axis=2).mean(axis=1)
    variance = 0.04 * 0.96 / 256
    assert abs(shares.mean() - 0.04) < 4.5 * (variance / rows) ** 0.5
    assert shares.var() < variance
