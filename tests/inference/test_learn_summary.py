import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, assert_moments, run

SIGNAL = np.arange(200) < 4  # the other entries are noise alone


@pytest.mark.long
def test_a_linear_summary_finds_the_sufficient_statistic():
    def simulator(key, params):
        return SIGNAL * params["theta"] + jax.random.normal(key, (200,))

    observed = 1.0 * SIGNAL
    summary = gl.learn_summary(0, gl.Model(NORMAL_PRIOR, simulator, observed))
    assert summary.num_simulations == 20_000 and type(summary(observed)) is np.ndarray
    # Fitting 200 coefficients loses about 1% of the information, and epsilon about as much.
    model = gl.Model(NORMAL_PRIOR, simulator, observed, summary=summary, epsilon=0.1)
    theta = run(model, kernel=gl.isir(model, batch_size=20), max_simulations=60_000).samples[
        "theta"
    ]
    assert_moments(theta, 0.8, 0.2**0.5, slack=0.015)


@pytest.mark.long
def test_a_network_learns_what_no_line_can():
    def simulator(rng, params):
        return params["theta"][:, None] * rng.normal(size=(len(params["theta"]), 8))

    model = gl.Model(
        {"theta": dist.LogNormal(0, 0.7)}, gl.host_simulator(simulator, batched=True), np.ones(8)
    )
    rng = np.random.default_rng(1)
    logs = rng.normal(0, 0.7, 500)
    datasets, found = simulator(rng, {"theta": np.exp(logs)}), {}
    for method in ("linear", "network"):
        summary = gl.learn_summary(0, model, num_simulations=5000, method=method)
        found[method] = np.corrcoef(logs, [summary(x)[0] for x in datasets])[0, 1]
    assert abs(found["linear"]) < 0.3 and found["network"] > 0.85  # the best possible is 0.94
    with pytest.raises(ValueError, match="Did you mean 'network'"):
        gl.learn_summary(0, model, method="networks")
