import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glabcjax as gl
from glabcjax.kernels.gradients import ESTIMATORS, estimate_gradient
from tests.helpers import NORMAL_PRIOR, SIGMAS

EPSILON, VARIANCE = 0.1, 0.1**2 + 0.01


def toy(key, params):
    return params["theta"] + 0.1 * jax.random.normal(key)


MODEL = gl.Model(NORMAL_PRIOR, toy, 0.0, epsilon=EPSILON)


def estimates(method, theta, size, repeats=400):
    def one(key):
        return estimate_gradient(MODEL, key, jnp.array([theta]), method, size, 0.05)[0][0]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), repeats)))


@pytest.mark.parametrize("method", sorted(set(ESTIMATORS) - {"crn_max"}))
def test_estimates_match_the_closed_form(method):
    # The bias of a log of a mean falls as 1 / size, well below the error here.
    found = estimates(method, 0.15, 2000)
    assert abs(found.mean() + 0.15 / VARIANCE) < SIGMAS * found.std() / len(found) ** 0.5


def test_crn_max_is_the_slope_of_the_best_simulation():
    """It does not estimate the closed form, so it is held to its definition by brute force."""
    noise = 0.1 * np.random.default_rng(0).normal(size=(20_000, 20))
    up, down = ((-0.5 * ((at + noise) / EPSILON) ** 2).max(axis=1) for at in (0.35, 0.25))
    wanted, found = (up - down) / 0.1, estimates("crn_max", 0.3, 20, 20_000)
    assert abs(found.mean() - wanted.mean()) < SIGMAS * wanted.std() * (2 / 20_000) ** 0.5


def test_common_random_numbers_cut_the_variance():
    assert estimates("gaussian_crn", 0.1, 100).std() < 0.8 * estimates("gaussian", 0.1, 100).std()


def test_a_gradient_that_is_not_finite_gives_a_random_walk():
    model = gl.Model(NORMAL_PRIOR, toy, 50.0, weighting="uniform", epsilon=0.1)
    kernel = gl.mala(model, 0.5, gradient="crn_mean", num_simulations=3)
    assert kernel.drift(jax.random.key(0), jnp.array([0.7]), True)[0] == pytest.approx(0.7)
