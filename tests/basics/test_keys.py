import jax
import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import mixed, normal_model, run


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_a_raw_key_is_the_typed_key_of_its_generator(generator):
    with jax.default_prng_impl(generator):
        model = normal_model()
        raw = model.simulate(jax.random.PRNGKey(3), {"theta": 0.0})
        assert raw == model.simulate(jax.random.key(3), {"theta": 0.0})
        assert raw != model.simulate(jax.random.PRNGKey(4), {"theta": 0.0})


@pytest.mark.long
def test_a_raw_rbg_key_runs_chains_and_kernels():
    with jax.default_prng_impl("rbg"):
        model = normal_model()
        kernel = mixed(model)
        raw = run(model, jax.random.PRNGKey(3), kernel=kernel, num_draws=20)
        typed = run(model, jax.random.key(3), kernel=kernel, num_draws=20)
        walk = gl.random_walk(model, 1.0)
        state = walk.init({"theta": 0.0}, jax.random.PRNGKey(0))
        state, _ = walk.step(jax.random.PRNGKey(1), state)
    assert np.array_equal(raw.samples["theta"], typed.samples["theta"])
    assert np.isfinite(state.position["theta"])


def test_a_raw_rbg_key_needs_no_setting():
    model = normal_model()
    raw = model.simulate(jax.random.PRNGKey(3, impl="rbg"), {"theta": 0.0})
    assert raw == model.simulate(jax.random.key(3, impl="rbg"), {"theta": 0.0})
