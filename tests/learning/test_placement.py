"""Where the rounds go when the likelihood is exact, and only the regions can hold them back."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import glabcjax as gl
from glabcjax.learning.sampling.placement import AT_THE_EDGE, following, share_at_the_edge
from glabcjax.learning.sampling.tempering import fit_proposal
from glabcjax.learning.truncation import Truncation

SPACE = gl.Model({"m": dist.Normal()}, lambda k, p: p["m"] + jax.random.normal(k), 8.0).space
GRID = np.linspace(-4, 12, 8001)[:, None]


def next_proposal(rng, proposal):
    """With the posterior's mass inside the region that it began from."""
    truncation = Truncation.proposed(rng, 1, proposal)
    depth = truncation.depth(GRID)

    def logs(power):
        return -(GRID[:, 0] ** 2) / 2 - power * (GRID[:, 0] - 8) ** 2 / 2

    def tempered(power):
        chances = special.softmax(logs(power) + np.minimum(depth, 0))
        return rng.choice(GRID, 512, p=chances).astype(np.float32)

    fit = SimpleNamespace(exponents={"exact": 1.0}, estimators={}, truncation=truncation)
    proposal = following(rng, SPACE, proposal, fit, 1, tempered, lambda: tempered(1.0))[0]
    return proposal, special.softmax(logs(1.0))[depth > 0].sum()


def rounds_to_arrive(seed):
    rng = np.random.default_rng(seed)
    proposal = fit_proposal(rng, SPACE, rng.normal(0.3, 0.6, (512, 1)), np.ones(512))
    for count in range(20):
        proposal, mass = next_proposal(rng, proposal)
        if mass > 0.95:
            return count
    return np.inf


@pytest.mark.long
def test_a_region_in_the_wrong_place_reaches_the_posterior_in_five_rounds():
    assert max(map(rounds_to_arrive, range(60))) <= 5


@pytest.mark.parametrize("size", [1, 10, 50])
def test_draws_like_the_proposals_own_are_not_at_its_edge(size):
    rng = np.random.default_rng(size)
    space = gl.Model({"m": dist.Normal().expand([size])}, lambda k, p: p["m"], np.zeros(size)).space
    points, draws = rng.normal(size=(2, 512, size))
    truncation = Truncation.proposed(rng, size, fit_proposal(rng, space, points, np.ones(512)))
    assert abs(share_at_the_edge(truncation, points.mean(axis=0), draws)) < AT_THE_EDGE / 3
