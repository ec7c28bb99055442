"""Rounds that begin badly, and priors that pull against the data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.learning.scoring.stacking import Stacking
from tests.helpers import assert_learnt, listen

pytestmark = pytest.mark.long


def test_a_run_finds_the_few_parameters_at_which_a_vague_prior_can_be_simulated():
    def simulator(key, params):
        theta = params["theta"]
        noisy = theta + 0.1 * jax.random.normal(key, (3,))
        return jnp.where(abs(theta).max() < 1, noisy, jnp.nan)  # once in two million draws

    observed = np.array([0.3, -0.2, 0.1])
    model = gl.Model({"theta": dist.Normal(0, 100).expand([3])}, simulator, observed)
    posterior, _ = listen(gl.infer, 0, model, max_simulations=5000)
    for index, mean in enumerate(observed):
        assert_learnt(posterior.samples["theta"][..., index], mean, 0.1)


def test_slight_flattening_does_not_slide_an_answer_down_a_steep_prior(monkeypatch):
    choose = Stacking.choose

    def flattening(self, rows):
        weights, scores = choose(self, rows)
        return 0.75 * weights / weights.sum(), scores

    def simulator(key, params):
        return params["theta"] + 0.5 * jax.random.normal(key)

    monkeypatch.setattr(Stacking, "choose", flattening)
    model = gl.Model({"theta": dist.Normal()}, simulator, 5.0)
    posterior, _ = listen(gl.infer, 0, model, max_simulations=5000)
    # Flattened, its mean would be 3.75. An error in the noise's variance shifts it by 1.8 times as
    # many spreads, which doubles the usual standard error.
    assert_learnt(posterior.samples["theta"], 4, 0.2**0.5, 5000 / 4)
