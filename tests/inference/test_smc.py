import arviz
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import (
    NORMAL_PRIOR,
    SIGMAS,
    Counted,
    add_noise,
    assert_moments,
    assert_reference,
    normal_model,
    normal_posterior,
)


@pytest.mark.long
@pytest.mark.filterwarnings("error::glabcjax.SamplingWarning")
@pytest.mark.parametrize(("name", "evidence"), [("mixture", -6.794), ("influenza", -7.075)])
def test_reference_answers_and_evidence(name, evidence):
    model = getattr(gl.problems, name)()
    result = gl.smc(0, model, progress=False)
    assert result.epsilon == model.epsilon and result.stats["moved"].shape == (1, 4000)
    assert_reference(name, result.samples)
    assert abs(result.log_evidence - evidence) < SIGMAS * result.log_evidence_error + 0.008
    assert all(ess.max() < 3000 for ess in arviz.ess(result.to_arviz()).values())


def test_epsilon_is_chosen_within_a_hard_cap():
    simulator = Counted(add_noise)
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0)
    result = gl.smc(0, model, num_particles=1000, max_simulations=40_000, progress=False)
    assert simulator.count == result.num_simulations <= 40_000 and result.epsilon < 0.15
    mean, variance = normal_posterior(epsilon=result.epsilon)
    assert_moments(result.samples["theta"], mean, variance**0.5)


def test_an_epsilon_out_of_reach_is_reported():
    with pytest.warns(gl.SamplingWarning) as caught:
        options = {"num_particles": 1000, "max_simulations": 40_000, "progress": False}
        result = gl.smc(0, normal_model(epsilon=1e-9), **options)
    assert f"reach only epsilon={result.epsilon:.3g}" in str(caught[0].message)


@pytest.mark.long
def test_a_host_simulator_with_exact_matching():
    simulator = gl.host_simulator(lambda rng, p: rng.binomial(p["k"], 0.5), batched=True)
    model = gl.Model({"k": dist.Poisson(6.0)}, simulator, 4, weighting="uniform", epsilon=0)
    result = gl.smc(0, model, num_particles=2000, progress=False)
    assert result.epsilon == 0 and not np.any(result.stats["distance"])
    assert_moments(result.samples["k"], 7, 3**0.5)


def test_a_floor_under_the_distance_does_not_end_the_run_early():
    def simulator(key, params):
        return jnp.array([add_noise(key, params), 0.0])

    model = gl.Model(NORMAL_PRIOR, simulator, [1.0, 5.0], epsilon=0.1)
    result = gl.smc(0, model, num_particles=2000, progress=False)
    mean, variance = normal_posterior(epsilon=0.1)
    assert result.epsilon == 0.1
    assert_moments(result.samples["theta"], mean, variance**0.5)
