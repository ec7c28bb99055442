import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, Counted, add_noise, listen, mixed, normal_model

MODEL = normal_model()


def sample_and_listen(model, kernel, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gl.sample(0, model, kernel=kernel, progress=False, **options)
    return result, [str(w.message) for w in caught if w.category is gl.SamplingWarning]


def test_a_good_run_is_quiet():
    assert sample_and_listen(MODEL, mixed(MODEL))[1] == []


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_failed_simulations_get_no_weight_and_one_warning(bad):
    def simulator(key, params):
        return jnp.where(params["theta"] < 0, bad, add_noise(key, params))

    model = gl.Model({"theta": dist.Uniform(-1, 1)}, simulator, 0.0, epsilon=1.0)
    result, messages = sample_and_listen(model, gl.isir(model, batch_size=4))
    assert result.samples["theta"].min() >= 0
    assert result.num_failed / result.num_simulations == pytest.approx(0.5, abs=0.01)
    assert len(messages) == 1 and f"{result.num_failed:,} of" in messages[0]


@pytest.mark.parametrize("weighting", ["gaussian", "uniform"])
def test_a_hopeless_epsilon_ends_soon_and_suggests_another(weighting):
    simulator = Counted(add_noise)
    model = gl.Model(NORMAL_PRIOR, simulator, 30.0, weighting=weighting, epsilon=1e-12)
    with pytest.raises(ValueError, match=r"best distance .* was 2\d.* Try epsilon=2\d"):
        sample_and_listen(model, mixed(model))
    assert simulator.count < 200_000


def test_chains_that_never_move():
    _, messages = sample_and_listen(MODEL, gl.random_walk(MODEL, 1e7), num_chains=4)
    assert "4 of 4 chains (0, 1, 2, 3) stuck" in messages[0] and "smaller step" in messages[0]


def test_one_stuck_chain_among_four():
    def simulator(key, params):  # a spike that the walk can neither leave nor find
        return jnp.where(params["theta"] == 2, 0.0, 4 + 0 * params["theta"])

    model = gl.Model(NORMAL_PRIOR, simulator, 0.0, epsilon=0.5)
    options = {"num_chains": 4, "init": {"theta": np.array([0.0, 0.0, 2.0, 0.0])}}
    _, messages = sample_and_listen(model, gl.random_walk(model, 1.0), **options)
    assert "1 of 4 chains (2) stuck" in messages[0]


def test_slow_chains_have_a_high_r_hat_and_a_low_ess():
    _, messages = sample_and_listen(MODEL, gl.random_walk(MODEL, 0.01), num_chains=4)
    assert any("R-hat" in text for text in messages) and any("ESS" in text for text in messages)


@pytest.mark.parametrize("key", range(4))
def test_local_chains_begin_apart_so_that_a_missed_mode_shows(key):
    model = gl.problems.mixture(0.02)
    result, messages = listen(gl.sample, key, model, kernel=gl.random_walk(model, 0.3))
    modes = np.unique(result.samples["theta"][:, -1] > 0, axis=0)
    assert len(modes) > 1 and any("R-hat" in text for text in messages)


def test_local_chains_from_one_start_are_told_what_r_hat_cannot_see():
    messages = sample_and_listen(MODEL, gl.random_walk(MODEL, 1.0), init={"theta": 0.0})[1]
    assert "began at only 1 distinct" in messages[-1]
