"""A step that is rewritten for speed computes what it did before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from glabcjax.internals.lanes import vectorised
from glabcjax.internals.particle_keys import particle_key, particle_keys


def walk(key, scale):
    """Draws in a scan and of a shape, a power, and a draw whose bounds have a derivative."""

    def turn(x, key):
        return abs(x) ** scale + jax.random.normal(key), None

    first, second, third = jax.random.split(key, 3)
    start = jax.random.truncated_normal(first, -scale, scale)
    end, _ = jax.lax.scan(turn, start, jax.random.split(second, 4))
    return end + jax.random.normal(third, (3, 2))


def keys_of_particles(count):
    return particle_keys(particle_key(jax.random.key(0)), count)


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
