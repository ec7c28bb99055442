import jax
import pytest
from numpyro.infer import MCMC

import glabcjax as gl
from tests.helpers import assert_moments, mixed, normal_model, normal_posterior


@pytest.mark.parametrize(("chains", "method"), [(1, "sequential"), (4, "vectorized")])
def test_numpyro_drives_a_kernel(chains, method):
    options = {"num_chains": chains, "chain_method": method, "progress_bar": False}
    adapter = gl.NumPyroKernel(mixed(normal_model()))
    mcmc = MCMC(adapter, num_warmup=100, num_samples=8000, **options)
    mcmc.run(jax.random.key(0), extra_fields=("info.moved",))
    theta = mcmc.get_samples(group_by_chain=True)["theta"]
    assert theta.shape == (chains, 8000) and len({float(x) for x in theta[:, -1]}) == chains
    mean, variance = normal_posterior()
    assert_moments(theta, mean, variance**0.5)
    assert 0.2 < mcmc.get_extra_fields()["info.moved"].mean() < 0.9
