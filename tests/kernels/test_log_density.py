"""The kernels on a target whose density is known."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.isir import Isir
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.kernels.target import LogDensity
from glabcjax.proposals.base import as_proposal
from tests.helpers import assert_moments, normal_model


@pytest.mark.parametrize("progress", [1.0, 0.25])
def test_global_local_leaves_a_tempered_density_invariant(progress):
    space = normal_model().space
    broad, proposal = (as_proposal(space, {"theta": dist.Normal(at, 2.0)}) for at in (0.0, 1.0))
    likelihood = Partial(lambda parameters: norm.logpdf(1.5, parameters.natural[:, 0], 0.5))
    target = LogDensity(space, likelihood, broad, progress)
    kernel = GlobalLocal(Isir(target, proposal, 3), RandomWalk(target, np.ones(1, "f")), 0.3)

    def chain(key):
        state = kernel.init({"theta": 0.0}, key)
        keys = jax.random.split(key, 100)
        return jax.lax.scan(lambda state, key: kernel.step(key, state), state, keys)

    states, infos = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4096))
    precision = 5 * progress + (1 - progress) / 4  # the posterior is N(1.2, 1 / 5)
    theta = np.asarray(states.position["theta"]).reshape(64, -1)
    assert_moments(theta, 6 * progress / precision, precision**-0.5)
    assert not infos.num_simulations.any() and not hasattr(kernel, "model")
