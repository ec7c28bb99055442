"""Chains that cannot jump begin in the modes that start-up saw."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import listen, normal_model, run

BRIEF = {"num_draws": 4, "num_warmup": 0}


def two_modes(size):
    """Modes at ±3 in the first of `size` parameters."""

    def simulator(key, params):
        return jnp.abs(params["theta"][0]) + 0.1 * jax.random.normal(key)

    prior = {"theta": dist.Uniform(-4, 4).expand([size])}
    return gl.Model(prior, simulator, 3.0, epsilon=0.2)


@pytest.mark.parametrize("size", [1, pytest.param(12, marks=pytest.mark.long)])
def test_four_walks_begin_in_both_modes(size):
    model = two_modes(size)
    kernel = gl.random_walk(model, 0.1)
    for key in range(30):  # by chance alone, one key in eight would fail
        first = run(model, key, kernel=kernel, num_chains=4, **BRIEF).samples["theta"][:, 0, 0]
        assert first.min() < 0 < first.max(), key


@pytest.mark.long
def test_one_walk_is_warned_of_two_modes_and_not_of_one():
    for model, is_split in [(two_modes(1), True), (normal_model(), False)]:
        kernel = gl.random_walk(model, 0.1)
        for key in range(10):
            _, messages = listen(gl.sample, key, model, kernel=kernel, num_chains=1, **BRIEF)
            assert any("modes that lie far apart" in text for text in messages) == is_split
