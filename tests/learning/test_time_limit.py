"""What `infer` gives up, and says, when long data meet a short time limit."""

import time

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.learning.estimators import ESTIMATORS
from glabcjax.learning.rounds.schedule import usual_budget
from glabcjax.results.posterior import ROUGH
from tests.helpers import listen

SIZE = 8192
SECONDS = 2


@pytest.mark.long
def test_long_data_in_little_time_are_learnt_without_the_slow_networks(monkeypatch):
    def simulator(key, params):
        return params["mu"] + 30 * jax.random.normal(key, (SIZE,))

    observed = np.random.default_rng(0).normal(0.5, 30, SIZE)
    model = gl.Model({"mu": dist.Normal()}, simulator, observed)
    monkeypatch.setattr(time, "monotonic", lambda real=time.monotonic: real() / 1000)
    posterior, messages = listen(gl.infer, 0, model, max_seconds=SECONDS)
    assert ROUGH in messages
    assert not posterior.weights.keys() & {kind.name for kind in ESTIMATORS if kind.cost > 1}
    assert posterior.num_simulations < usual_budget(model) / 10
    # The warning disclaims accuracy. Still, the data have been learnt from, and not wrongly.
    draws = posterior.samples["mu"]
    low, high = np.quantile(draws, [0.05, 0.95])
    assert low < observed.sum() / (30**2 + SIZE) < high and draws.std() < 0.5
