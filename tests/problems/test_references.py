import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.problems.binomial import binomial
from tests.helpers import assert_reference, mixed, run


@pytest.mark.parametrize("name", ["mixture", "moon", "wave", "influenza"])
@pytest.mark.long
def test_a_hand_set_kernel_finds_the_reference_answer(name):
    model = getattr(gl.problems, name)()
    kernel = mixed(model, 0.5, 20, 0.2)
    budget = 500_000 if name == "influenza" else 4_000_000
    assert_reference(name, run(model, kernel=kernel, max_simulations=budget).samples)


@pytest.mark.long
def test_global_moves_leave_the_first_mode_and_a_walk_does_not():
    model = gl.problems.mixture()
    options = {"init": {"theta": np.full(2, 1.5)}, "num_chains": 128, "num_warmup": 4000}
    assert_reference("mixture", run(model, kernel=mixed(model, 0.9, 10, 0.35), **options).samples)
    walked = run(model, kernel=gl.random_walk(model, 0.35), **options).samples["theta"]
    assert (walked > 0).all(axis=-1).mean() > 0.99


@pytest.mark.parametrize(
    ("count", "chance"), [(0, 0.3), (1, 0.5), (5, 0), (5, 1), (762, 6e-4), (762, 0.5), (300, 0.93)]
)
def test_binomial_draws_have_the_right_masses(count, chance):
    size = 2**16  # an even grid of uniforms: each outcome takes one interval of it
    uniforms, full = (jnp.arange(size) + 0.5) / size, jnp.ones(size)
    found = jax.jit(binomial, static_argnums=3)(uniforms, count * full, chance * full, 763)
    shares = np.bincount(np.asarray(found, int), minlength=count + 1) / size
    wanted = stats.binom.pmf(np.arange(count + 1), count, chance)
    np.testing.assert_allclose(shares, wanted, atol=2 / size)
