"""The written-out generator gives JAX's own bits, and only cheap models get it."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glabcjax as gl
from glabcjax.internals.threefry import MOST_CALLS, unrolled
from glabcjax.simulators.cost import is_cheap
from tests.helpers import NORMAL_PRIOR, add_noise, assert_moments, normal_posterior, run


def several(key):
    first, second, third = jax.random.split(key, 3)
    return {
        "word": jax.random.bits(first),
        "table": jax.random.bits(second, (3, 5)),
        "coins": jax.random.bernoulli(third, 0.3, (7,)),
    }


def many(key):
    return [jax.random.bits(own) for own in jax.random.split(key, MOST_CALLS + 1)]


def in_a_loop(key):
    return jax.lax.map(jax.random.bits, jax.random.split(key, 3))


def batched(key):
    return jax.vmap(jax.random.bits)(jax.random.split(key, 3))


def bytes_only(key):
    return jax.random.bits(key, (6,), jnp.uint8)


def assert_same_bits(fn, impl="threefry2x32"):
    keys = jax.random.split(jax.random.key(0, impl=impl), 100)
    found, wanted = (jax.jit(jax.vmap(own))(keys) for own in (unrolled(fn), fn))
    np.testing.assert_equal(jax.device_get(found), jax.device_get(wanted))


@pytest.mark.parametrize("fn", [several, many, in_a_loop, batched, bytes_only])
def test_the_bits_are_those_of_jax(fn):
    assert_same_bits(fn)
    is_left = "random_bits" in str(jax.make_jaxpr(unrolled(fn))(jax.random.key(0)))
    assert is_left == (fn is not several or jax.default_backend() != "cpu")


def test_other_generators_and_settings_keep_their_bits():
    assert_same_bits(several, "rbg")
    with jax.threefry_partitionable(False):
        assert_same_bits(several)
    with jax.enable_x64():
        assert_same_bits(several)


def test_a_model_is_cheap_only_if_all_of_it_is_sure_to_be():
    def until(key, params):
        return jax.lax.while_loop(lambda x: x < 10, lambda x: x + 1, add_noise(key, params))

    def long_summary(x):
        return jnp.sin(x + jnp.arange(10_000.0)).sum()

    assert is_cheap(gl.Model(NORMAL_PRIOR, add_noise, 0.0))
    assert not is_cheap(gl.Model(NORMAL_PRIOR, until, 0.0))
    assert not is_cheap(gl.Model(NORMAL_PRIOR, add_noise, 0.0, summary=long_summary))
    assert not is_cheap(gl.Model(NORMAL_PRIOR, gl.host_simulator(lambda rng, _: rng.normal()), 0.0))


@pytest.mark.skipif(
    "mode" not in inspect.signature(jax.random.normal).parameters, reason="It needs JAX 0.12."
)
def test_a_cheap_simulator_may_ask_for_two_streams_of_bits():
    def precise(key, params):
        return params["theta"] + jax.random.normal(key, mode="highest")

    model = gl.Model(NORMAL_PRIOR, precise, 1.0, epsilon=0.5)
    result = run(model, kernel=gl.isir(model, batch_size=4), num_chains=64, num_draws=200)
    mean, variance = normal_posterior()
    assert is_cheap(model)
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.parametrize("part", ["_is_call", "_rewrite", "_bits"])
def test_any_surprise_leaves_the_function_as_it_is(part, monkeypatch):
    monkeypatch.setattr(f"glabcjax.internals.threefry.{part}", lambda *_: {}["renamed"])
    assert_same_bits(several)
