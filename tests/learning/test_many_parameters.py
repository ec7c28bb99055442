"""The parts that only many parameters bring into play."""

import time

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import glabcjax as gl
from glabcjax.kernels.target import LogDensity
from glabcjax.learning.regression.terms import hubs_first
from glabcjax.learning.sampling import moves
from glabcjax.learning.sampling.tempering import TemperedChains
from glabcjax.learning.truncation import blank_mixture
from glabcjax.model.priors.sites import from_distributions
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive
from glabcjax.runtime.deadline import Deadline
from tests.helpers import assert_learnt, assert_mean, infer

RNG = np.random.default_rng
SIZE = 12
SPACE = Space.of(from_distributions("prior", {"x": dist.Exponential(1.0).expand([SIZE])}))


@Partial
def three_events(parameters):
    """Of each rate. The posterior is Gamma(4, 2), whose logarithm is skewed."""
    return (3 * parameters.vector - parameters.natural).sum(axis=1)


def test_hamiltonian_moves_alone_keep_the_target_and_forget_the_start():
    rng = RNG(0)
    broad = Defensive(SPACE, blank_mixture(SIZE), 1.0, -np.inf, True)
    mover = moves.Mover(rng, LogDensity(SPACE, three_events, broad), moves.AMPLE, Deadline())
    factor = 0.5 * np.eye(SIZE, dtype=np.float32)
    kernel = mover._kernel(broad.fitted, factor, 1.0)
    mover.leap_size = 0.9  # coarse enough that a wrong acceptance would show
    start = np.log(rng.gamma(4, 0.5, (mover.count, SIZE)))
    chains = mover.weigh(start)
    for _ in range(20):
        chains, _ = mover._leap(kernel, chains, factor, adapts=False)
    centred = chains.unconstrained - (special.digamma(4) - np.log(2))
    assert_mean(centred, 0)
    assert_mean(centred**2, special.polygamma(1, 4))
    assert_mean(centred * start, 0)


def test_a_sampler_that_is_out_of_time_says_so_and_stops_moving():
    late = Deadline(0)
    time.sleep(0.01)
    chains = TemperedChains(RNG(0), SPACE, three_events, None, clock=late)
    vectors = chains.draw(10_240)
    assert chains.mover.was_hurried and len(vectors) == 10_240
    assert len(np.unique(vectors, axis=0)) <= chains.num_chains


@pytest.mark.parametrize("seed", range(3))
def test_the_scale_of_a_hierarchy_is_found_among_its_effects(seed):
    rng = RNG(seed)
    values = rng.normal(size=(2000, 40))
    effects = np.delete(values, 17, axis=1)
    outputs = (1 + 0.3 * values[:, 17, None]) * effects + rng.normal(size=effects.shape)
    assert hubs_first(values, outputs)[0] == 17


@pytest.mark.long
@pytest.mark.longest
def test_a_hierarchy_whose_scale_multiplies_thirty_effects():
    def simulator(key, params):
        return dist.Normal(params["tau"] * params["z"], 1).sample(key)

    observed = RNG(0).normal(0, 2**0.5 * 1.3, 30)
    prior = {"tau": dist.LogNormal(0, 0.5), "z": dist.Normal().expand([30])}
    tau = infer(gl.Model(prior, simulator, jnp.asarray(observed)), 20_000).samples["tau"]
    grid = np.linspace(-2, 2, 400)
    logs = stats.norm.logpdf(observed[:, None], 0, np.hypot(1, np.exp(grid))).sum(axis=0)
    weights = special.softmax(logs + stats.norm.logpdf(grid, 0, 0.5))
    mean = weights @ grid
    assert_learnt(np.log(tau), mean, (weights @ (grid - mean) ** 2) ** 0.5, 20_000 / 31)
